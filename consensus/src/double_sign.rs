//! The check that a replica makes at startup for signatures of its own key that its state lacks.
//!
//! The whole home may have been set up again or rolled back, and then nothing on the disk shows that
//! the key has signed more. The peers can show it. Each sends back the last vote that it had from the
//! replica, and then its status and its latest certificate. The replica signs nothing new until it
//! has heard that much from a quorum.
//!
//! Only verified signatures count, so a faulty peer cannot cause a rejoin. It can prolong the wait by
//! one round timeout at most, unless the honest validators that are up are no quorum.

use std::{sync::Arc, time::Duration};

use suprabft_chain::{Committee, Epoch, Height, Round, ValidatorIndex};
use suprabft_crypto::PublicKey;

use crate::{message::EngineMessage, state::VotingState, status::Status};

/// A request is lost if either of the two links is not up yet.
const REQUESTS_PER_TIMEOUT: u32 = 20;

/// Tells this key's signatures from before the startup that the loaded state does not record.
#[derive(Clone)]
pub struct DoubleSignCheck {
    loaded: Arc<VotingState>,
    /// The lowest round in which this process has signed anything new. A signature from that round on
    /// may be its own work.
    first_signed: Option<(Epoch, Round)>,
}

impl DoubleSignCheck {
    pub fn new(loaded: VotingState) -> Self {
        Self { loaded: Arc::new(loaded), first_signed: None }
    }

    /// Call for each vote of this process, before it can come back from a peer.
    pub fn note_own_vote(&mut self, vote: &EngineMessage) {
        let signed = vote.signer().and_then(|index| self.loaded.lowest_unrecorded(index, vote));
        self.first_signed = self.first_signed.into_iter().chain(signed).min();
    }

    /// The round of a signature by `index` in `message` that the replica has forgotten.
    pub fn forgotten_in(&self, index: ValidatorIndex, message: &EngineMessage) -> Option<Round> {
        let (epoch, round) = self.loaded.lowest_unrecorded(index, message)?;
        self.first_signed.is_none_or(|first| (epoch, round) < first).then_some(round)
    }
}

/// The wait for the peers, during which the replica signs nothing new.
pub struct StartupWait {
    me: PublicKey,
    /// How much longer it may last once a quorum has been heard.
    timeout: Duration,
    deadline: Option<Duration>,
    /// The first block that the saved chain lacks.
    first_missed: Height,
    has_seen_segment: bool,
    /// When its proof may next be asked for, and how often it has been.
    next_request: Duration,
    requests: usize,
    has_changed_epoch: bool,
}

impl StartupWait {
    pub fn new(me: PublicKey, saved_height: Height, timeout: Duration) -> Self {
        Self {
            me,
            timeout,
            deadline: None,
            first_missed: saved_height.next(),
            has_seen_segment: false,
            next_request: Duration::ZERO,
            requests: 0,
            has_changed_epoch: false,
        }
    }

    pub fn note_segment(&mut self, first: Height) {
        self.has_seen_segment |= first <= self.first_missed;
    }

    /// Whom to ask now for the proofs of the first blocks that the replica has missed. Block sync may
    /// not ask, since it fetches a short gap by the blocks' digests, without proofs.
    pub fn request_proofs(
        &mut self,
        peers: &[(PublicKey, Status)],
        now: Duration,
    ) -> Option<(PublicKey, Height)> {
        if self.has_seen_segment || now < self.next_request {
            return None;
        }
        let ahead = peers.iter().filter(|(_, theirs)| theirs.height >= self.first_missed);
        let (peer, _) = ahead.cycle().nth(self.requests)?;
        self.requests = (self.requests + 1) % peers.len();
        self.next_request = now + self.timeout / REQUESTS_PER_TIMEOUT;
        Some((*peer, self.first_missed))
    }

    /// The votes that peers have returned so far could not be verified in the old epoch. They return
    /// them again once they hear of this change, so the timeout begins anew, and is waited out.
    pub fn note_new_epoch(&mut self) {
        (self.has_changed_epoch, self.deadline) = (true, None);
    }

    /// A peer has been heard once the replica has reached the round in that peer's status, since that
    /// takes the peer's certificate or a later one. A quorum must be heard, however long that takes.
    ///
    /// Until the timeout it also waits for the proofs of the next blocks that it has missed, and for
    /// all other validators if it is a quorum by itself.
    pub fn is_over(
        &mut self,
        ours: Status,
        peers: &[(PublicKey, Status)],
        committee: &Committee,
        now: Duration,
    ) -> bool {
        let mut heard = vec![self.me];
        let mut is_behind = false;
        for (peer, theirs) in peers {
            if (theirs.epoch, theirs.round) <= (ours.epoch, ours.round) {
                heard.push(*peer);
                is_behind |= theirs.height >= self.first_missed;
            }
        }
        let heard = committee.weigh_keys(heard);
        if heard < committee.quorum() {
            return false;
        }
        let is_quorum_alone = committee.weigh_keys([self.me]) >= committee.quorum();
        let awaits_peers = is_quorum_alone && heard < committee.total_weight();
        let awaits_proofs = is_behind && !self.has_seen_segment;
        let awaits_more = awaits_peers || awaits_proofs || self.has_changed_epoch;
        now >= *self.deadline.get_or_insert(now + self.timeout) || !awaits_more
    }
}
