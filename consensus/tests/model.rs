//! Explores every behaviour of the real vote rules, for three honest replicas and a Byzantine one.
//!
//! The adversary is stronger than any real one. It leads every round, and its own replica signs
//! everything, so two honest votes make a certificate. It chooses who sees what, and when.
//!
//! What a replica does in a round depends only on certificates of earlier rounds. So any run can be
//! reordered to finish one round before the next, after which only the round's certificates matter.
//! Together with the symmetry of the replicas, that keeps the number of states in reach.

use std::{
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::Arc,
};

use stateright::{Checker, Model, Property};
use suprabft_chain::{
    Committee, EngineState, EpochInfo, Genesis, Header, HeaderFields, Kind, Parameters, Qc, Round,
    Seat, Timestamp, Validator, Weight,
};
use suprabft_consensus::{
    VotingState,
    moonshot::{Justification, Safety, Tc, TcVote},
};
use suprabft_crypto::{PublicKey, Signature, Signer};

const NO_SIGNATURE: Signature = Signature([0; 64]);

struct Key(u8);

impl Signer for Key {
    fn public(&self) -> PublicKey {
        PublicKey([self.0; 32])
    }

    fn sign(&self, _: &[u8]) -> Signature {
        NO_SIGNATURE
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Voter {
    state: VotingState,
    /// What it has signed in the round being explored. Of its timeouts, the first has the lowest lock.
    prepares: Vec<(Kind, Header)>,
    timeout_lock: Option<Round>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    round: Round,
    voters: Vec<Voter>,
    /// From earlier rounds, starting with genesis.
    certified: Vec<Header>,
    /// If the round before has a TC, the least that its highest lock can be.
    tc_floor: Option<Round>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Step {
    SeeQc(usize, Qc),
    SeeTc(usize, Tc),
    TimeOut(usize),
    Prepare(usize, Header, Justification),
    NextRound,
}

struct Rules {
    epoch: Arc<EpochInfo>,
    rounds: u64,
}

impl Rules {
    fn new(rounds: u64) -> Self {
        let validator =
            |i| Validator { name: format!("{i}"), key: Key(i).public(), weight: Weight(1) };
        let committee = Arc::new(Committee::new((0..4).map(validator).collect()).unwrap());
        let genesis =
            Genesis { chain_id: "model".into(), committee, parameters: Parameters::default() };
        Self { epoch: Arc::new(genesis.first_epoch()), rounds }
    }

    fn qc(&self, header: &Header) -> Qc {
        Qc { header: header.clone(), ..Qc::of_root(&self.epoch) }
    }

    fn tc(&self, round: Round, lock_round: Round, header: &Header) -> Tc {
        let votes = Arc::new(vec![TcVote { signer: Seat(0), lock_round, signature: NO_SIGNATURE }]);
        Tc { round, votes, qc: self.qc(header) }
    }

    fn act(&self, voter: &mut Voter, act: impl FnOnce(&mut Safety) -> bool) -> bool {
        let mut safety = Safety::new(self.epoch.clone(), Arc::new(Key(0)), voter.state.clone());
        let acted = act(&mut safety);
        voter.state = safety.state().clone();
        acted
    }

    fn finish_round(&self, state: &mut State) {
        // Which of two rivals won no longer matters.
        let winner = state.newly_certified().next().map(|header| {
            child(
                state.certified.iter().find(|parent| parent.digest() == header.parent).unwrap(),
                state.round,
                0,
            )
        });
        state.certified.extend(winner);
        let mut locks: Vec<_> =
            state.voters.iter().filter_map(|voter| voter.timeout_lock).collect();
        locks.sort();
        (state.round, state.tc_floor) = (state.round.next(), locks.get(1).copied());
        for voter in &mut state.voters {
            (voter.prepares, voter.timeout_lock, voter.state.prepared) = Default::default();
        }
    }
}

/// A leader has two rival blocks for each parent.
fn child(parent: &Header, round: Round, rival: u64) -> Header {
    let (height, time) = (parent.height.next(), Timestamp(2 * round.0 + rival));
    Header::new(HeaderFields { round, height, time, parent: parent.digest(), ..(**parent).clone() })
}

impl State {
    fn newly_certified(&self) -> impl Iterator<Item = &Header> {
        let support = |vote: &&(Kind, Header)| {
            self.voters.iter().filter(|v| v.prepares.contains(vote)).count()
        };
        self.voters
            .iter()
            .flat_map(|voter| &voter.prepares)
            .filter(move |vote| support(vote) >= 2)
            .map(|vote| &vote.1)
    }

    fn all_certified(&self) -> impl Iterator<Item = &Header> {
        self.certified.iter().chain(self.newly_certified())
    }

    fn committed(&self) -> impl Iterator<Item = &Header> {
        self.certified[1..]
            .iter()
            .filter(|block| self.all_certified().any(|child| child.commits(block)))
    }

    fn extends(&self, block: &Header, ancestor: &Header) -> bool {
        let parent =
            |header: &&Header| self.certified.iter().find(|found| found.digest() == header.parent);
        std::iter::successors(Some(block), parent).any(|header| header == ancestor)
    }
}

impl Model for Rules {
    type State = State;
    type Action = Step;

    fn init_states(&self) -> Vec<State> {
        let voter =
            Voter { state: VotingState::new(&self.epoch), prepares: vec![], timeout_lock: None };
        vec![State {
            round: Round(1),
            voters: vec![voter; 3],
            certified: vec![self.epoch.root.clone()],
            tc_floor: None,
        }]
    }

    fn actions(&self, state: &State, steps: &mut Vec<Step>) {
        let (round, before) = (state.round, state.round.minus(1));
        let mut offers = Vec::new();
        for parent in &state.certified {
            let fallback =
                state.tc_floor.map(|floor| Justification::Fallback(self.tc(before, floor, parent)));
            let justifications =
                [Justification::Optimistic, Justification::Normal(self.qc(parent))];
            let rivals = [0, 1].map(|rival| child(parent, round, rival));
            for justification in justifications.into_iter().chain(fallback) {
                offers.extend(rivals.iter().map(|block| (block.clone(), justification.clone())));
            }
        }
        for (i, voter) in state.voters.iter().enumerate() {
            let higher =
                state.certified.iter().filter(|header| header.round > voter.state.lock.round());
            steps.extend(higher.map(|header| Step::SeeQc(i, self.qc(header))));
            if let Some(floor) = state.tc_floor.filter(|_| voter.state.round() < round) {
                let lowest = state.certified.iter().find(|header| header.round >= floor).unwrap();
                steps.push(Step::SeeTc(i, self.tc(before, floor, lowest)));
            }
            // A replica that is still in an earlier round joins in as R9 says.
            steps.extend(voter.timeout_lock.is_none().then_some(Step::TimeOut(i)));
            let safety = Safety::new(self.epoch.clone(), Arc::new(Key(0)), voter.state.clone());
            let taken = offers
                .iter()
                .filter(|(block, justification)| safety.may_prepare(block, justification));
            steps.extend(taken.map(|(block, justification)| {
                Step::Prepare(i, block.clone(), justification.clone())
            }));
        }
        let timeouts = state.voters.iter().filter(|voter| voter.timeout_lock.is_some()).count();
        if round.0 < self.rounds && (timeouts >= 2 || state.newly_certified().next().is_some()) {
            steps.push(Step::NextRound);
        }
    }

    fn next_state(&self, state: &State, step: Step) -> Option<State> {
        let mut next = state.clone();
        match step {
            Step::SeeQc(i, qc) => {
                _ = self.act(&mut next.voters[i], |safety| {
                    safety.observe_qc(&qc);
                    true
                })
            }
            Step::SeeTc(i, tc) => {
                self.act(&mut next.voters[i], |safety| safety.observe_tc(&tc).is_some());
                // The rules look only at its round again.
                next.voters[i].state.tc = Some(self.tc(tc.round, Round(0), &self.epoch.root));
            }
            Step::TimeOut(i) => {
                let voter = &mut next.voters[i];
                let signed = self.act(voter, |safety| safety.time_out(state.round).is_some());
                voter.timeout_lock = signed.then(|| voter.state.lock.round());
            }
            Step::Prepare(i, block, justification) => {
                let (voter, vote) = (&mut next.voters[i], (justification.kind(), block.clone()));
                if self.act(voter, |safety| safety.prepare(&block, &justification).is_some())
                    && !voter.prepares.contains(&vote)
                {
                    voter.prepares.push(vote);
                }
            }
            Step::NextRound => self.finish_round(&mut next),
        }
        next.voters.sort_by_cached_key(|voter| {
            BuildHasherDefault::<DefaultHasher>::default().hash_one(voter)
        });
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("safety", |_, state: &State| {
                let first = state.newly_certified().next();
                let one_a_round = state.newly_certified().all(|header| Some(header) == first);
                let binds = |block: &Header| {
                    state
                        .all_certified()
                        .all(|later| later.round <= block.round || state.extends(later, block))
                };
                one_a_round && state.committed().all(binds)
            }),
            // These show that the exploration gets anywhere.
            Property::sometimes("a block commits", |_, state: &State| {
                state.committed().next().is_some()
            }),
            Property::sometimes("a certified block is abandoned", |_, state: &State| {
                state
                    .newly_certified()
                    .any(|new| state.certified.iter().any(|old| !state.extends(new, old)))
            }),
        ]
    }
}

#[test]
fn no_behaviour_of_the_vote_rules_certifies_rivals_or_forks() {
    let rounds = std::env::var("MODEL_ROUNDS").map_or(3, |rounds| rounds.parse().unwrap());
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let checker = Rules::new(rounds).checker().threads(threads).spawn_dfs().join();
    println!("{rounds} rounds: {} states", checker.unique_state_count());
    checker.assert_properties();
}
