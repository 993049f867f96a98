//! All that one honest replica can be brought to do in one round, by the real vote rules.

use std::{
    collections::{BTreeSet, HashSet},
    sync::{Arc, LazyLock},
};

use suprabft_chain::{
    Committee, EngineState, EpochInfo, Genesis, Header, HeaderFields, Kind, Parameters, Qc, Round,
    Timestamp, Validator, ValidatorIndex, Weight,
};
use suprabft_consensus::moonshot::{Justification, Safety, Tc, TcVote, VotingState};
use suprabft_crypto::{PublicKey, Signature, Signer};

const NO_SIGNATURE: Signature = Signature([0; 64]);
/// A leader has so many rival blocks for each parent.
const RIVALS: u64 = 2;

static EPOCH: LazyLock<Arc<EpochInfo>> = LazyLock::new(|| {
    let validator = |i| Validator { name: format!("{i}"), key: Key(i).public(), weight: Weight(1) };
    let committee = Arc::new(Committee::new((0..4).map(validator).collect()).unwrap());
    let genesis = Genesis::new("model".into(), committee, Parameters::default());
    Arc::new(genesis.first_epoch())
});

struct Key(u8);

impl Signer for Key {
    fn public(&self) -> PublicKey {
        PublicKey([self.0; 32])
    }

    fn sign(&self, _: &[u8]) -> Signature {
        NO_SIGNATURE
    }
}

/// A set of prepares, with a bit for each of a stage's [`Stage::ballots`].
pub type Votes = u64;

/// A round, and the certificates that the adversary has for it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Stage {
    pub round: Round,
    /// From earlier rounds, starting with genesis.
    pub certified: Vec<Header>,
    /// If the round before has a TC, the least that its highest lock can be.
    tc_floor: Option<Round>,
}

impl Stage {
    pub fn first() -> Self {
        Self { round: Round(1), certified: vec![EPOCH.root.clone()], tc_floor: None }
    }

    pub fn next(&self, winner: Option<&Header>, tc_floor: Option<Round>) -> Self {
        let mut certified = self.certified.clone();
        if let Some(winner) = winner {
            // Which of the rivals won no longer matters.
            let parent = self.certified.iter().find(|parent| parent.digest() == winner.parent);
            certified.push(self.child(parent.unwrap(), 0));
        }
        Self { round: self.round.next(), certified, tc_floor }
    }

    pub fn blocks_in(&self, votes: Votes) -> Vec<Header> {
        let cast = (0..).zip(self.ballots()).filter(|(bit, _)| votes >> bit & 1 == 1);
        cast.map(|(_, (block, _))| block).collect()
    }

    fn child(&self, parent: &Header, rival: u64) -> Header {
        Header::new(HeaderFields {
            round: self.round,
            height: parent.height.next(),
            time: Timestamp(RIVALS * self.round.0 + rival),
            parent: parent.digest(),
            ..(**parent).clone()
        })
    }

    /// Each block on each certified parent, with each justification that can be made for it.
    fn ballots(&self) -> Vec<(Header, Justification)> {
        let mut ballots = Vec::new();
        for parent in &self.certified {
            let mut justifications =
                vec![Justification::Optimistic, Justification::Normal(qc(parent))];
            justifications.extend(self.tc(parent).map(Justification::Fallback));
            for rival in 0..RIVALS {
                let block = self.child(parent, rival);
                ballots.extend(justifications.iter().map(|why| (block.clone(), why.clone())));
            }
        }
        assert!(ballots.len() <= Votes::BITS as usize);
        ballots
    }

    /// The TC of the round before, carrying the QC of `block`.
    fn tc(&self, block: &Header) -> Option<Tc> {
        let vote = TcVote {
            signer: ValidatorIndex(0),
            lock_round: self.tc_floor?,
            signature: NO_SIGNATURE,
        };
        Some(Tc { round: self.round.minus(1), votes: Arc::new(vec![vote]), qc: qc(block) })
    }
}

fn qc(header: &Header) -> Qc {
    Qc { header: header.clone(), kind: Kind::Normal, ..Qc::of_root(&EPOCH) }
}

/// What a replica takes into the next round. The rules look at nothing that it prepared in an
/// earlier round, at no TC but that of the round before, and at no timeout before that round.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Memory {
    lock_round: Round,
    has_timed_out: bool,
}

/// One way for a replica's round to go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Course {
    pub prepares: Votes,
    /// Of its timeouts for the round, the first has the lowest lock.
    pub timeout_lock: Option<Round>,
    pub memory: Memory,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Voter {
    state: VotingState,
    prepares: Votes,
    timeout_lock: Option<Round>,
}

impl Voter {
    fn new(stage: &Stage, memory: Memory) -> Self {
        let lock = stage.certified.iter().find(|header| header.round == memory.lock_round);
        let timeout_round = if memory.has_timed_out { stage.round.minus(1) } else { Round(0) };
        let state =
            VotingState { lock: qc(lock.unwrap()), timeout_round, ..VotingState::new(&EPOCH) };
        Self { state, prepares: 0, timeout_lock: None }
    }

    /// The replica after `act`, and what that returned.
    fn after<T>(&self, act: impl FnOnce(&mut Safety) -> T) -> (Self, T) {
        let mut safety = Safety::new(EPOCH.clone(), Arc::new(Key(0)), self.state.clone());
        let result = act(&mut safety);
        (Self { state: safety.state().clone(), ..*self }, result)
    }

    fn on_certificates(&self, stage: &Stage) -> Vec<Self> {
        let mut all = Vec::new();
        for header in &stage.certified {
            all.push(self.after(|safety| safety.observe_qc(&qc(header))).0);
            if let Some(tc) = stage.tc(header).filter(|tc| header.round >= tc.highest_lock_round())
            {
                all.push(self.after(|safety| safety.observe_tc(&tc)).0);
            }
        }
        all
    }

    fn on_signing(&self, stage: &Stage, ballots: &[(Header, Justification)]) -> Vec<Self> {
        let mut all = Vec::new();
        // A replica that is still in an earlier round joins in as R9 says.
        if let (voter, Some(_)) = self.after(|safety| safety.time_out(stage.round)) {
            let timeout_lock = self.timeout_lock.or(Some(self.state.lock.round()));
            all.push(Self { timeout_lock, ..voter });
        }
        for (bit, (block, justification)) in ballots.iter().enumerate() {
            if let (voter, Some(_)) = self.after(|safety| safety.prepare(block, justification)) {
                all.push(Self { prepares: self.prepares | 1 << bit, ..voter });
            }
        }
        all
    }

    fn course(&self, stage: &Stage) -> Course {
        let memory = Memory {
            lock_round: self.state.lock.round(),
            has_timed_out: self.state.timeout_round == stage.round,
        };
        Course { prepares: self.prepares, timeout_lock: self.timeout_lock, memory }
    }
}

/// Each course ends with a signature, or has no step. A certificate that a replica would see after
/// that, it can as well see in the next round.
pub fn explore(stage: &Stage, memory: Memory) -> BTreeSet<Course> {
    let ballots = stage.ballots();
    let start = Voter::new(stage, memory);
    let mut courses = BTreeSet::from([start.course(stage)]);
    let mut seen = HashSet::from([start.clone()]);
    let mut pending = vec![start];
    while let Some(voter) = pending.pop() {
        let signed = voter.on_signing(stage, &ballots);
        courses.extend(signed.iter().map(|voter| voter.course(stage)));
        for next in signed.into_iter().chain(voter.on_certificates(stage)) {
            if seen.insert(next.clone()) {
                pending.push(next);
            }
        }
    }
    courses
}
