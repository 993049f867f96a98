//! Asking for proofs.

use suprabft_api::{Claim, ProofFile};
use suprabft_chain::{CommitProof, Epoch, ReceiptsProof};
use suprabft_proto as proto;

use crate::{
    Client, Error, Proof, TxId,
    error::{Failure, check_answer},
    trust::decode_proof,
};

impl Client {
    /// Proves that a transaction is in a committed block.
    pub async fn transaction_proof(&self, id: TxId) -> Result<Proof, Error> {
        let trust = self.require_trust("a proof")?;
        self.replicas
            .read(async |replica| {
                let request = proto::GetTransactionProofRequest { id: id.into() };
                let response = replica.rpc().get_transaction_proof(request).await?.into_inner();
                let receipt = response.receipt.unwrap_or_default();
                let proof: ReceiptsProof = decode_proof(receipt.proof.clone())?;
                self.accept_receipt(replica, id, receipt).await?;
                let epochs = trust.proofs_before(proof.commit.header.epoch);
                Ok(Proof(ProofFile { epochs, claim: Claim::Transaction(id, proof) }))
            })
            .await
    }

    /// Proves that the block at `height` committed.
    pub async fn commit_proof(&self, height: u64) -> Result<Proof, Error> {
        let trust = self.require_trust("a proof")?;
        self.replicas
            .read(async |replica| {
                let request = proto::GetCommitProofRequest { height };
                let response = replica.rpc().get_commit_proof(request).await?.into_inner();
                let proof: CommitProof = decode_proof(Some(response))?;
                trust.check_commit(replica, &proof).await?;
                check_answer(proof.header.height.0 == height, "it proved another block")?;
                let epochs = trust.proofs_before(proof.header.epoch);
                Ok(Proof(ProofFile { epochs, claim: Claim::Commit(proof) }))
            })
            .await
    }

    /// Proves how `epoch` ended, and so who took over.
    pub async fn epoch_proof(&self, epoch: u64) -> Result<Proof, Error> {
        let trust = self.require_trust("a proof")?;
        if trust.genesis.0.recovered_from(Epoch(epoch)).is_some() {
            let unproved = format!("a recovery has ended epoch {epoch}, as the genesis file shows");
            return Err(Error::NotFound(unproved));
        }
        self.replicas
            .read(async |replica| {
                trust.learn_from(replica).await?;
                let mut epochs = trust.proofs_before(Epoch(epoch).next());
                match epochs.pop() {
                    Some(last) if last.commit.header.epoch.0 == epoch => {
                        Ok(Proof(ProofFile { epochs, claim: Claim::Epoch(last) }))
                    }
                    _ => Err(Failure::Denied(Error::NotFound(format!(
                        "epoch {epoch} has not ended"
                    )))),
                }
            })
            .await
    }
}
