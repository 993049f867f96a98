//! Asking for proofs.

use suprabft_api::{Claim, ProofFile};
use suprabft_chain::{CommitProof, Epoch};
use suprabft_proto as proto;

use super::submit::NO_OUTCOME;
use crate::{
    Client, Error, Proof, TxId,
    error::{Failure, check_answer},
    trust::decode_proof,
};

impl Client {
    /// Proves where a transaction was delivered, and its outcome. For a block of version 1, it proves only
    /// that the block has the transaction.
    pub async fn transaction_proof(&self, id: TxId) -> Result<Proof, Error> {
        let trust = self.require_trust("a proof")?;
        self.replicas
            .read(async |replica| {
                let request = proto::GetTransactionProofRequest { id: id.into() };
                let response = replica.rpc().get_transaction_proof(request).await?.into_inner();
                let receipt = response.receipt.unwrap_or_default();
                check_answer(TxId::of(&response.data) == id, "it sent another transaction")?;
                let claim = Claim::of_transaction(response.data, receipt.clone())?;
                let (_, outcome) = self.accept_receipt(replica, id, receipt).await?;
                check_answer(outcome.is_some(), NO_OUTCOME)?;
                Ok(Proof(ProofFile { epochs: trust.proofs_before(claim.epoch()), claim }))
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
