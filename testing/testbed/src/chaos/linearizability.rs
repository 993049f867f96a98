//! Checking a history of the key-value store against a model of it.
//!
//! Keys that share all up to their slash form a family, and no request spans two. Revisions count
//! across families, so the model learns each from the answer that first shows it. Its clock is the
//! time of each request's block.

use std::{
    collections::{BTreeMap, HashSet},
    time::{Duration, Instant},
};

use bytes::Bytes;
use suprabft_client::{
    TxId,
    kv::{Answer, Condition, Operation as Step, Page},
};
use suprabft_crypto::codec::Codec;
use suprabft_kv::Request;

use super::Operation;

const TIME_FOR_A_FAMILY: Duration = Duration::from_secs(60);
const MICROS_PER_MILLI: u64 = 1000;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Slot {
    value: Bytes,
    /// Once an answer has shown it.
    revision: Option<u64>,
    expires: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Family {
    slots: BTreeMap<Bytes, Slot>,
    /// The highest of the store's that an answer has shown.
    revision: u64,
    /// Of the block of the last request.
    time: u64,
}

/// A request that was delivered.
struct Call {
    request: Request,
    began: Duration,
    /// `Duration::MAX` if its client got no answer.
    ended: Duration,
    /// Of its block.
    time: u64,
    /// If its client has learnt it.
    outcome: Option<Bytes>,
}

impl Family {
    /// `None` if the time would go back.
    fn advance(&mut self, time: u64) -> Option<()> {
        require(time >= self.time)?;
        self.time = time;
        self.slots.retain(|_, slot| slot.expires.is_none_or(|end| end > time));
        Some(())
    }

    /// A client can name only a revision that an earlier answer has shown.
    fn holds(&self, condition: &Condition) -> bool {
        let slot = self.slots.get(condition.key());
        match condition {
            Condition::Present(_) => slot.is_some(),
            Condition::Value(_, value) => slot.is_some_and(|slot| slot.value == value),
            Condition::Revision(_, revision) => {
                slot.map_or(Some(0), |slot| slot.revision) == Some(*revision)
            }
            _ => slot.is_none(),
        }
    }

    /// `None` if it cannot have given that outcome.
    fn after(mut self, Call { request, time, outcome, .. }: &Call) -> Option<Self> {
        self.advance(*time)?;
        let txn = request.clone().into_txn();
        let ok = txn.conditions.iter().all(|condition| self.holds(condition));
        let answer = match outcome {
            Some(encoding) => Some(Answer::decode(encoding.clone()).ok()?),
            None => None,
        };
        let steps = txn.branch(ok);
        if let Some(answer) = &answer {
            let puts = steps.iter().any(|step| matches!(step, Step::Put(..)));
            require(answer.ok == ok && answer.results.len() == steps.len())?;
            require(answer.revision >= self.revision + u64::from(puts))?;
            self.revision = answer.revision;
        }
        for (at, step) in steps.iter().enumerate() {
            let revision = answer.as_ref().map(|answer| answer.revision);
            self.take(step, revision, answer.as_ref().map(|answer| &answer.results[at]))?;
        }
        Some(self)
    }

    fn take(&mut self, step: &Step, revision: Option<u64>, page: Option<&Page>) -> Option<()> {
        let key = step.key();
        let mut shown = Vec::from_iter(self.slots.get(key).map(|_| key.clone()));
        let mut more = false;
        let now = self.time;
        let end_of = |ttl_ms: u64| now + ttl_ms * MICROS_PER_MILLI;
        match step {
            Step::Put(_, value, ttl) => {
                let slot = Slot { value: value.clone(), revision, expires: ttl.map(end_of) };
                self.slots.insert(key.clone(), slot);
                shown.clear();
            }
            Step::Renew(_, ttl) => {
                if let Some(slot) = self.slots.get_mut(key) {
                    slot.expires = Some(end_of(*ttl));
                }
            }
            Step::List(prefix, after, limit) => {
                let is_listed =
                    |key: &&Bytes| key.starts_with(prefix) && Some(*key) > after.as_ref();
                shown = self.slots.keys().filter(is_listed).cloned().collect();
                more = shown.len() > *limit as usize;
                shown.truncate(*limit as usize);
            }
            _ => {}
        }
        if let Some(page) = page {
            require(page.more == more && page.entries.iter().map(|entry| &entry.key).eq(&shown))?;
            for entry in &page.entries {
                let slot = self.slots.get_mut(&entry.key)?;
                require(slot.value == entry.value && slot.expires == entry.expires)?;
                require(*slot.revision.get_or_insert(entry.revision) == entry.revision)?;
            }
        }
        if matches!(step, Step::Delete(_)) {
            self.slots.remove(key);
        }
        Some(())
    }
}

fn require(holds: bool) -> Option<()> {
    holds.then_some(())
}

/// Wing and Gong's search, with Lowe's cache of the states that have been tried. The crate
/// `porcupine-rs` does the same, but would compile the benchmark library `criterion` into every build.
///
/// `calls` are in the order in which they began. Returns `None` if the search takes too long.
fn is_linearizable(calls: &[Call]) -> Option<bool> {
    let deadline = Instant::now() + TIME_FOR_A_FAMILY;
    let mut tried = HashSet::new();
    // All calls before `next` have taken effect, except those in `open`.
    let mut stack = vec![(0, Vec::<usize>::new(), Family::default())];
    while let Some((mut next, mut open, family)) = stack.pop() {
        require(Instant::now() < deadline)?;
        // A call can take effect next only if no open call ended before it began.
        while next < calls.len() && open.iter().all(|at| calls[*at].ended >= calls[next].began) {
            open.push(next);
            next += 1;
        }
        if open.is_empty() {
            return Some(true);
        }
        if !tried.insert((next, open.clone(), family.clone())) {
            continue;
        }
        for chosen in open.iter().rev() {
            if let Some(after) = family.clone().after(&calls[*chosen]) {
                let others = open.iter().copied().filter(|at| at != chosen);
                stack.push((next, others.collect(), after));
            }
        }
    }
    Some(false)
}

/// Describes the first family whose operations cannot be shown to be linearizable. `block_time` is
/// that of the block which has delivered a transaction, if any has.
pub fn first_failure(
    operations: &[Operation],
    block_time: impl Fn(&TxId) -> Option<u64>,
) -> Option<String> {
    let mut by_family = BTreeMap::<_, Vec<_>>::new();
    for Operation { id, request, began, reply } in operations {
        let time = match (block_time(id), reply) {
            (Some(time), _) => time,
            (None, None) => continue,
            (None, Some(_)) => {
                return Some(format!("the operation {id} is in no block that was read"));
            }
        };
        let key = request.keys()[0];
        let family = key.slice(..key.iter().position(|byte| *byte == b'/').unwrap_or(key.len()));
        let outcome = reply.as_ref().map(|(_, outcome)| outcome.clone());
        let ended = reply.as_ref().map_or(Duration::MAX, |(ended, _)| *ended);
        let call = Call { request: request.clone(), began: *began, ended, time, outcome };
        by_family.entry(family).or_default().push(call);
    }
    by_family.into_iter().find_map(|(family, mut calls)| {
        calls.sort_by_key(|call| call.began);
        match is_linearizable(&calls) {
            Some(true) => None,
            Some(false) => {
                Some(format!("the operations on the keys of {family:?} are not linearizable"))
            }
            None => Some(format!("the checker ran out of time on the keys of {family:?}")),
        }
    })
}
