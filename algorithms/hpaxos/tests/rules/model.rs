//! Every behaviour of the smallest graphs, for a few ballots, with every set of liars.
//!
//! It drives the real `Voter` and `choose`. The adversary leads every ballot, has every promise and
//! vote, and signs anything for the liars. Of progress it checks only that R2 always allows a value;
//! the leader, the checks of messages and the clocks are left to the simulation. Two reductions
//! lose no behaviour:
//!
//! - An acceptor acts only in its own ballot, on what was signed in that or before. So any run can be
//!   put in order of ballot, and within one in order of learner and stage.
//! - An echo binds nobody beyond its ballot, so an acceptor echoes its value for all that allow it.

use std::collections::{BTreeMap, BTreeSet};

use stateright::{Checker, Model, Property};
use suprabft_hpaxos::internal::{
    AcceptorId, Acceptors, Ballot, Certificate, LearnerId, Promise, Stage, Value, ValueDigest,
    Vote, Voter, choose,
};

use crate::cast::{CAUTIOUS_AND_BOLD, CLASSIC, Cast, instance};

#[derive(Clone, Copy)]
enum Turn {
    Echo(AcceptorId),
    Lock(AcceptorId, LearnerId, Stage),
}

struct Ballots {
    cast: Cast,
    honest: Acceptors,
    values: [Value; 2],
    /// Those of one ballot.
    turns: Vec<Turn>,
    last_ballot: Ballot,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    ballot: Ballot,
    turn: usize,
    voters: BTreeMap<AcceptorId, Voter>,
    /// What the promises of this ballot let a leader propose.
    proposable: BTreeSet<(LearnerId, ValueDigest)>,
    /// The honest votes of this ballot that are not yet certified.
    votes: BTreeMap<Vote, Acceptors>,
    /// Locks that liars could list, and in this ballot that anyone could take.
    certified: BTreeSet<Vote>,
    decided: BTreeSet<(LearnerId, ValueDigest)>,
    /// A quorum of honest promises has allowed no value at all.
    is_stuck: bool,
}

impl Ballots {
    fn new(cast: &Cast, honest: Acceptors, ballots: u64) -> Self {
        let mut turns: Vec<_> = honest.members().map(Turn::Echo).collect();
        for learner in cast.trust.all_learners().members() {
            for (stage, _) in cast.trust.groups_of(learner) {
                turns.extend(honest.members().map(|id| Turn::Lock(id, learner, stage)));
            }
        }
        let values = ["v", "w"].map(|text| cast.data(0, &instance("model"), text));
        Self { cast: cast.clone(), honest, values, turns, last_ballot: Ballot(ballots) }
    }

    fn liars(&self) -> Acceptors {
        self.cast.trust.all_acceptors() - self.honest
    }

    fn begin_ballot(&self, state: &mut State) {
        state.ballot = state.ballot.next();
        state.turn = 0;
        state.votes.clear();
        state.proposable.clear();
        let ballot = state.ballot;
        let promises: BTreeMap<_, _> =
            state.voters.iter_mut().map(|(id, it)| (*id, it.promise(ballot).unwrap())).collect();
        if self.liars().is_empty() {
            state.certified.clear();
        }
        // R2 settles on one lock, so liars gain nothing by listing more, or one without a certificate.
        let mut lies = vec![Promise { ballot, locks: Vec::new() }];
        lies.extend(state.certified.iter().map(|lock| Promise { ballot, locks: vec![*lock] }));

        for learner in self.cast.trust.all_learners().members() {
            for some in Acceptors::every(self.cast.trust.all_acceptors().len()) {
                if self.honest.includes(some)
                    && self.cast.trust.is_quorum(learner, some | self.liars())
                {
                    let honest: Vec<_> = some.members().map(|id| &promises[&id]).collect();
                    self.try_promises(state, learner, &honest, &lies);
                }
            }
            // Where liars alone are a quorum, they can certify anything.
            for (stage, _) in self.cast.trust.groups_of(learner) {
                for value in &self.values {
                    self.count(state, Vote { learner, stage, ballot, value: value.digest() }, None);
                }
            }
        }
    }

    fn try_promises(
        &self,
        state: &mut State,
        learner: LearnerId,
        honest: &[&Promise],
        lies: &[Promise],
    ) {
        for lie in lies {
            let promises = [honest, &[lie]].concat();
            let allowed = choose(&self.cast.trust, learner, &promises);
            let mut allows_any = false;
            for value in self.values.iter().map(Value::digest) {
                let mut listed = promises.iter().flat_map(|promise| &promise.locks);
                if allowed.admits(value, None)
                    || listed.any(|lock| allowed.admits(value, Some(lock)))
                {
                    state.proposable.insert((learner, value));
                    allows_any = true;
                }
            }
            state.is_stuck |= !allows_any;
        }
    }

    fn count(&self, state: &mut State, vote: Vote, voter: Option<AcceptorId>) {
        let earlier = state.votes.remove(&vote).unwrap_or(Acceptors::EMPTY);
        let voters = earlier | voter.into_iter().collect();
        if !self.cast.trust.is_quorum(vote.learner, voters | self.liars()) {
            if !voters.is_empty() && !state.certified.contains(&vote) {
                state.votes.insert(vote, voters);
            }
        } else if vote.stage == self.cast.trust.last_stage(vote.learner) {
            state.decided.insert((vote.learner, vote.value));
        } else {
            state.certified.insert(vote);
        }
    }

    /// The acceptor is offered `value`, and refuses or takes it as the real one would.
    fn offer(&self, state: &mut State, turn: Turn, value: &Value) {
        let ballot = state.ballot;
        match turn {
            Turn::Echo(id) => {
                for learner in self.cast.trust.all_learners().members() {
                    if state.proposable.contains(&(learner, value.digest()))
                        && let Some(vote) =
                            state.voters.get_mut(&id).unwrap().echo(ballot, learner, value)
                    {
                        self.count(state, vote, Some(id));
                    }
                }
            }
            Turn::Lock(id, learner, stage) => {
                let vote = Vote { learner, stage, ballot, value: value.digest() };
                let certificate =
                    Certificate { vote, value: value.clone(), signatures: Vec::new() };
                if state.certified.contains(&vote)
                    && let Some(vote) = state.voters.get_mut(&id).unwrap().lock(certificate)
                {
                    self.count(state, vote, Some(id));
                }
            }
        }
    }

    fn has_fork(&self, state: &State) -> bool {
        state.decided.iter().any(|(a, one)| {
            let mut rivals = state.decided.iter().filter(|(_, other)| other != one);
            rivals.any(|(b, _)| self.cast.trust.is_safe(*a, *b, self.honest))
        })
    }
}

impl Model for Ballots {
    type State = State;
    /// Which value the acceptor whose turn it is gets first, if it gets any.
    type Action = Option<usize>;

    fn init_states(&self) -> Vec<State> {
        let voters = self.honest.members().map(|id| (id, Voter::default())).collect();
        let mut state = State { voters, ..State::default() };
        self.begin_ballot(&mut state);
        vec![state]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Self::Action>) {
        let Some(turn) = self.turns.get(state.turn) else { return };
        actions.extend([Some(0), Some(1)]);
        // A lock that is missed matters only to a later ballot.
        if matches!(turn, Turn::Lock(..)) && state.ballot < self.last_ballot {
            actions.push(None);
        }
    }

    fn next_state(&self, state: &State, first: Self::Action) -> Option<State> {
        let mut state = state.clone();
        if let Some(first) = first {
            let turn = self.turns[state.turn];
            self.offer(&mut state, turn, &self.values[first]);
            self.offer(&mut state, turn, &self.values[1 - first]);
        }
        state.turn += 1;
        if state.turn == self.turns.len() && state.ballot < self.last_ballot {
            self.begin_ballot(&mut state);
        }
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("safety", |model: &Self, state| !model.has_fork(state)),
            Property::always("progress", |_, state: &State| !state.is_stuck),
            Property::sometimes("a decision", |_, state: &State| !state.decided.is_empty()),
        ]
    }
}

/// `HPAXOS_MORE_BALLOTS=1` goes one further.
fn explore(acceptors: usize, graph: &str, ballots: u64) {
    let more = std::env::var("HPAXOS_MORE_BALLOTS").map_or(0, |more| more.parse().unwrap());
    let cast = Cast::new(acceptors, graph);
    let mut states = 0;
    for honest in Acceptors::every(acceptors) {
        if cast.trust.all_learners().members().any(|it| cast.trust.is_safe(it, it, honest)) {
            let checker = Ballots::new(&cast, honest, ballots + more).checker().spawn_dfs().join();
            checker.assert_properties();
            states += checker.unique_state_count();
        }
    }
    println!("{states} states in {} ballots", ballots + more);
}

#[test]
fn one_learner_of_four_acceptors_neither_forks_nor_sticks() {
    explore(4, CLASSIC, 3);
}

#[test]
fn a_cautious_and_a_bold_learner_neither_fork_nor_stick() {
    explore(4, CAUTIOUS_AND_BOLD, 2);
}

#[test]
fn two_learners_that_share_one_acceptor_neither_fork_nor_stick() {
    let graph = r#"
        learners.x.quorums = "a and b"
        learners.y.quorums = "b and c"
        safe = [
            { among = ["x", "y"], sets = "b" },
            { among = ["x"], sets = "a" },
            { among = ["y"], sets = "c" },
        ]
    "#;
    explore(3, graph, 3);
}
