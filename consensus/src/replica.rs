//! One replica: an engine joined to the mempool. Inputs go in, and each turn effects come out.
//!
//! Inputs only record what was learned. [`Replica::turn`] then applies every rule whose conditions
//! hold, so no rule depends on the order in which messages arrived.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use suprabft_chain::{
    BatchDigest, CommitProof, Committed, EpochInfo, HashedBatch, Height, Record, Saved,
    ValidatorIndex, Verifier,
};
use suprabft_crypto::{PublicKey, Scheme, Signer};

use crate::{
    any_engine::AnyEngine,
    double_sign::{DoubleSignCheck, StartupWait},
    effects::{Effects, Synced},
    engine::{Availability, Blocks, Engine, Needs},
    event::Event,
    mempool::{self, Mempool},
    message::{EngineMessage, Message, MessageVerifier, Verified},
    output::To,
    request::Request,
    state::VotingState,
    status::{EngineStatus, Status},
    suspect::Suspect,
    timing::{Interval, Now, Timing},
};

pub enum Input {
    /// The saved state may be older than what the key has signed, although nothing on the disk shows
    /// that. This must come before any other input, and before the first turn.
    CheckForDoubleSigning,
    /// From a peer whose key the link has proved, or from this replica's own clients.
    Message(PublicKey, Verified),
    /// A batch of this replica's own.
    Sealed(HashedBatch),
    Synced(Synced),
    /// The driver has delivered the blocks up to this height.
    Delivered(Height),
    /// The driver wants no blocks below this height retained. It also says so at each start, if it
    /// has pruned any.
    PruneHeight(Height),
    /// Messages to this peer get through again; earlier ones may have been lost.
    Connected(PublicKey),
    /// The link on which this peer's votes arrive is down.
    Lost(PublicKey),
}

pub struct Replica {
    signer: Arc<dyn Signer>,
    timing: Timing,
    engine: AnyEngine,
    mempool: Mempool,
    verifier: Verifier,
    now: Now,
    status_timer: Interval,
    /// The empty batch whose commit ends a rejoining.
    probe: Option<BatchDigest>,
    double_sign_check: Option<DoubleSignCheck>,
    startup_wait: Option<StartupWait>,
    /// Each validator's latest proposal or vote in this epoch, for its own double-sign check.
    last_votes: BTreeMap<PublicKey, EngineMessage>,
    /// The engine's state as it was last given to the disk.
    written: Option<VotingState>,
    synced_height: Height,
    earliest: Height,
    effects: Effects,
}

impl Replica {
    pub fn new(
        signer: Arc<dyn Signer>,
        scheme: Arc<dyn Scheme>,
        timing: Timing,
        saved: Saved<VotingState>,
        now: Now,
    ) -> Self {
        let verifier = Verifier::new(saved.epoch.clone(), scheme);
        let mut replica = Self {
            engine: AnyEngine::new(signer.clone(), timing, &saved, now),
            synced_height: saved.tip.height,
            mempool: Mempool::new(signer.public(), timing, saved, now),
            signer,
            timing,
            verifier,
            now,
            status_timer: Interval::new(timing.status_interval(), now.elapsed),
            probe: None,
            double_sign_check: None,
            startup_wait: None,
            last_votes: BTreeMap::new(),
            written: None,
            earliest: Height(0),
            effects: Effects::default(),
        };
        replica.effects.add(replica.engine.resume(&replica.mempool));
        if replica.voting().is_rejoining() {
            replica.offer_probe();
        }
        replica
    }

    pub fn handle(&mut self, now: Now, input: Input) {
        self.now = now;
        match input {
            Input::CheckForDoubleSigning => self.begin_double_sign_check(),
            Input::Message(from, verified) => self.on_message(from, verified),
            Input::Sealed(batch) => self.effects.add(self.mempool.offer(batch)),
            Input::Synced(synced) => self.on_synced(synced),
            Input::Delivered(height) => self.mempool.on_delivered(height),
            Input::PruneHeight(height) => {
                self.earliest = self.earliest.max(height);
                self.effects.add(self.mempool.raise_prune_height(self.earliest, &self.engine, now));
            }
            Input::Connected(peer) => {
                self.return_last_vote(peer);
                self.send_status(To::One(peer));
                self.effects.add(self.engine.on_reconnected(peer));
                self.effects.add(self.mempool.on_reconnected(peer));
            }
            Input::Lost(peer) => self.mempool.on_lost(peer),
        }
    }

    /// Call after any number of inputs, and at the [`Self::deadline`].
    pub fn turn(&mut self, now: Now) -> Effects {
        self.now = now;
        self.commit();
        self.end_startup_wait_if_over();
        self.effects.add(self.mempool.inquire(&self.engine, now));
        self.effects.add(self.engine.vote(&mut self.mempool, now));
        self.effects.add(self.mempool.fetch(&self.engine, now));
        if self.status_timer.tick(now.elapsed) {
            self.send_status(To::All);
            self.effects.add(self.mempool.sweep(&self.engine, now));
        }
        self.effects.add(self.engine.end_turn(now));
        self.effects.add(self.mempool.remind(now));
        let voting = self.voting();
        if self.written.as_ref() != Some(&voting) {
            self.written = Some(voting.clone());
            self.effects.write.save(voting);
        }
        std::mem::take(&mut self.effects)
    }

    /// When the next turn is due, on the monotonic clock, if no input comes first.
    pub fn deadline(&self) -> Duration {
        let engine = self.engine.deadline(&self.mempool, self.now);
        engine.min(self.mempool.deadline()).min(self.status_timer.deadline())
    }

    /// The verifier for what arrives next. It changes with the epoch and the round.
    pub fn verifier(&self) -> MessageVerifier {
        let frontier = self.engine.frontier(self.mempool.tip());
        let verifier = MessageVerifier::new(self.verifier.clone(), frontier);
        let Some((check, index)) = self.double_sign_check.clone().zip(self.validator_index())
        else {
            return verifier;
        };
        verifier.never_skipping(move |message| check.forgotten_in(index, message).is_some())
    }

    pub fn status(&self) -> Status {
        let EngineStatus { round, lock_round, voting } = self.engine.progress();
        let epoch = self.epoch().number;
        Status {
            epoch,
            round,
            lock_round,
            height: self.synced_height,
            clock: self.now.wall,
            voting,
        }
    }

    pub fn epoch(&self) -> &Arc<EpochInfo> {
        self.verifier.epoch()
    }

    pub fn voting(&self) -> VotingState {
        self.engine.state()
    }

    pub fn has_work(&self) -> bool {
        self.engine.has_work()
    }

    /// Those that it treats as slow. One may be there for several reasons.
    pub fn suspects(&self) -> Vec<Suspect> {
        [self.engine.suspects(), self.mempool.suspects(self.now)].concat()
    }

    /// Whether a vote waits for [`Input::Delivered`]. At other times that calls for no turn.
    pub fn awaits_delivery(&self) -> bool {
        self.engine.votable().any(|block| self.mempool.availability(block) == Availability::Heavy)
    }

    pub fn mempool(&self) -> &Mempool {
        &self.mempool
    }

    /// Nobody signs in an epoch from before a recovery.
    fn validator_index(&self) -> Option<ValidatorIndex> {
        let epoch = self.epoch();
        if epoch.is_past() { None } else { epoch.committee.index_of(&self.signer.public()) }
    }

    /// The probe is a batch that cannot have existed before this start.
    fn offer_probe(&mut self) {
        let probe = HashedBatch::seal(&*self.signer, self.epoch(), self.now.wall, &[]);
        self.probe = Some(probe.digest());
        self.effects.add(self.mempool.offer(probe));
    }

    fn begin_double_sign_check(&mut self) {
        if self.voting().is_rejoining() {
            return;
        }
        self.double_sign_check = Some(DoubleSignCheck::new(self.voting()));
        self.startup_wait = Some(StartupWait::new(
            self.signer.public(),
            self.synced_height,
            self.timing.round_timeout,
        ));
        self.effects.add(self.engine.set_paused(true, self.now));
    }

    fn end_startup_wait_if_over(&mut self) {
        let ours = self.status();
        let Some(wait) = &mut self.startup_wait else { return };
        let peers =
            self.mempool.peers().iter().filter_map(|(key, peer)| Some((*key, peer.status?)));
        let peers = Vec::from_iter(peers);
        if self.double_sign_check.is_some()
            && let Some((peer, from)) = wait.request_proofs(&peers, self.now.elapsed)
        {
            let request = mempool::Message::Request(Request::Segment(from));
            self.effects.sends.push((To::One(peer), request.into()));
        }
        if wait.is_over(ours, &peers, &self.verifier.epoch().committee, self.now.elapsed) {
            self.startup_wait = None;
            self.effects.add(self.engine.set_paused(false, self.now));
        }
    }

    fn rejoin_if_forgotten(&mut self, message: &EngineMessage) {
        let (Some(check), Some(index)) = (&self.double_sign_check, self.validator_index()) else {
            return;
        };
        let Some(round) = check.forgotten_in(index, message) else { return };
        self.double_sign_check = None;
        self.engine.on_state_lost();
        self.offer_probe();
        self.effects.events.push(Event::ForgotVote(round));
        self.status_timer.make_due(self.now.elapsed);
    }

    fn check_proofs_in(&mut self, segment: &[Committed]) {
        for proof in segment.iter().filter_map(|committed| committed.proof.as_ref()) {
            self.rejoin_if_forgotten(&EngineMessage::of_certificate(&proof.certificate));
        }
        if let (Some(wait), Some(first)) = (&mut self.startup_wait, segment.first()) {
            wait.note_segment(first.block.header.height);
        }
    }

    fn return_last_vote(&mut self, peer: PublicKey) {
        if let Some(vote) = self.last_votes.get(&peer) {
            self.effects.sends.push((To::One(peer), Message::Engine(vote.clone())));
        }
    }

    fn on_message(&mut self, from: PublicKey, verified: Verified) {
        self.mempool.on_heard(from, self.now);
        match verified.open(self.epoch().number) {
            Some(Message::Engine(message)) => {
                self.rejoin_if_forgotten(&message);
                let signer = message.signer().and_then(|index| self.epoch().committee.get(index));
                if signer.is_some_and(|signer| signer.key == from) {
                    self.last_votes.insert(from, message.clone());
                }
                self.effects.add(self.engine.on_message(from, message, self.now));
            }
            Some(Message::Status(status)) => self.on_status(from, status),
            Some(Message::Mempool(message)) => {
                if let mempool::Message::Segment(segment) = &message {
                    self.check_proofs_in(segment);
                }
                let (output, proof) = self.mempool.on_message(from, message, self.now);
                self.effects.add(output);
                if let Some(proof) = proof {
                    self.effects.add(self.engine.on_proof(&proof, self.now));
                }
            }
            None => {}
        }
    }

    fn on_status(&mut self, from: PublicKey, status: Status) {
        let before = self.mempool.on_status(from, status, self.now);
        if status.epoch != self.epoch().number {
            return;
        }
        if before.is_some_and(|before| before.epoch < status.epoch) {
            // It could not verify what we sent while it was still in the old epoch.
            self.return_last_vote(from);
            self.effects.add(self.engine.on_reconnected(from));
        } else {
            self.effects.add(self.engine.on_progress(from, status.progress(), self.now));
        }
    }

    fn on_synced(&mut self, synced: Synced) {
        if let Some(height) = synced.height() {
            if (self.synced_height.next()..=height).contains(&self.epoch().root.height) {
                // The new epoch's proof can now be served, so peers should hear of it at once.
                self.status_timer.make_due(self.now.elapsed);
            }
            self.synced_height = height;
        }
        for message in synced.into_messages() {
            if let Message::Engine(vote) = message {
                if let Some(check) = &mut self.double_sign_check {
                    check.note_own_vote(&vote);
                }
                self.effects.add(self.engine.on_synced(vote, self.now));
            }
        }
    }

    fn commit(&mut self) {
        self.mempool.adopt_proposed_blocks(&self.engine);
        for proof in self.engine.decisions(&self.mempool) {
            self.mempool.on_decision(proof);
        }
        while let Some(run) = self.mempool.commit() {
            for committed in run {
                self.append(committed);
            }
            self.effects.add(self.mempool.prune());
            self.engine.on_commit(self.mempool.tip());
        }
    }

    fn append(&mut self, committed: Committed) {
        let Committed { block, proof } = &committed;
        let direct = proof.as_ref().is_some_and(CommitProof::is_direct);
        self.effects.events.push(Event::Committed { header: block.header.clone(), direct });
        if self.probe.is_some_and(|probe| block.batches.contains(&probe)) {
            self.probe = None;
            self.engine.on_rejoined();
            self.effects.events.push(Event::Rejoined);
        }
        if let Some(next) = self.epoch().after(block) {
            self.verifier = self.verifier.of(next);
            self.last_votes.clear();
            if let Some(wait) = &mut self.startup_wait {
                wait.note_new_epoch();
            }
            self.effects.add(self.engine.on_epoch(self.verifier.epoch().clone(), self.now));
            self.mempool.on_epoch(self.verifier.epoch().clone());
            self.effects.events.push(Event::NewEpoch(self.verifier.epoch().number));
        }
        self.effects.write.record(Record::Commit(committed));
    }

    fn send_status(&mut self, to: To) {
        self.effects.sends.push((to, Message::Status(self.status())));
        if self.earliest > Height(0) {
            self.effects.sends.push((to, mempool::Message::Earliest(self.earliest).into()));
        }
    }
}
