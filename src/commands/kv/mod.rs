//! `kv`: the built-in key-value store.

mod store;

use std::{ffi::OsString, path::PathBuf, time::Duration};

use anyhow::Result;
use suprabft_client::TxId;
use suprabft_kv::Command;

use self::store::Store;
use crate::{args::duration, context::Context, target::Target};

/// Use the built-in key-value store
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  suprabft kv put colour blue\n  suprabft kv cas colour blue green\n  suprabft kv get colour\n  suprabft kv create locks/a mine --ttl 10s\n  suprabft kv watch locks/"
)]
pub struct Kv {
    #[command(subcommand)]
    operation: Operation,
    /// Keys and values are given and shown as hex
    #[arg(long, global = true)]
    hex: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
struct Lasting {
    /// The key goes after so much block time
    #[arg(long, value_name = "D", value_parser = duration)]
    ttl: Option<Duration>,
}

#[derive(clap::Args)]
struct Reading {
    /// Ask one replica, which is quick but may be stale and is not verified
    #[arg(long)]
    local: bool,
}

#[derive(clap::Subcommand)]
enum Operation {
    /// Set a key
    Put {
        key: OsString,
        value: OsString,
        #[command(flatten)]
        lasting: Lasting,
    },
    /// Read a key; fails if it has no value
    Get {
        key: OsString,
        #[command(flatten)]
        reading: Reading,
    },
    /// Remove a key, and show the value that it had
    Delete { key: OsString },
    /// Set a key only if it has the value OLD; fails otherwise
    Cas {
        key: OsString,
        old: OsString,
        new: OsString,
        #[command(flatten)]
        lasting: Lasting,
    },
    /// Set a key only if it has no value; fails otherwise
    Create {
        key: OsString,
        value: OsString,
        #[command(flatten)]
        lasting: Lasting,
    },
    /// Show a page of the keys that begin with PREFIX, in order
    List {
        #[arg(default_value = "")]
        prefix: OsString,
        /// The last key of the page before
        #[arg(long, value_name = "KEY")]
        after: Option<OsString>,
        #[arg(long, value_name = "N", default_value_t = suprabft_client::kv::MAX_PAGE_ENTRIES)]
        limit: u32,
        #[command(flatten)]
        reading: Reading,
    },
    /// Run a transaction over several keys; fails if a condition does
    #[command(
        after_help = "Example:\n  echo '{\"if\": [{\"key\": \"a\", \"exists\": false}], \"then\": [{\"put\": {\"key\": \"a\", \"value\": \"1\"}}]}' | suprabft kv txn -"
    )]
    Txn {
        /// It has JSON; - is stdin
        file: PathBuf,
    },
    /// Print each change to the keys that begin with PREFIX
    Watch {
        #[arg(default_value = "")]
        prefix: OsString,
        /// The first height [default: that of the next block]
        #[arg(long, value_name = "H")]
        from: Option<u64>,
        /// Stop after this height
        #[arg(long, value_name = "H")]
        to: Option<u64>,
    },
    /// Show what came of an operation whose outcome was unknown
    Outcome { id: TxId },
}

impl Kv {
    pub async fn run(self, cx: &Context) -> Result<()> {
        let store = Store { cx, client: self.target.client(cx).await?, hex: self.hex };
        let bytes = |text| store.bytes(text);
        match self.operation {
            Operation::Put { key, value, lasting } => {
                store.write(Command::Put(bytes(key)?, bytes(value)?), lasting.ttl).await
            }
            Operation::Get { key, reading } => store.get(bytes(key)?, reading.local).await,
            Operation::Delete { key } => store.write(Command::Delete(bytes(key)?), None).await,
            Operation::Cas { key, old, new, lasting } => {
                store
                    .write(Command::Swap(bytes(key)?, Some(bytes(old)?), bytes(new)?), lasting.ttl)
                    .await
            }
            Operation::Create { key, value, lasting } => {
                store.write(Command::Swap(bytes(key)?, None, bytes(value)?), lasting.ttl).await
            }
            Operation::List { prefix, after, limit, reading } => {
                store
                    .list(bytes(prefix)?, after.map(bytes).transpose()?, limit, reading.local)
                    .await
            }
            Operation::Txn { file } => store.transact(&file).await,
            Operation::Watch { prefix, from, to } => store.watch(bytes(prefix)?, from, to).await,
            Operation::Outcome { id } => store.outcome(id).await,
        }
    }
}
