//! Quorums and safe sets: sets of acceptors, where every superset of one counts too.

use suprabft_crypto::{Hash, sha256};

use crate::ids::Acceptors;

/// There are at most 65,536 sets of acceptors, so it simply has an entry for each.
#[derive(Clone)]
pub struct Family {
    acceptors: usize,
    has: Vec<bool>,
}

impl Family {
    pub fn new(acceptors: usize, has: impl Fn(Acceptors) -> bool) -> Self {
        Self { acceptors, has: Acceptors::every(acceptors).map(has).collect() }
    }

    pub fn contains(&self, set: Acceptors) -> bool {
        self.has[set.bits()]
    }

    /// Those from which no acceptor can be spared.
    pub fn minimal_sets(&self) -> Vec<Acceptors> {
        let is_minimal = |set: &Acceptors| {
            self.contains(*set) && set.members().all(|member| !self.contains(set.without(member)))
        };
        Acceptors::every(self.acceptors).filter(is_minimal).collect()
    }

    /// The fewest acceptors without whom none of the sets is left.
    pub fn smallest_cut(&self) -> Acceptors {
        let all = Acceptors::first(self.acceptors);
        let cuts = Acceptors::every(self.acceptors).filter(|cut| !self.contains(all - *cut));
        cuts.min_by_key(|cut| cut.len()).unwrap_or(all)
    }

    pub fn is_empty(&self) -> bool {
        !self.contains(Acceptors::first(self.acceptors))
    }

    pub fn digest(&self) -> Hash {
        sha256(&self.has.iter().map(|has| u8::from(*has)).collect::<Vec<_>>())
    }
}
