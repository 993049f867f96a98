//! Reading the committee, and changing it.

use suprabft_chain::{EpochInfo, SignedChange};
use suprabft_crypto::codec::Codec;
use suprabft_proto as proto;
use tokio::time::timeout;

use crate::{Client, Error, connection::failover::Purpose, trust::SURVEY};

impl Client {
    /// Waits until the change has taken effect, and returns the height that ended the old epoch.
    #[doc(hidden)]
    pub async fn submit_change(&self, change: &SignedChange) -> Result<u64, Error> {
        let layout = proto::submit_change_request::Protocol::Moonshot(change.encode().into());
        let request = proto::SubmitChangeRequest { protocol: Some(layout) };
        self.tour(Purpose::Write { bytes: 0 }, async |replica| {
            let height = replica.rpc().submit_change(request.clone()).await?.into_inner().height;
            if let Some(trust) = &self.0.trust {
                let next = self.verifier(trust, replica, change.change.epoch).await?;
                let ours = suprabft_chain::Mark::Last(change.change.digest());
                crate::error::believe(
                    (next.epoch().root.mark, next.epoch().root.height.0) == (ours, height),
                    "another change took effect",
                )?;
            }
            Ok(height)
        })
        .await
    }

    /// The latest epoch that any replica can prove.
    #[doc(hidden)]
    pub async fn current_epoch(&self) -> Result<EpochInfo, Error> {
        let trust = self.trust("reading the committee")?;
        self.on_any(|replica| trust.learn_from(replica)).await?;
        let all = self.0.replicas.all.iter().map(|r| timeout(SURVEY, trust.learn_from(r)));
        futures::future::join_all(all).await;
        Ok(EpochInfo::clone(trust.latest().epoch()))
    }
}
