//! Explores the real signing rules, and the real checks of votes and certificates, with `stateright`.
//!
//! One validator is faulty and signs everything, and each round has two rival blocks. An honest one
//! may at any time cast any vote that the signatures so far could justify, if its rules let it. That
//! covers every delay, loss and timer. It restarts from its voting state before each step.
//!
//! Two reductions lose no behaviour. Validators of one weight are alike. And all leave a round
//! together: no vote of a round helps one of an earlier round, so they can be put in that order.

use std::{
    collections::{BTreeSet, HashMap},
    hash::{Hash, Hasher},
    sync::{Arc, Mutex},
};

use stateright::{Checker, HasDiscoveries, Model, Property};
use suprabft_chain::{BlockDigest, Choice, EngineState, Round, Step, ValidatorIndex, Weight};
use suprabft_consensus::pactus::{Cast, RoundOutcome, Safety, VotingState};

use super::stage::{Ending, Offers, Stage, Validators};

/// A set of the stage's choices, by their places.
type Choices = u32;

/// What tells two voters apart. The rules read no more of a state, besides whose signatures it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Summary {
    weight: Weight,
    step: Step,
    signed: Choices,
    remembered: Choices,
}

#[derive(Clone)]
struct Voter {
    summary: Summary,
    state: Arc<VotingState>,
}

#[derive(Clone)]
struct State {
    stage: Arc<Stage>,
    /// By validator index, which goes by their summaries.
    voters: Vec<Voter>,
    offers: Arc<Offers>,
    /// Someone has voted for a block that does not belong in the round.
    has_strayed: bool,
}

impl State {
    fn key(&self) -> (Round, BlockDigest, Vec<Summary>, bool) {
        let summaries = self.voters.iter().map(|voter| voter.summary).collect();
        let outcome = &self.stage.outcome;
        (outcome.next_slot().round, outcome.commit.header.digest(), summaries, self.has_strayed)
    }

    fn signed(&self) -> Vec<(ValidatorIndex, Choice)> {
        let mut signed = Vec::new();
        for (index, voter) in (0..).map(ValidatorIndex).zip(&self.voters) {
            for (at, choice) in self.stage.choices.iter().enumerate() {
                if voter.summary.signed & 1 << at != 0 {
                    signed.push((index, *choice));
                }
            }
        }
        signed
    }

    fn can_end(&self, is_such: impl Fn(Ending) -> bool) -> bool {
        self.offers.endings.iter().any(|(ending, _)| is_such(*ending))
    }
}

impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.key().hash(hasher);
    }
}

impl PartialEq for State {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl std::fmt::Debug for State {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?}: {:?}", self.stage.outcome.next_slot(), self.signed())
    }
}

/// The numbers are places among the offers.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Move {
    Vote(ValidatorIndex, Choice, usize),
    EnterStep(ValidatorIndex, usize),
    EnterRound(Ending, usize),
}

/// The round, its parent, and the weight behind each choice.
type Knowledge = (Round, BlockDigest, Vec<u64>);

struct Rules {
    validators: Validators,
    /// How many steps each round has.
    steps: Vec<u64>,
    offers: Mutex<HashMap<Knowledge, Arc<Offers>>>,
    /// One for all voters that are alike, by a block of their round. It saves memory.
    states: Mutex<HashMap<(BlockDigest, Summary), Arc<VotingState>>>,
}

impl Rules {
    fn safety(&self, index: ValidatorIndex, state: &VotingState) -> Safety {
        let signer = self.validators.signers[usize::from(index.0)].clone();
        Safety::new(self.validators.verifier.epoch().clone(), signer, state.clone())
    }

    fn begin_round(&self, outcome: &RoundOutcome, states: Vec<VotingState>) -> State {
        let steps = self.steps[outcome.next_slot().round.0 as usize - 1];
        let stage = Arc::new(Stage::new(&self.validators, outcome.clone(), steps));
        let mut voters = Vec::new();
        for (index, state) in (0..).map(ValidatorIndex).zip(states) {
            let weight = self.validators.verifier.epoch().committee.weigh([index]);
            let summary = Summary { weight, step: state.step(), signed: 0, remembered: 0 };
            voters.push(Voter { summary, state: Arc::new(state) });
        }
        self.settled(State { stage, voters, offers: Arc::default(), has_strayed: false })
    }

    /// Gives the voters their indices, and works out what they can be offered.
    fn settled(&self, mut state: State) -> State {
        state.voters.sort_by_key(|voter| voter.summary);
        let mut weights = vec![0; state.stage.choices.len()];
        for Voter { summary, .. } in &state.voters {
            for (at, weight) in weights.iter_mut().enumerate() {
                *weight += summary.weight.0 * u64::from(summary.signed >> at & 1);
            }
        }
        let (round, parent, ..) = state.key();
        let mut known = self.offers.lock().unwrap();
        let work_out = || Arc::new(state.stage.offers(&self.validators, &state.signed()));
        state.offers = known.entry((round, parent, weights)).or_insert_with(work_out).clone();
        state
    }

    /// Its rules, having heard all that the honest have signed, and the worst of the faulty one.
    fn informed(&self, state: &State, index: ValidatorIndex) -> Safety {
        let mut safety = self.safety(index, &state.voters[usize::from(index.0)].state);
        let faulty = state.stage.choices.iter().map(|choice| (self.validators.faulty(), *choice));
        safety.observe_dissent(state.signed().into_iter().chain(faulty));
        safety
    }

    /// The validator has acted, and restarts.
    fn after(&self, state: &State, index: ValidatorIndex, safety: &Safety) -> State {
        let mut next = state.clone();
        let mut recorded_by = |safety: &Safety| {
            let mut recorded = 0;
            for choice in safety.state().votes.iter().map(Cast::choice) {
                match state.stage.choices.iter().position(|known| *known == choice) {
                    Some(at) => recorded |= 1 << at,
                    None => next.has_strayed = true,
                }
            }
            recorded
        };
        let signed: Choices = recorded_by(safety);
        let safety = self.safety(index, safety.state());
        let remembered = recorded_by(&safety);
        let voter = &mut next.voters[usize::from(index.0)];
        let signed = voter.summary.signed | signed;
        voter.summary =
            Summary { step: safety.state().step(), signed, remembered, ..voter.summary };
        let mut states = self.states.lock().unwrap();
        let alike = states.entry((state.stage.blocks[0].digest(), voter.summary));
        voter.state = alike.or_insert_with(|| Arc::new(safety.state().clone())).clone();
        self.settled(next)
    }
}

impl Model for Rules {
    type State = State;
    type Action = Move;

    fn init_states(&self) -> Vec<State> {
        let state = VotingState::new(self.validators.verifier.epoch());
        let states = vec![state.clone(); self.validators.faulty().0.into()];
        vec![self.begin_round(&state.outcome, states)]
    }

    fn actions(&self, state: &State, moves: &mut Vec<Move>) {
        let Offers { casts, steps, endings } = &*state.offers;
        for index in (0..self.validators.faulty().0).map(ValidatorIndex) {
            let safety = self.informed(state, index);
            for (at, cast) in casts.iter().enumerate() {
                if safety.may_vote(cast) {
                    moves.push(Move::Vote(index, cast.choice(), at));
                }
            }
            moves.extend((0..steps.len()).map(|at| Move::EnterStep(index, at)));
        }
        if state.stage.outcome.next_slot().round.0 < self.steps.len() as u64 {
            for (at, (ending, _)) in endings.iter().enumerate() {
                moves.push(Move::EnterRound(*ending, at));
            }
        }
    }

    fn next_state(&self, state: &State, chosen: Move) -> Option<State> {
        match chosen {
            Move::Vote(index, _, at) => {
                let mut safety = self.informed(state, index);
                _ = safety.vote(state.offers.casts[at].clone())?;
                Some(self.after(state, index, &safety))
            }
            Move::EnterStep(index, at) => {
                let mut safety = self.informed(state, index);
                _ = safety.enter_step(&state.offers.steps[at]);
                Some(self.after(state, index, &safety))
            }
            Move::EnterRound(_, at) => {
                let (_, outcome) = &state.offers.endings[at];
                let mut states = Vec::new();
                for (index, voter) in (0..).map(ValidatorIndex).zip(&state.voters) {
                    let mut safety = self.safety(index, &voter.state);
                    assert!(safety.enter_round(outcome));
                    states.push(safety.state().clone());
                }
                Some(self.begin_round(outcome, states))
            }
        }
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("safety", |_, state: &State| {
                let endings = state.offers.endings.iter().map(|(ending, _)| ending.block());
                !state.has_strayed && BTreeSet::from_iter(endings).len() <= 1
            }),
            // These show that the exploration gets anywhere.
            Property::sometimes("the last step commits", |_, state: &State| {
                let last = Some(state.stage.last_step);
                state.can_end(|ending| matches!(ending, Ending::Commit(_, step) if step == last))
            }),
            Property::sometimes("the last step changes", |_, state: &State| {
                state.can_end(|ending| ending == Ending::Change(state.stage.last_step))
            }),
            Property::sometimes("only the last round commits", |rules: &Self, state: &State| {
                let slot = state.stage.outcome.next_slot();
                (slot.height.0, slot.round.0) == (1, rules.steps.len() as u64)
                    && state.can_end(|ending| matches!(ending, Ending::Commit(_, None)))
            }),
        ]
    }
}

/// The honest validators' `weights` must ascend. The last is the faulty one's.
fn explore(weights: &[u64], steps: &[u64]) {
    let validators = Validators::new(weights);
    let (offers, states) = Default::default();
    let rules = Rules { validators, steps: steps.to_vec(), offers, states };
    let checker = rules.checker().finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
    println!("weights {weights:?}, steps {steps:?}: {} states", checker.unique_state_count());
    checker.assert_no_discovery("safety");
    checker.assert_properties();
}

/// `MODEL_STEPS=3,2` gives the first round three steps, and the second two.
#[test]
#[ignore = "long"]
fn no_round_of_four_validators_ends_in_two_ways() {
    let steps = std::env::var("MODEL_STEPS").unwrap_or_else(|_| "2,1".into());
    explore(&[1; 4], &Vec::from_iter(steps.split(',').map(|count| count.parse().unwrap())));
}

#[test]
fn nor_does_one_of_five() {
    explore(&[1; 5], &[1]);
}

#[test]
fn nor_does_one_of_unequal_weights() {
    explore(&[1, 2, 2, 2], &[1]);
}
