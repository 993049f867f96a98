//! Random trust graphs that are sound by their construction, which the checker must then confirm.
//!
//! The learners form a tree. A set is safe for two of them if it is for the smallest branch that has
//! both, and what is safe for a branch is safe for all within it.

use std::fmt::Write;

use fastrand::Rng;
use suprabft_hpaxos::internal::{AcceptorId, Acceptors, Id};

use crate::cast::letter;

/// So many of a set.
#[derive(Clone, Copy)]
struct Threshold(usize, Acceptors);

pub struct Graph {
    pub acceptors: usize,
    /// For each learner, those from which no acceptor can be spared.
    pub quorums: Vec<Vec<Acceptors>>,
    /// The minimal safe sets of every branch.
    pub safe_sets: Vec<Acceptors>,
    pub text: String,
}

impl Graph {
    pub fn draw(random: &mut Rng) -> Self {
        let is_large = random.u8(..50) == 0;
        let acceptors = if is_large { random.usize(8..=10) } else { random.usize(3..=7) };
        let learners = if is_large { random.usize(3..=6) } else { random.usize(1..=4) };
        let mut graph =
            Self { acceptors, quorums: Vec::new(), safe_sets: Vec::new(), text: String::new() };
        for learner in 0..learners {
            let mut thresholds = vec![graph.draw_majority(random)];
            if random.u8(..4) == 0 {
                thresholds.push(graph.draw_majority(random));
            }
            graph.add_learner(learner, &thresholds);
        }
        let mut all: Vec<_> = (0..learners).collect();
        random.shuffle(&mut all);
        graph.add_branch(&all, random);
        graph
    }

    fn draw_majority(&self, random: &mut Rng) -> Threshold {
        let mut members: Vec<_> = (0..self.acceptors).map(AcceptorId::at).collect();
        random.shuffle(&mut members);
        members.truncate(self.acceptors - [0, 0, 0, 1, 1, 2][random.usize(..6)]);
        let fewest = members.len() / 2 + 1;
        let needed = random.usize(fewest..=fewest.max(members.len() - 1));
        Threshold(needed, members.into_iter().collect())
    }

    fn add_learner(&mut self, learner: usize, thresholds: &[Threshold]) {
        let holds =
            |set| thresholds.iter().all(|Threshold(needed, of)| (*of & set).len() >= *needed);
        self.quorums.push(self.minimal(holds));
        let written =
            |Threshold(needed, of): &Threshold| format!("{needed} of ({})", join(*of, ", "));
        let formula = Vec::from_iter(thresholds.iter().map(written)).join(" and ");
        writeln!(self.text, "[learners.l{learner}]\nquorums = '{formula}'").unwrap();
    }

    /// The tables of a branch add to those of the branches around it.
    fn add_branch(&mut self, learners: &[usize], random: &mut Rng) {
        let quorums: Vec<Acceptors> =
            learners.iter().flat_map(|learner| self.quorums[*learner].clone()).collect();
        let mut shared = vec![false; 1 << self.acceptors];
        for one in &quorums {
            for other in &quorums {
                shared[(*one & *other).bits()] = true;
            }
        }
        let shared: Vec<_> =
            Acceptors::every(self.acceptors).filter(|it| shared[it.bits()]).collect();
        let mut safe = self.minimal(|set| shared.iter().all(|shared| !(*shared & set).is_empty()));
        // A learner may assume more than it has to.
        if random.u8(..4) == 0 {
            random.shuffle(&mut safe);
            safe.truncate(1);
        }
        if !safe.is_empty() {
            let names = Vec::from_iter(learners.iter().map(|learner| format!("l{learner}")));
            let formula = Vec::from_iter(safe.iter().map(|set| join(*set, " and "))).join(" or ");
            writeln!(self.text, "[[safe]]\namong = {names:?}\nsets = '{formula}'").unwrap();
            self.safe_sets.extend(safe);
        }
        if learners.len() > 1 {
            let (left, right) = learners.split_at(random.usize(1..learners.len()));
            self.add_branch(left, random);
            self.add_branch(right, random);
        }
    }

    fn minimal(&self, holds: impl Fn(Acceptors) -> bool) -> Vec<Acceptors> {
        let is_minimal = |set: &Acceptors| set.members().all(|member| !holds(set.without(member)));
        Acceptors::every(self.acceptors).filter(|set| holds(*set)).filter(is_minimal).collect()
    }
}

fn join(set: Acceptors, separator: &str) -> String {
    Vec::from_iter(set.members().map(|member| letter(member).to_string())).join(separator)
}
