//! What a sound graph gives its learners, in the file's names.

use std::collections::BTreeMap;

use serde::Serialize;

use super::graph::Graph;
use crate::ids::{Acceptors, Id, LearnerId, Learners};

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    pub learners: Vec<LearnerReport>,
    /// For each pair of learners, and each learner with itself.
    pub agreement: Vec<Agreement>,
    /// Each way in which the learners can fall into groups, the one with the fewest liars first.
    pub cases: Vec<Case>,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct LearnerReport {
    pub name: String,
    /// How many groups it can be in. Each adds a link delay to its decisions.
    pub depth: usize,
    /// It has a quorum left whichever so many acceptors fail.
    pub any_down: usize,
    /// The fewest acceptors whose failure leaves it none.
    pub stopped_by: Vec<String>,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Agreement {
    pub learners: [String; 2],
    /// Who must be honest, as the file has it. `None` if the two are never sure to agree.
    pub while_honest: Option<String>,
    /// They agree whichever so many acceptors lie.
    pub any_liars: Option<usize>,
    /// The fewest acceptors with whose lies they are no longer sure to.
    pub broken_by: Vec<String>,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Case {
    /// The smallest set of liars that leads to it.
    pub liars: Vec<String>,
    /// How many sets of liars do.
    pub sets_of_liars: usize,
    /// The learners of one group are sure to agree.
    pub groups: Vec<Vec<String>>,
    /// These may even be shown two decisions of their own.
    pub unprotected: Vec<String>,
}

impl Report {
    pub(super) fn new(graph: &Graph, groups: &[Vec<Learners>]) -> Self {
        let learner = |learner: LearnerId| {
            let cut = graph.quorums[learner.index()].sets.smallest_cut();
            LearnerReport {
                name: graph.learner_name(learner).into(),
                depth: groups[learner.index()].len(),
                any_down: cut.len() - 1,
                stopped_by: graph.names_of_acceptors(cut),
            }
        };
        Self {
            learners: graph.learners().members().map(learner).collect(),
            agreement: graph
                .pairs()
                .into_iter()
                .map(|(a, b)| Agreement::new(graph, a, b))
                .collect(),
            cases: Case::all(graph),
        }
    }
}

impl Agreement {
    fn new(graph: &Graph, a: LearnerId, b: LearnerId) -> Self {
        let safe = graph.safe_for(a, b);
        let cut = safe.sets.smallest_cut();
        Self {
            learners: [a, b].map(|learner| graph.learner_name(learner).into()),
            while_honest: (!safe.sets.is_empty()).then(|| safe.text.clone()),
            any_liars: cut.len().checked_sub(1),
            broken_by: graph.names_of_acceptors(cut),
        }
    }
}

impl Case {
    pub(super) fn new(graph: &Graph, honest: Acceptors, sets_of_liars: usize) -> Self {
        let groups = graph.groups(honest);
        let unprotected = groups.iter().fold(graph.learners(), |rest, group| rest - *group);
        Self {
            liars: graph.names_of_acceptors(graph.acceptors() - honest),
            sets_of_liars,
            groups: groups.into_iter().map(|group| graph.names_of_learners(group)).collect(),
            unprotected: graph.names_of_learners(unprotected),
        }
    }

    fn all(graph: &Graph) -> Vec<Self> {
        let mut cases: Vec<Self> = Vec::new();
        let mut places = BTreeMap::new();
        for honest in graph.honest_sets() {
            let place = *places.entry(graph.groups(honest)).or_insert_with(|| {
                cases.push(Self::new(graph, honest, 0));
                cases.len() - 1
            });
            cases[place].sets_of_liars += 1;
        }
        cases
    }
}
