//! The key-value store as a model for the Porcupine checker.
//!
//! Keys that share all up to their slash form a family, and no request spans two. Revisions count
//! across families, so the model learns each from the answer that first shows it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use porcupine_rs::{CheckResult, Model, check_operations_timeout};
use suprabft_client::kv::{Answer, Command, Condition, Operation as Step, Page, Reply, Request};
use suprabft_crypto::codec::Codec;

use super::Operation;

const TIME_FOR_A_FAMILY: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Slot {
    value: Bytes,
    /// Once an answer has shown it.
    revision: Option<u64>,
    /// It has an expiry, and the model has no clock: it may be gone at any time.
    may_expire: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Family {
    slots: BTreeMap<Bytes, Slot>,
    /// The highest of the store's that an answer has shown.
    revision: u64,
}

impl Family {
    /// Itself, less any of the keys that may expire.
    fn after_expiries(&self) -> Vec<Self> {
        let mut families = vec![self.clone()];
        for (key, _) in self.slots.iter().filter(|(_, slot)| slot.may_expire) {
            for mut family in families.clone() {
                family.slots.remove(key);
                families.push(family);
            }
        }
        families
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
    fn after(mut self, request: &Request, outcome: Option<&Bytes>) -> Option<Self> {
        let txn = request.clone().into_txn();
        let ok = txn.conditions.iter().all(|condition| self.holds(condition));
        let mut answer = None;
        match (request, outcome) {
            (_, None) => {}
            (Request::Plain(command), Some(reply)) => {
                let is_written = ok && matches!(command, Command::Put(..) | Command::Swap(..));
                let found = self.slots.get(command.key()).map(|slot| slot.value.clone());
                let expected = if is_written { Reply::Written } else { Reply::Found(found) };
                require(*reply == expected.encode())?;
            }
            (_, Some(layout)) => answer = Some(Answer::decode(layout.clone()).ok()?),
        }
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
        match step {
            Step::Put(_, value, ttl) => {
                let slot = Slot { value: value.clone(), revision, may_expire: ttl.is_some() };
                self.slots.insert(key.clone(), slot);
                shown.clear();
            }
            Step::Renew(..) => _ = self.slots.get_mut(key).map(|slot| slot.may_expire = true),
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
                require(slot.value == entry.value && slot.may_expire == entry.expires.is_some())?;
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

#[derive(Clone, Debug)]
struct Store;

impl Model for Store {
    /// All that it may be.
    type State = BTreeSet<Family>;
    type Op = (Request, Option<Bytes>);
    type Metadata = ();

    fn init() -> Self::State {
        [Family::default()].into()
    }

    fn step(families: &Self::State, (request, outcome): &Self::Op) -> (bool, Self::State) {
        let before = families.iter().flat_map(Family::after_expiries);
        let after =
            BTreeSet::from_iter(before.filter_map(|it| it.after(request, outcome.as_ref())));
        (!after.is_empty(), after)
    }
}

/// Describes the first family whose operations cannot be shown to be linearizable.
pub fn first_failure(operations: &[Operation]) -> Option<String> {
    let mut by_family = BTreeMap::<_, Vec<_>>::new();
    for Operation { request, began, reply } in operations {
        let key = request.keys()[0];
        let family = key.slice(..key.iter().position(|byte| *byte == b'/').unwrap_or(key.len()));
        by_family.entry(family).or_default().push(porcupine_rs::Operation::<Store> {
            client_id: None,
            call_time: began.as_nanos() as i64,
            return_time: reply.as_ref().map_or(i64::MAX, |(ended, _)| ended.as_nanos() as i64),
            op: (request.clone(), reply.as_ref().map(|(_, outcome)| outcome.clone())),
            metadata: None,
        });
    }
    by_family.into_iter().find_map(|(family, history)| {
        match check_operations_timeout(&history, TIME_FOR_A_FAMILY) {
            CheckResult::Ok => None,
            CheckResult::Illegal => {
                Some(format!("the operations on the keys of {family:?} are not linearizable"))
            }
            CheckResult::Unknown => {
                Some(format!("the checker ran out of time on the keys of {family:?}"))
            }
        }
    })
}
