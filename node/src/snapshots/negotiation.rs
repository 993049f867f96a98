//! Getting a weak quorum of the validators to make and sign the same snapshot.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use parking_lot::Mutex;
use suprabft_chain::{EpochInfo, EpochProof, Height, Offers, Snapshot, SnapshotOffer};
use suprabft_crypto::{PublicKey, codec::Codec};
use suprabft_files::printable;
use suprabft_proto::{ListEpochProofsRequest, OfferRequest, OfferResponse, offer_response::Stage};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::sources::Sources;
use crate::runtime::blocking::spawn_blocking;

const CALL_TIME: Duration = Duration::from_secs(10);
/// For a question that is put to all, so that a silent one costs little.
const SURVEY_TIME: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The height that is asked for is about a round timeout ahead. If it takes this much longer than two,
/// the chain has gone idle below it.
const ARRIVAL_MARGIN: Duration = Duration::from_secs(1);
const MAX_REASON_CHARACTERS: usize = 200;

#[derive(Clone, Copy)]
pub struct Negotiation<'a> {
    pub sources: &'a Sources,
    pub offers: &'a Arc<Mutex<Offers>>,
    pub round_timeout: Duration,
}

/// Why a validator is not going to offer the snapshot.
enum Dropout {
    /// Another height would do.
    Missed,
    Refused(String),
}

impl Negotiation<'_> {
    pub fn epoch(&self) -> Arc<EpochInfo> {
        self.offers.lock().epoch().clone()
    }

    fn is_weak_quorum(&self, keys: impl IntoIterator<Item = PublicKey>) -> bool {
        let committee = &self.epoch().committee;
        committee.weigh_keys(keys) >= committee.weak_quorum()
    }

    /// Learns what later epochs `peers` can prove, as far as there is time.
    pub async fn learn_epochs(&self, peers: &[PublicKey]) {
        let lessons = peers.iter().map(|peer| async { while self.learn_from(*peer).await {} });
        _ = timeout(SURVEY_TIME, join_all(lessons)).await;
    }

    /// Returns whether there was anything to learn.
    async fn learn_from(&self, peer: PublicKey) -> bool {
        let known = self.epoch().number;
        let request = ListEpochProofsRequest { from: known.0 };
        let call = self
            .sources
            .call(peer, CALL_TIME, async move |mut rpc| rpc.list_epoch_proofs(request).await);
        let Ok(response) = call.await else { return false };
        let offers = self.offers.clone();
        let add_all = move || {
            response.encodings.into_iter().all(|encoding| {
                EpochProof::decode(encoding)
                    .is_ok_and(|proof| offers.lock().add_epoch(proof).is_ok())
            })
        };
        spawn_blocking(add_all).await && self.epoch().number > known
    }

    async fn ask(&self, peer: PublicKey, height: Height) -> Result<OfferResponse, tonic::Status> {
        let request = OfferRequest { height: height.0 };
        self.sources.call(peer, CALL_TIME, async move |mut rpc| rpc.offer(request).await).await
    }

    /// Waits until all would take a new order. If some made one while the others still rested, they
    /// might take turns for ever.
    pub async fn until_rested(&self, validators: &[PublicKey], time_limit: Duration) {
        let rest = async |peer: &PublicKey| {
            while self.ask(*peer, Height(0)).await.is_ok_and(|response| response.must_wait) {
                sleep(POLL_INTERVAL).await;
            }
        };
        _ = timeout(time_limit, join_all(validators.iter().map(rest))).await;
    }

    /// The highest snapshot from `lowest` on that a weak quorum has already, or is making.
    pub async fn shared_height(&self, validators: &[PublicKey], lowest: Height) -> Option<Height> {
        let ask = |peer: &PublicKey| timeout(SURVEY_TIME, self.ask(*peer, Height(0)));
        let answers = join_all(validators.iter().map(ask)).await;
        let mut holders = BTreeMap::<_, Vec<_>>::new();
        for (peer, answer) in validators.iter().zip(answers) {
            let Ok(Ok(OfferResponse { mut heights, .. })) = answer else { continue };
            heights.sort_unstable();
            heights.dedup();
            for height in heights {
                holders.entry(Height(height)).or_default().push(*peer);
            }
        }
        let mut shared = holders.split_off(&lowest).into_iter();
        shared.rfind(|(_, keys)| self.is_weak_quorum(keys.iter().copied())).map(|(at, _)| at)
    }

    /// Once too few are left it fails, with each one's reason for refusing. A faulty one may claim to
    /// be at work for ever, so once any has answered the others have only so much `time_limit`.
    pub async fn agree(
        &self,
        validators: &[PublicKey],
        height: Height,
        time_limit: Duration,
    ) -> Result<Snapshot, Vec<(PublicKey, String)>> {
        self.offers.lock().clear();
        let follow = async |peer: PublicKey| (peer, self.follow(peer, height).await);
        let mut calls = FuturesUnordered::from_iter(validators.iter().copied().map(follow));
        let mut hopeful = validators.to_vec();
        let mut refusals = Vec::new();
        let mut deadline = None;
        while self.is_weak_quorum(hopeful.iter().copied()) {
            let next = match deadline {
                None => calls.next().await,
                Some(deadline) => timeout_at(deadline, calls.next()).await.ok().flatten(),
            };
            let Some((peer, outcome)) = next else { break };
            deadline.get_or_insert(Instant::now() + time_limit);
            if let Some(snapshot) = self.offers.lock().agreed() {
                return Ok(snapshot);
            }
            if let Err(dropout) = outcome {
                hopeful.retain(|key| *key != peer);
                if let Dropout::Refused(why) = dropout {
                    refusals.push((peer, why));
                }
            }
        }
        Err(refusals)
    }

    /// Asks until the peer has made an offer, and that has been checked.
    async fn follow(&self, peer: PublicKey, height: Height) -> Result<(), Dropout> {
        let refused = |why: &str| {
            let words = printable(why.as_bytes());
            Dropout::Refused(words.chars().take(MAX_REASON_CHARACTERS).collect())
        };
        let due = Instant::now() + 2 * self.round_timeout + ARRIVAL_MARGIN;
        let encoding = loop {
            let response =
                self.ask(peer, height).await.map_err(|status| refused(status.message()))?;
            match response.stage() {
                Stage::Ready => break response.offer,
                Stage::Refused => return Err(refused(&response.reason)),
                Stage::TooLate => return Err(Dropout::Missed),
                Stage::Awaited if Instant::now() > due => return Err(Dropout::Missed),
                Stage::Awaited | Stage::Making => sleep(POLL_INTERVAL).await,
            }
        };
        let offer =
            SnapshotOffer::decode(encoding).map_err(|_| refused("its offer is malformed"))?;
        if offer.manifest.block.height != height {
            return Err(refused("its offer is for another height"));
        }
        while offer.manifest.block.epoch > self.epoch().number && self.learn_from(peer).await {}
        let added = self.offers.lock().add(peer, offer);
        added.map_err(|why| refused(&format!("its offer is not valid: {why}")))
    }
}
