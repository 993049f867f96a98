//! R2: which values a learner's quorum of promises allows.

use super::message::{Promise, Vote};
use crate::{
    ids::{LearnerId, ValueDigest},
    trust::Trust,
};

pub enum Allowed {
    Any,
    /// The values of these locks, which all have one ballot.
    Locked(Vec<Vote>),
}

impl Allowed {
    /// `certified` is a lock whose certificate is at hand. A listed lock without one proves nothing,
    /// since a liar may list any.
    pub fn admits(&self, value: ValueDigest, certified: Option<&Vote>) -> bool {
        match self {
            Self::Any => true,
            Self::Locked(_) => certified.is_some_and(|it| it.value == value && self.settles_on(it)),
        }
    }

    pub fn settles_on(&self, lock: &Vote) -> bool {
        matches!(self, Self::Locked(locks) if locks.contains(lock))
    }
}

/// Nobody knows who lies, and so which of its groups `learner` is really in. A lock of a later stage
/// shows that a whole quorum has locked the stage before, and so overrules every wider group.
pub fn choose(trust: &Trust, learner: LearnerId, promises: &[&Promise]) -> Allowed {
    for (stage, group) in trust.groups_of(learner).rev() {
        let listed = promises.iter().flat_map(|promise| &promise.locks).copied();
        let mut locks: Vec<Vote> =
            listed.filter(|lock| lock.stage == stage && group.contains(lock.learner)).collect();
        if let Some(highest) = locks.iter().map(|lock| lock.ballot).max() {
            locks.retain(|lock| lock.ballot == highest);
            return Allowed::Locked(locks);
        }
    }
    Allowed::Any
}
