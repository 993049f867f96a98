//! The rules for blocks of version 1, which are only replayed now. Each outcome must stay as it was.
//!
//! Such a block executes the requests of the store's version 1. It executes those of version 2 only
//! once the chain parameter `kv_version` has been 2, and until then lets them pass.

use bytes::Bytes;
use suprabft_application::Outcome;
use suprabft_crypto::codec::Codec;
use suprabft_storage::Result;

use super::machine::{HAS_READ_ALL, Machine};
use crate::{Command, Reply, Request, is_legacy};

pub fn serve(machine: &mut Machine, transaction: &Bytes) -> Result<Outcome> {
    if !is_legacy(transaction) {
        let has_version_2 = machine.revision.is_some();
        return if has_version_2 { machine.serve(transaction) } else { Ok(Ok(Bytes::new())) };
    }
    match Request::from_transaction(transaction) {
        Some(Ok(Request::Legacy(command))) => serve_command(machine, command),
        Some(Err(malformed)) => Ok(Err(malformed)),
        _ => unreachable!("it has the prefix of such a request"),
    }
}

fn serve_command(machine: &mut Machine, command: Command) -> Result<Outcome> {
    let written = || Ok(Ok(Reply::Written.encode().into()));
    if let Command::Put(key, value) = command {
        machine.put(&key, value);
        return written();
    }
    if machine.has_read_all() {
        return Ok(Err(HAS_READ_ALL.into()));
    }
    let found = machine.table.get(command.key())?.map(|stored| stored.value);
    match command {
        Command::Swap(key, old, new) if old == found => {
            machine.put(&key, new);
            return written();
        }
        Command::Delete(key) if found.is_some() => {
            machine.next_revision();
            machine.table.set(&key, None);
        }
        _ => {}
    }
    let reply = Reply::Found(found).encode();
    machine.read_bytes += reply.len();
    Ok(Ok(reply.into()))
}
