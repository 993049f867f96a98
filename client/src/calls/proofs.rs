//! Asking for proofs.

use suprabft_chain::{self as consensus, CommitProof, Epoch};
use suprabft_proto as proto;

use crate::{
    Client, Error, Proof, TxId,
    error::{Failure, believe},
    proof::Claim,
    trust::open,
};

impl Client {
    /// Proves that a transaction is in a committed block.
    pub async fn transaction_proof(&self, id: TxId) -> Result<Proof, Error> {
        let trust = self.trust("a proof")?;
        self.on_any(async |replica| {
            let request = proto::GetTransactionProofRequest { id: id.into() };
            let response = replica.rpc().get_transaction_proof(request).await?.into_inner();
            let receipt = response.receipt.unwrap_or_default();
            let proof: consensus::ReceiptsProof = open(receipt.proof.clone())?;
            self.check_receipt(replica, id, receipt).await?;
            let epochs = trust.proofs_before(proof.commit.header.epoch);
            Ok(Proof { epochs, claim: Claim::Transaction(id, proof) })
        })
        .await
    }

    /// Proves that the block at `height` committed.
    pub async fn commit_proof(&self, height: u64) -> Result<Proof, Error> {
        let trust = self.trust("a proof")?;
        self.on_any(async |replica| {
            let mut rpc = replica.rpc();
            let response = rpc.get_commit_proof(proto::GetCommitProofRequest { height });
            let proof: CommitProof = open(Some(response.await?.into_inner()))?;
            self.check_commit(trust, replica, &proof).await?;
            believe(proof.header.height.0 == height, "it proved another block")?;
            Ok(Proof {
                epochs: trust.proofs_before(proof.header.epoch),
                claim: Claim::Commit(proof),
            })
        })
        .await
    }

    /// Proves how `epoch` ended, and so who took over.
    pub async fn epoch_proof(&self, epoch: u64) -> Result<Proof, Error> {
        let trust = self.trust("a proof")?;
        self.on_any(async |replica| {
            trust.learn_from(replica).await?;
            let mut epochs = trust.proofs_before(Epoch(epoch).next());
            let last = epochs.pop().filter(|proof| proof.commit.header.epoch.0 == epoch);
            let open = || Failure::Denied(Error::NotFound(format!("epoch {epoch} has not ended")));
            Ok(Proof { claim: Claim::Epoch(last.ok_or_else(open)?), epochs })
        })
        .await
    }
}
