//! `kv`: the built-in key-value store.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use anyhow::{Result, bail};
use bytes::Bytes;
use serde_json::{Value, json};
use suprabft_client::{
    BlockRef, Client, Error, TransactionStatus, TxId,
    kv::{Command, Reply, reply},
};
use suprabft_files::printable;
use tokio::signal::unix::SignalKind;

use crate::{
    context::Context,
    failure::{Kind, after_sending},
    signals,
    target::Target,
};

/// Use the built-in key-value store
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  suprabft kv put colour blue\n  suprabft kv cas colour blue green\n  suprabft kv get colour"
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

#[derive(clap::Subcommand)]
enum Operation {
    /// Set a key
    Put { key: OsString, value: OsString },
    /// Read a key; fails if it has no value
    Get {
        key: OsString,
        /// Ask one replica, which is quick but may be stale and is not verified
        #[arg(long)]
        local: bool,
    },
    /// Remove a key, and show the value that it had
    Delete { key: OsString },
    /// Set a key only if it has the value OLD; fails otherwise
    Cas { key: OsString, old: OsString, new: OsString },
    /// Set a key only if it has no value; fails otherwise
    Create { key: OsString, value: OsString },
    /// Show what came of an operation whose outcome was unknown
    Outcome { id: TxId },
}

impl Kv {
    pub async fn run(self, cx: &Context) -> Result<()> {
        let store = Store { cx, client: self.target.client(cx)?, hex: self.hex };
        let bytes = |text| store.bytes(text);
        match self.operation {
            Operation::Put { key, value } => {
                store.write(Command::Put(bytes(key)?, bytes(value)?)).await
            }
            Operation::Get { key, local } => {
                let kv = store.client.kv();
                let key = bytes(key)?;
                let value =
                    if local { kv.get_local(key.clone()).await } else { kv.get(key.clone()).await };
                store.show_value(&key, value?)
            }
            Operation::Delete { key } => store.write(Command::Delete(bytes(key)?)).await,
            Operation::Cas { key, old, new } => {
                store.write(Command::Swap(bytes(key)?, Some(bytes(old)?), bytes(new)?)).await
            }
            Operation::Create { key, value } => {
                store.write(Command::Swap(bytes(key)?, None, bytes(value)?)).await
            }
            Operation::Outcome { id } => store.outcome(id).await,
        }
    }
}

fn success(value: Option<&Bytes>) -> Value {
    fields(true, value)
}

fn failure(value: Option<&Bytes>) -> Value {
    fields(false, value)
}

fn fields(ok: bool, value: Option<&Bytes>) -> Value {
    let text = value.and_then(|value| str::from_utf8(value).ok());
    json!({ "ok": ok, "value": value.map(hex::encode), "text": text })
}

struct Store<'a> {
    cx: &'a Context,
    client: Client,
    hex: bool,
}

impl Store<'_> {
    fn bytes(&self, text: OsString) -> Result<Bytes> {
        if !self.hex {
            return Ok(text.into_vec().into());
        }
        match suprabft_crypto::parse_hex::<Vec<u8>>(&text.to_string_lossy()) {
            Ok(bytes) => Ok(bytes.into()),
            Err(why) => bail!(Kind::Usage.because(format!("with --hex, {why}"))),
        }
    }

    fn readable(&self, bytes: &Bytes) -> String {
        if self.hex { hex::encode(bytes) } else { printable(bytes) }
    }

    fn describe(&self, value: Option<&Bytes>) -> String {
        value.map_or("no value".into(), |value| format!("the value {}", self.readable(value)))
    }

    /// Makes the transaction here, so that its id is known whatever becomes of it.
    async fn write(&self, command: Command) -> Result<()> {
        command.check().map_err(Error::Refused)?;
        let transaction = command.to_transaction();
        let id = TxId::of(&transaction);
        let advice =
            format!("It may have taken effect, or yet do so: see `suprabft kv outcome {id}`");
        let interrupted = signals::first_of(&[SignalKind::interrupt(), SignalKind::terminate()])?;
        let (_receipt, outcome) = tokio::select! {
            biased;
            executed = self.client.execute(transaction) => {
                executed.map_err(|error| after_sending(error, Some(id), &advice))?
            }
            signal = interrupted => {
                let failure = Kind::UnknownOutcome.because(format!("interrupted. {advice}"));
                bail!(failure.with_id(id).after_signal(signal));
            }
        };
        self.show(command, reply(outcome)?)
    }

    /// Gives the answer that the operation's own command would have given.
    async fn outcome(&self, id: TxId) -> Result<()> {
        let TransactionStatus::Committed(receipt) = self.client.transaction(id).await? else {
            let message = format!("{id} is not known to have committed, and still may");
            bail!(Kind::UnknownOutcome.because(message).with_id(id));
        };
        let block = self.client.block(BlockRef::Height(receipt.height)).await?;
        let transaction = block.transactions.iter().find(|transaction| transaction.id == id);
        let Some(Ok(command)) = transaction.and_then(|tx| Command::from_transaction(&tx.data))
        else {
            bail!(Kind::NotFound.because(format!("{id} is no operation of the key-value store")));
        };
        self.show(command, reply(self.client.outcomes(&[receipt]).await?.remove(0))?)
    }

    fn show(&self, command: Command, reply: Reply) -> Result<()> {
        let (is_written, found) = match reply {
            Reply::Written => (true, None),
            Reply::Found(value) => (false, value),
        };
        match command {
            Command::Get(key) => self.show_value(&key, found),
            Command::Delete(_) => self.cx.out.result(&success(found.as_ref()), || match &found {
                Some(value) => format!("deleted {}", self.readable(value)),
                None => "it had no value".into(),
            }),
            Command::Swap(key, ..) if !is_written => {
                let key = self.readable(&key);
                let has = self.describe(found.as_ref());
                let message =
                    format!("the compare failed: the key {key} has {has}, and was left alone");
                bail!(Kind::CompareFailed.because(message).with_result(failure(found.as_ref())))
            }
            Command::Put(_, value) | Command::Swap(_, _, value) => {
                self.cx.out.result(&success(Some(&value)), || "ok")
            }
        }
    }

    fn show_value(&self, key: &Bytes, value: Option<Bytes>) -> Result<()> {
        let Some(value) = value else {
            let message = format!("the key {} has no value", self.readable(key));
            bail!(Kind::NotFound.because(message).with_result(failure(None)));
        };
        self.cx.out.result(&success(Some(&value)), || self.readable(&value))
    }
}
