//! The three conditions on a graph. A refusal gives a counterexample, in the file's names.

use std::{cmp::Reverse, collections::BTreeMap};

use super::graph::Graph;
use crate::ids::{Acceptors, Id, LearnerId, Learners};

/// Returns the groups that contain each learner, the widest first.
pub fn check(graph: &Graph) -> Result<Vec<Vec<Learners>>, String> {
    for (a, b) in graph.pairs() {
        check_valid(graph, a, b).map_err(|example| format!("it is not valid: {example}"))?;
    }
    // Each group, with honest acceptors under whom it forms.
    let mut groups = BTreeMap::new();
    for honest in graph.honest_sets() {
        check_condensed(graph, honest)
            .map_err(|example| format!("it is not condensed: {example}"))?;
        for group in graph.groups(honest) {
            groups.entry(group).or_insert(honest);
        }
    }
    check_nested(graph, &groups).map_err(|example| format!("it is not nested: {example}"))?;

    let containing = |learner| {
        let mut groups: Vec<_> = groups.keys().copied().filter(|it| it.contains(learner)).collect();
        groups.sort_by_key(|group| Reverse(group.len()));
        groups
    };
    Ok(graph.learners().members().map(containing).collect())
}

/// A pair's safe set and any quorum of each share an acceptor.
fn check_valid(graph: &Graph, a: LearnerId, b: LearnerId) -> Result<(), String> {
    let (name_of_a, name_of_b) = (graph.learner_name(a), graph.learner_name(b));
    let safe = &graph.safe_for(a, b).sets;
    if a == b && safe.is_empty() {
        return Err(format!(
            "{name_of_a} has no safe set with itself; add a [[safe]] table with \
             between = [\"{name_of_a}\", \"{name_of_a}\"]"
        ));
    }
    let all = graph.acceptors();
    let quorums_of_a = graph.quorums[a.index()].sets.minimal_sets();
    let quorums_of_b = &graph.quorums[b.index()].sets;
    for honest in safe.minimal_sets() {
        for &quorum in &quorums_of_a {
            let rest = all - (honest & quorum);
            if !quorums_of_b.contains(rest) {
                continue;
            }
            let rivals = quorums_of_b.minimal_sets().into_iter().filter(|it| rest.includes(*it));
            let rival = rivals.min_by_key(|rival| (*rival & quorum).len()).unwrap_or(rest);
            let shared = match quorum & rival {
                nobody if nobody.is_empty() => "nobody".into(),
                liars => format!("only {}", acceptors(graph, liars)),
            };
            let [honest, quorum, rival] = [honest, quorum, rival].map(|it| acceptors(graph, it));
            return Err(format!(
                "{honest} is given as safe for {name_of_a} and {name_of_b}, but {name_of_a} could \
                 decide one value on its quorum {quorum} and {name_of_b} another on {rival}, \
                 which share {shared}. Make the quorums or the safe sets larger"
            ));
        }
    }
    Ok(())
}

/// What is safe for A and B, and for B and C, is safe for A and C.
fn check_condensed(graph: &Graph, honest: Acceptors) -> Result<(), String> {
    let entangled = graph.entangled(honest);
    for a in graph.learners().members() {
        for b in entangled[a.index()].members() {
            let Some(c) = (entangled[b.index()] - entangled[a.index()]).members().next() else {
                continue;
            };
            let [a, b, c] = [a, b, c].map(|learner| graph.learner_name(learner));
            let honest = acceptors(graph, honest);
            return Err(format!(
                "{honest} is safe for {a} and {b}, and for {b} and {c}, so it must be safe for \
                 {a} and {c} too"
            ));
        }
    }
    Ok(())
}

/// Two groups are disjoint, or one contains the other.
fn check_nested(graph: &Graph, groups: &BTreeMap<Learners, Acceptors>) -> Result<(), String> {
    let describe = |group: Learners| {
        let liars = acceptors(graph, graph.acceptors() - groups[&group]);
        format!("{} is a group when {liars} lie", braced(graph.names_of_learners(group)))
    };
    for &one in groups.keys() {
        for &other in groups.keys() {
            if !(one & other).is_empty() && !one.includes(other) && !other.includes(one) {
                let [one, other] = [one, other].map(describe);
                return Err(format!(
                    "{one}, and {other}. They overlap, and neither contains the other; give one \
                     of them fewer safe sets"
                ));
            }
        }
    }
    Ok(())
}

fn acceptors(graph: &Graph, set: Acceptors) -> String {
    braced(graph.names_of_acceptors(set))
}

fn braced(names: Vec<String>) -> String {
    format!("{{{}}}", names.join(", "))
}
