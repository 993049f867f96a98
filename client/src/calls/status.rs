//! Asking a replica for its status and its evidence.

use futures::future::join_all;
use suprabft_crypto::codec::Codec;
use suprabft_proto as proto;
use tokio::time::timeout;

use crate::{
    Client, Error, Evidence, Status,
    connection::{ATTEMPT_TIMEOUT, Replica},
    error::{Failure, check_answer},
    trust::decode_proof,
};

/// A replica keeps one piece for each offender and act, so this allows for many full committees.
const MAX_EVIDENCE: usize = 1 << 15;

impl Client {
    /// The status of the first replica that answers.
    pub async fn status(&self) -> Result<Status, Error> {
        self.replicas.read(Replica::status).await
    }

    /// Those of all replicas and witnesses that answer promptly.
    pub async fn statuses(&self) -> Vec<Status> {
        let ask =
            async |replica: &Replica| timeout(ATTEMPT_TIMEOUT, replica.status()).await.ok()?.ok();
        let answers = join_all(self.replicas.with_witnesses().iter().map(ask)).await;
        answers.into_iter().flatten().collect()
    }

    /// The evidence that the first replica to answer holds. Given the genesis, it is verified.
    pub async fn evidence(&self) -> Result<Vec<Evidence>, Error> {
        self.require_trust_or_consent()?;
        self.replicas.read(|replica| self.evidence_at(replica)).await
    }

    async fn evidence_at(&self, replica: &Replica) -> Result<Vec<Evidence>, Failure> {
        let mut items =
            replica.rpc().get_evidence(proto::GetEvidenceRequest {}).await?.into_inner();
        let mut all = Vec::new();
        while let Some(item) = items.message().await? {
            check_answer(all.len() < MAX_EVIDENCE, "its evidence is past every limit")?;
            let evidence: suprabft_chain::Evidence = decode_proof(item.proof)?;
            let suprabft_chain::Charge { offender, act, epoch, round } = evidence.charge();
            if let Some(trust) = &self.trust {
                let verifier = trust.verifier(replica, epoch).await?;
                check_answer(evidence.convicts(&verifier), "its evidence shows nothing")?;
            }
            all.push(Evidence {
                offender,
                act: act.to_string(),
                epoch: epoch.0,
                round: round.0,
                // Encoded anew, since a slice would keep the whole message in memory.
                layout: evidence.encode().into(),
                verified: self.verifies(),
            });
        }
        Ok(all)
    }
}
