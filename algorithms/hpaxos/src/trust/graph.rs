//! The learners' quorums and safe sets, sound or not.

use super::family::Family;
use crate::ids::{Acceptors, Id, LearnerId, Learners};

/// A family, with the words in which the file gives it.
#[derive(Clone)]
pub struct Written {
    pub sets: Family,
    pub text: String,
}

pub struct Graph {
    pub acceptor_names: Vec<String>,
    pub learner_names: Vec<String>,
    /// By learner.
    pub quorums: Vec<Written>,
    /// By both learners, in either order.
    pub safe: Vec<Vec<Written>>,
}

impl Graph {
    pub fn acceptors(&self) -> Acceptors {
        Acceptors::first(self.acceptor_names.len())
    }

    pub fn learners(&self) -> Learners {
        Learners::first(self.learner_names.len())
    }

    /// Each pair of learners once, and each learner with itself.
    pub fn pairs(&self) -> Vec<(LearnerId, LearnerId)> {
        let mut pairs = Vec::new();
        for a in self.learners().members() {
            pairs.extend(self.learners().members().filter(|b| a <= *b).map(|b| (a, b)));
        }
        pairs
    }

    pub fn safe_for(&self, a: LearnerId, b: LearnerId) -> &Written {
        &self.safe[a.index()][b.index()]
    }

    /// Every set of acceptors that may be the honest ones, those with the fewest liars first.
    pub fn honest_sets(&self) -> Vec<Acceptors> {
        let mut liars: Vec<_> = Acceptors::every(self.acceptor_names.len()).collect();
        liars.sort_by_key(|liars| liars.len());
        liars.into_iter().map(|liars| self.acceptors() - liars).collect()
    }

    /// For each learner, those with whom it is entangled.
    pub fn entangled(&self, honest: Acceptors) -> Vec<Learners> {
        let row = |safe: &Vec<Written>| {
            self.learners().members().filter(|b| safe[b.index()].sets.contains(honest)).collect()
        };
        self.safe.iter().map(row).collect()
    }

    /// The groups into which a condensed graph falls.
    pub fn groups(&self, honest: Acceptors) -> Vec<Learners> {
        let mut groups = self.entangled(honest);
        groups.retain(|group| !group.is_empty());
        groups.sort();
        groups.dedup();
        groups
    }

    pub fn learner_name(&self, learner: LearnerId) -> &str {
        &self.learner_names[learner.index()]
    }

    pub fn names_of_acceptors(&self, set: Acceptors) -> Vec<String> {
        set.members().map(|member| self.acceptor_names[member.index()].clone()).collect()
    }

    pub fn names_of_learners(&self, set: Learners) -> Vec<String> {
        set.members().map(|member| self.learner_name(member).to_owned()).collect()
    }
}
