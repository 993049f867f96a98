//! Reading the committee, and changing it.

use suprabft_chain::{EpochInfo, EpochMark, SignedChange};
use suprabft_crypto::codec::Codec;
use suprabft_proto as proto;

use crate::{
    Client, Error,
    connection::Purpose,
    error::{Failure, check_answer},
};

impl Client {
    /// The latest epoch that any replica can prove.
    #[doc(hidden)]
    pub async fn current_epoch(&self) -> Result<EpochInfo, Error> {
        let trust = self.require_trust("reading the committee")?;
        trust.refresh().await?;
        Ok(EpochInfo::clone(trust.latest().epoch()))
    }

    /// Waits until the change has taken effect, and returns the height that ended the old epoch.
    #[doc(hidden)]
    pub async fn submit_change(&self, signed: &SignedChange) -> Result<u64, Error> {
        self.require_trust_or_consent()?;
        let request = proto::SubmitChangeRequest { change: signed.encode().into() };
        self.replicas
            .try_each(Purpose::Write { bytes: 0 }, async |replica| {
                let mut rpc = replica.rpc_for_writing().await?;
                let height = rpc.submit_change(request.clone()).await?.into_inner().height;
                if let Some(trust) = &self.trust {
                    let next = trust.verifier(replica, signed.change.epoch).await;
                    let next = next.map_err(Failure::after_sending)?;
                    let root = &next.epoch().root;
                    let is_ours = root.mark == EpochMark::Last(signed.change.digest());
                    check_answer(is_ours && root.height.0 == height, "another change took effect")?;
                }
                Ok(height)
            })
            .await
    }
}
