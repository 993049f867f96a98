//! The key-value store as a model for the Porcupine checker: one register for each key.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use porcupine_rs::{CheckResult, Model, check_operations_timeout};
use suprabft_client::kv::{Command, Reply};

use super::Operation;

const TIME_FOR_A_KEY: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
struct Register;

impl Model for Register {
    type State = Option<Bytes>;
    type Op = (Command, Option<Reply>);
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(value: &Self::State, (command, reply): &Self::Op) -> (bool, Self::State) {
        let (expected, next) = match command {
            Command::Put(_, new) => (Reply::Written, Some(new.clone())),
            Command::Swap(_, old, new) if old == value => (Reply::Written, Some(new.clone())),
            Command::Get(_) | Command::Swap(..) => (Reply::Found(value.clone()), value.clone()),
            Command::Delete(_) => (Reply::Found(value.clone()), None),
        };
        (reply.as_ref().is_none_or(|reply| *reply == expected), next)
    }
}

/// Describes the first key whose operations cannot be shown to be linearizable.
pub fn first_failure(operations: &[Operation]) -> Option<String> {
    let mut by_key = BTreeMap::<_, Vec<_>>::new();
    for Operation { command, began, reply } in operations {
        let (Command::Put(key, _)
        | Command::Get(key)
        | Command::Delete(key)
        | Command::Swap(key, ..)) = command;
        by_key.entry(key).or_default().push(porcupine_rs::Operation::<Register> {
            client_id: None,
            call_time: began.as_nanos() as i64,
            return_time: reply.as_ref().map_or(i64::MAX, |(ended, _)| ended.as_nanos() as i64),
            op: (command.clone(), reply.as_ref().map(|(_, reply)| reply.clone())),
            metadata: None,
        });
    }
    by_key.into_iter().find_map(|(key, history)| {
        match check_operations_timeout(&history, TIME_FOR_A_KEY) {
            CheckResult::Ok => None,
            CheckResult::Illegal => {
                Some(format!("the operations on the key {key:?} are not linearizable"))
            }
            CheckResult::Unknown => Some(format!("the checker ran out of time on the key {key:?}")),
        }
    })
}
