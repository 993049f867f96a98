//! Keeping a link to each validator and each configured peer, and to nobody else.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use suprabft_chain::EpochInfo;
use suprabft_crypto::PublicKey;
use tokio::{
    sync::watch,
    time::{Instant, sleep_until},
};
use tokio_util::sync::CancellationToken;

use super::{
    answers::Answerer,
    lane::Lane,
    link::{Dropped, Link},
    links::Links,
    outbound::Dialler,
};
use crate::setup::config::Peer;

/// Those who have left the committee get this long to learn so, and to hand on what they have.
const FAREWELL: Duration = Duration::from_secs(60);

pub struct PeerAdmission {
    pub epoch: watch::Receiver<Arc<EpochInfo>>,
    /// A later one that a replica has proved on its way to a snapshot.
    pub proved_epoch: watch::Receiver<Arc<EpochInfo>>,
    pub configured: watch::Receiver<Vec<Peer>>,
    pub links: Arc<Links>,
    /// These two serve each link.
    pub dialler: Dialler,
    pub answerer: Answerer,
    pub dropped: Dropped,
    /// It ends all links.
    pub stop: CancellationToken,
}

impl PeerAdmission {
    /// Admits those who belong now. The result then follows the committee and the settings.
    pub fn start(self) -> impl Future<Output = ()> {
        self.admit_wanted();
        self.follow()
    }

    async fn follow(mut self) {
        // When each of the recent epochs' farewells ends, the earliest first.
        let mut farewells = VecDeque::new();
        loop {
            let next = farewells.front().copied();
            tokio::select! {
                Ok(()) = self.epoch.changed() => {
                    self.admit_wanted();
                    farewells.push_back(Instant::now() + FAREWELL);
                }
                Ok(()) = self.proved_epoch.changed() => self.admit_wanted(),
                Ok(()) = self.configured.changed() => {
                    self.dismiss_others();
                    self.admit_wanted();
                }
                () = sleep_until(next.unwrap_or_else(Instant::now)), if next.is_some() => {
                    farewells.pop_front();
                    self.dismiss_others();
                }
                else => return,
            }
        }
    }

    /// Each with its configured address, if it has one.
    fn wanted(&self) -> BTreeMap<PublicKey, Option<String>> {
        let mut wanted = BTreeMap::new();
        let mut epoch = self.epoch.borrow().present();
        let proved = self.proved_epoch.borrow().clone();
        if proved.number > epoch.number {
            epoch = EpochInfo::clone(&proved);
        }
        for validator in epoch.committee.validators() {
            wanted.insert(validator.key, None);
        }
        for peer in self.configured.borrow().iter() {
            wanted.insert(peer.key, peer.address.clone());
        }
        wanted.remove(&self.dialler.me);
        wanted
    }

    fn admit_wanted(&self) {
        for (key, address) in self.wanted() {
            match self.links.get(&key) {
                None => self.open(key, address),
                Some(link) if *link.configured.borrow() == address => {}
                Some(link) => _ = link.configured.send_replace(address),
            }
        }
    }

    fn dismiss_others(&self) {
        let wanted = self.wanted();
        self.links.dismiss(|key| !wanted.contains_key(key));
    }

    fn open(&self, key: PublicKey, address: Option<String>) {
        let link = Arc::new(Link::new(key, address, &self.dropped, self.stop.child_token()));
        self.links.insert(link.clone());
        for lane in Lane::ALL {
            link.spawn(self.dialler.clone().keep_dialled(link.clone(), lane));
        }
        link.spawn(self.answerer.clone().serve(link.clone()));
    }
}
