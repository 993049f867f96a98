//! Asking a replica for its status and its evidence.

use futures::TryStreamExt;
use suprabft_proto as proto;

use crate::{Client, Error, Evidence, Status, status::fetch};

impl Client {
    /// The status of the first replica that answers.
    pub async fn status(&self) -> Result<Status, Error> {
        self.on_any(fetch).await
    }

    /// The evidence that the first replica to answer holds. Given the genesis, it is verified.
    pub async fn evidence(&self) -> Result<Vec<Evidence>, Error> {
        self.on_any(async |replica| {
            let stream = replica.rpc().get_evidence(proto::GetEvidenceRequest {}).await?;
            let (mut stream, mut all) = (stream.into_inner(), Vec::<Evidence>::new());
            while let Some(item) = stream.try_next().await? {
                let layout = item.proof.clone().unwrap_or_default().into_moonshot();
                let found: suprabft_chain::Evidence = crate::trust::open(item.proof)?;
                let (offender, header) = (found.offender, &found.first.header);
                if let Some(trust) = &self.0.trust {
                    let verifier = self.verifier(trust, replica, header.epoch).await?;
                    crate::error::believe(found.convicts(&verifier), "its evidence shows nothing")?;
                }
                let (act, epoch, round) = (found.act.to_string(), header.epoch.0, header.round.0);
                all.push(Evidence { offender, act, epoch, round, layout });
            }
            Ok(all)
        })
        .await
    }
}
