//! One replica: inputs go in, and each turn effects come out.
//!
//! Inputs only record what was learned. [`Replica::turn`] then applies every rule whose conditions
//! hold, so no rule depends on the order in which messages arrived.

mod commit;
mod gossip;
mod propose;
mod rounds;
mod supply;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use suprabft_crypto::{PublicKey, Scheme, Signer};

use crate::{
    Effects, Event, HeldBatch, Now, PeerView, Record, Safety, Synced, Timing, To, Verified,
    Verifier, VotingState,
    moonshot::{
        pacemaker::{Every, Pacemaker},
        tally::Tally,
    },
    supply::{fetcher::Fetcher, peers::Peers, pool::Pool, tree::Tree},
    types::*,
};

/// What a replica starts from: the sum of all the [`Record`]s on its disk.
#[derive(Clone, Debug)]
pub struct Saved {
    pub epoch: EpochInfo,
    pub tip: Header,
    pub voting: VotingState,
    pub blocks: Vec<Block>,
    pub batches: Vec<HeldBatch>,
}

impl Saved {
    pub fn fresh(genesis: &Genesis) -> Self {
        let epoch = genesis.first_epoch();
        let (tip, voting) = (epoch.root.clone(), VotingState::new(&epoch));
        Self { epoch, tip, voting, blocks: Vec::new(), batches: Vec::new() }
    }
}

pub enum Input {
    /// From a peer whose key the link has proved, or from this replica's own clients.
    Message(PublicKey, Verified),
    /// A batch of this replica's own.
    Sealed(HashedBatch),
    Synced(Synced),
    /// Messages to this peer get through again; earlier ones may have been lost.
    Connected(PublicKey),
    /// The link on which this peer's votes arrive is down.
    Lost(PublicKey),
}

/// The part of a replica that starts afresh with each epoch.
struct Term {
    verifier: Verifier,
    safety: Safety,
    tally: Tally,
    pacemaker: Pacemaker,
    /// Trails the voting state's round only until the entry has been acted on.
    round: Round,
    /// The rounds from the current one up for which a timeout was signed since the start.
    timed_out: BTreeSet<Round>,
    /// Our own synced votes for the current round and later, to repeat.
    sent: Vec<(Round, Message)>,
    change: Option<Arc<SignedChange>>,
    accused: BTreeSet<(Seat, Act)>,
}

impl Term {
    fn new(verifier: Verifier, safety: Safety, timing: Timing, now: Duration) -> Self {
        let round = safety.state().round();
        Self {
            tally: Tally::new(verifier.epoch().committee.clone(), round),
            pacemaker: Pacemaker::new(timing, now),
            verifier,
            safety,
            round,
            timed_out: BTreeSet::new(),
            sent: Vec::new(),
            change: None,
            accused: BTreeSet::new(),
        }
    }
}

pub struct Replica {
    me: PublicKey,
    timing: Timing,
    now: Now,
    term: Term,
    tree: Tree,
    pool: Pool,
    peers: Peers,
    fetcher: Fetcher,
    status_timer: Every,
    repeat_timer: Every,
    reminder_timer: Every,
    /// Our own batches that were waiting at the last reminder.
    overdue: BTreeSet<BatchDigest>,
    /// The empty batch whose commit ends a rejoining.
    probe: Option<BatchDigest>,
    recorded: Option<VotingState>,
    synced_height: Height,
    effects: Effects,
}

impl Replica {
    pub fn new(
        signer: Arc<dyn Signer>,
        scheme: Arc<dyn Scheme>,
        timing: Timing,
        saved: Saved,
        now: Now,
    ) -> Self {
        let Saved { epoch, tip, voting, blocks, batches } = saved;
        let (t, start) = (timing.round_timeout, now.elapsed);
        let verifier = Verifier::new(epoch, scheme);
        let safety = Safety::new(verifier.epoch().clone(), signer.clone(), voting);
        let mut replica = Self {
            me: signer.public(),
            timing,
            now,
            term: Term::new(verifier, safety, timing, start),
            synced_height: tip.height,
            tree: Tree::new(tip, blocks),
            pool: Pool::default(),
            peers: Peers::new(t, start),
            fetcher: Fetcher::new(t),
            status_timer: Every::new(t / 4, start),
            repeat_timer: Every::new(t, start + t),
            reminder_timer: Every::new(t, start),
            overdue: BTreeSet::new(),
            probe: None,
            recorded: None,
            effects: Effects::default(),
        };
        batches.into_iter().for_each(|held| replica.pool.insert(held.header.digest(), held));
        replica.resume();
        if replica.voting().rejoining {
            replica.send_probe(&*signer);
        }
        replica
    }

    pub fn handle(&mut self, now: Now, input: Input) {
        self.now = now;
        match input {
            Input::Message(from, verified) => self.on_message(from, verified),
            Input::Sealed(batch) => self.on_sealed(batch),
            Input::Synced(synced) => self.on_synced(synced),
            Input::Connected(peer) => self.on_connected(peer),
            Input::Lost(peer) => self.peers.lost(peer),
        }
    }

    /// Call after any number of inputs, and at the [`Self::deadline`].
    pub fn turn(&mut self, now: Now) -> Effects {
        self.now = now;
        self.commit();
        self.prepare();
        let has_work = self.has_work();
        self.propose(has_work);
        self.watch_timer(has_work);
        self.fetch();
        self.gossip();
        self.record_evidence();
        if self.recorded.as_ref() != Some(self.voting()) {
            self.recorded = Some(self.voting().clone());
            self.effects.write.record(Record::Voting(Box::new(self.voting().clone())));
        }
        std::mem::take(&mut self.effects)
    }

    /// When the next turn is due, on the monotonic clock, if no input comes first.
    pub fn deadline(&self) -> Duration {
        let recurring = [self.status_timer.next, self.repeat_timer.next, self.reminder_timer.next];
        let others = [self.fetcher.deadline(), self.timer_deadline(), self.proposal_deadline()];
        others.into_iter().flatten().chain(recurring).fold(Duration::MAX, Duration::min)
    }

    /// The verifier for what arrives next. It changes with the epoch and the lock.
    pub fn verifier(&self) -> Verifier {
        let lock = &self.voting().lock;
        let mut verifier = self.term.verifier.clone();
        verifier.frontier = Some(Frontier {
            round: lock.round(),
            locked: lock.block(),
            committed: self.tree.tip().digest(),
        });
        verifier
    }

    pub fn status(&self) -> Status {
        Status {
            epoch: self.epoch().number,
            round: self.term.round,
            lock_round: self.voting().lock.round(),
            height: self.synced_height,
            clock: self.now.wall,
            voting: self.term.safety.seat().is_some(),
        }
    }

    /// The change that this replica offers until the epoch ends. After a restart it offers none,
    /// but one in an uncommitted block may still take effect.
    pub fn pending_change(&self) -> Option<&Arc<SignedChange>> {
        let proposed = self.tree.blocks().filter_map(|block| block.change.as_ref());
        let is_next = |signed: &&Arc<SignedChange>| signed.change.epoch > self.epoch().number;
        self.term.change.iter().chain(proposed).find(is_next)
    }

    pub fn epoch(&self) -> &Arc<EpochInfo> {
        self.term.verifier.epoch()
    }

    pub fn voting(&self) -> &VotingState {
        self.term.safety.state()
    }

    pub fn peers(&self) -> &BTreeMap<PublicKey, PeerView> {
        self.peers.views()
    }

    /// The highest block known to have committed anywhere.
    pub fn proved_height(&self) -> Height {
        self.tree.proved_height()
    }

    /// How many uncommitted blocks and batches the replica holds.
    pub fn backlog(&self) -> (usize, usize) {
        (self.tree.blocks().len(), self.pool.len())
    }

    fn on_message(&mut self, from: PublicKey, Verified { epoch, message }: Verified) {
        if from != self.me {
            self.peers.heard(from, self.now.elapsed);
        }
        match message {
            Message::Status(status) => self.on_status(from, status),
            Message::Batch(batch) => self.on_batch(from, batch),
            Message::Reminder(digests) => self.on_reminder(from, digests),
            Message::Request(request) => self.effects.requests.push((from, request)),
            // It was verified just before the epoch changed.
            _ if epoch != self.epoch().number => {}
            // No signature covers the justification, so whoever passed it on could have swapped it.
            Message::Proposal(p)
                if from != self.epoch().committee.leader_key(p.block.header.round) => {}
            Message::Proposal(proposal) => self.on_proposal(proposal),
            Message::Prepare(prepare) => self.on_prepare(&prepare),
            Message::Timeout(timeout) => self.on_timeout(&timeout),
            Message::Qc(qc) => self.on_qc(&qc),
            Message::Tc(tc) => self.on_tc(&tc),
            Message::Change(change) => self.on_change(change),
            Message::Block(block) => self.on_block(from, block),
            Message::Segment(segment) => self.on_segment(from, segment),
        }
    }

    /// Our own votes count only from here on, so no certificate can carry one out before its sync.
    fn on_synced(&mut self, Synced { messages, height }: Synced) {
        if let Some(height) = height {
            if (self.synced_height.next()..=height).contains(&self.epoch().root.height) {
                // The new epoch's proof can now be served, so peers should hear of it at once.
                self.status_timer.next = self.now.elapsed;
            }
            self.synced_height = height;
        }
        let epoch = self.epoch().number;
        for message in messages {
            let round = match &message {
                Message::Proposal(proposal) if proposal.block.header.epoch == epoch => {
                    self.on_proposal(proposal.clone());
                    proposal.block.header.round
                }
                Message::Prepare(prepare) if prepare.header.epoch == epoch => {
                    self.on_prepare(prepare);
                    prepare.header.round
                }
                Message::Timeout(timeout) if timeout.lock.epoch == epoch => {
                    self.on_timeout(timeout);
                    timeout.round
                }
                _ => continue,
            };
            if round >= self.term.round {
                self.term.sent.push((round, message));
            }
        }
    }

    fn record_evidence(&mut self) {
        for offence in std::mem::take(&mut self.term.tally.offences) {
            let (act, (first, second)) = (offence.act, offence.exhibits);
            if self.term.accused.insert((offence.seat, act))
                && let Some(offender) = self.epoch().committee.get(offence.seat).map(|v| v.key)
            {
                self.report(Event::Evidence { offender, act, round: first.header.round });
                let evidence = Evidence { offender, act, first, second };
                self.effects.write.record(Record::Evidence(evidence));
            }
        }
    }

    fn send(&mut self, to: To, message: Message) {
        if to != To::One(self.me) {
            self.effects.sends.push((to, message));
        }
    }

    fn report(&mut self, event: Event) {
        self.effects.events.push(event);
    }
}
