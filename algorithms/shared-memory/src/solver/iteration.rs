//! Value iteration, from 0, for all four quantities in each sweep.

use super::states::{Choice, DecisionProcess, Node};

/// A walk forgets slowly, so a sweep that changes little may still be far from the answer.
const SETTLED: f64 = 1e-12;

#[derive(Clone, Copy, Default)]
pub struct Values {
    pub all_one: f64,
    pub split: f64,
    pub min_steps: f64,
    pub max_steps: f64,
}

impl Values {
    fn of_choice([tails, heads]: Choice, values: &[Self]) -> Self {
        let (tails, heads) = (values[tails as usize], values[heads as usize]);
        Self {
            all_one: (tails.all_one + heads.all_one) / 2.0,
            split: (tails.split + heads.split) / 2.0,
            min_steps: 1.0 + (tails.min_steps + heads.min_steps) / 2.0,
            max_steps: 1.0 + (tails.max_steps + heads.max_steps) / 2.0,
        }
    }

    /// Each quantity has a scheduler of its own.
    fn extremes(self, other: Self) -> Self {
        Self {
            all_one: self.all_one.min(other.all_one),
            split: self.split.max(other.split),
            min_steps: self.min_steps.min(other.min_steps),
            max_steps: self.max_steps.max(other.max_steps),
        }
    }

    /// No value ever falls.
    fn has_risen_from(&self, old: &Self) -> bool {
        self.max_steps - old.max_steps >= SETTLED
            || self.min_steps - old.min_steps >= SETTLED
            || self.all_one - old.all_one >= SETTLED
            || self.split - old.split >= SETTLED
    }
}

/// Those of the initial state.
pub fn initial_values(process: &DecisionProcess) -> Values {
    let at_first = |node: &Node| match *node {
        Node::Final { has_zero, has_one } => Values {
            all_one: f64::from(!has_zero),
            split: f64::from(has_zero && has_one),
            ..Values::default()
        },
        Node::Open(_) => Values::default(),
    };
    let mut values: Vec<Values> = process.nodes.iter().map(at_first).collect();
    while sweep(&process.nodes, &mut values) {}
    values[0]
}

/// Returns whether anything changed. It goes from the ends to the start, the way values flow.
fn sweep(nodes: &[Node], values: &mut [Values]) -> bool {
    let mut has_changed = false;
    for (number, node) in nodes.iter().enumerate().rev() {
        let Node::Open(choices) = node else { continue };
        let options = choices.iter().map(|choice| Values::of_choice(*choice, values));
        let new = options.reduce(Values::extremes).expect("an open state has a choice");
        has_changed = has_changed || new.has_risen_from(&values[number]);
        values[number] = new;
    }
    has_changed
}
