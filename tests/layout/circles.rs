//! Finding a circle among imports. A folder counts as one module to those outside it.

use std::collections::{BTreeMap, BTreeSet};

use crate::imports::{Imports, ModulePath};

type Graph = BTreeMap<ModulePath, BTreeSet<ModulePath>>;

/// The first circle, as in `a > b > a`.
pub fn find_circle(imports: &Imports) -> Option<String> {
    let mut graphs = BTreeMap::<ModulePath, Graph>::new();
    for (from, to) in imports {
        // An import counts in the innermost folder that holds both its ends.
        let depth = from.iter().zip(to).take_while(|(a, b)| a == b).count();
        let within = |path: &ModulePath| path[..path.len().min(depth + 1)].to_vec();
        let graph = graphs.entry(from[..depth].to_vec()).or_default();
        graph.entry(within(from)).or_default().insert(within(to));
    }
    for graph in graphs.values() {
        let mut cleared = BTreeSet::new();
        for start in graph.keys() {
            if let Some(circle) = walk(graph, start, &mut Vec::new(), &mut cleared) {
                return Some(circle);
            }
        }
    }
    None
}

/// `trail` leads to `at`. No circle can be reached from those that are `cleared`.
fn walk<'a>(
    graph: &'a Graph,
    at: &'a ModulePath,
    trail: &mut Vec<&'a ModulePath>,
    cleared: &mut BTreeSet<&'a ModulePath>,
) -> Option<String> {
    if let Some(first) = trail.iter().position(|earlier| *earlier == at) {
        let names: Vec<_> = trail[first..].iter().copied().chain([at]).map(name).collect();
        return Some(names.join(" > "));
    }
    if cleared.contains(at) {
        return None;
    }
    trail.push(at);
    for next in graph.get(at).into_iter().flatten() {
        if let Some(circle) = walk(graph, next, trail, cleared) {
            return Some(circle);
        }
    }
    trail.pop();
    cleared.insert(at);
    None
}

fn name(path: &ModulePath) -> String {
    if path.is_empty() { "crate".into() } else { path.join("::") }
}
