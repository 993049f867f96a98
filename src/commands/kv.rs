//! `kv`: the built-in key-value store.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use anyhow::{Result, bail};
use bytes::Bytes;
use serde_json::{Value, json};
use suprabft_client::{
    Client, Error, TransactionStatus, TxId,
    kv::{Command, Reply, reply},
};
use suprabft_files::printable;

use crate::{
    Context,
    args::Target,
    failure::{Kind, after_sending},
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
            Operation::Put { key, value } => store.put(bytes(key)?, bytes(value)?).await,
            Operation::Get { key, local } => {
                let (kv, key) = (store.client.kv(), bytes(key)?);
                let value =
                    if local { kv.get_local(key.clone()).await } else { kv.get(key.clone()).await };
                store.show_value(&key, value?)
            }
            Operation::Delete { key } => store.delete(bytes(key)?).await,
            Operation::Cas { key, old, new } => {
                store.swap(bytes(key)?, Some(bytes(old)?), bytes(new)?).await
            }
            Operation::Create { key, value } => store.swap(bytes(key)?, None, bytes(value)?).await,
            Operation::Outcome { id } => store.outcome(id).await,
        }
    }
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
    async fn write(&self, command: Command) -> Result<Reply> {
        command.check().map_err(Error::Refused)?;
        let transaction = command.to_transaction();
        let id = TxId::of(&transaction);
        match self.client.execute(transaction).await {
            Ok((_, outcome)) => Ok(reply(outcome)?),
            Err(error) => {
                let advice = format!(
                    "It may have taken effect, or yet do so: see `suprabft kv outcome {id}`"
                );
                Err(after_sending(error, Some(id), &advice))
            }
        }
    }

    async fn put(&self, key: Bytes, value: Bytes) -> Result<()> {
        self.write(Command::Put(key, value.clone())).await?;
        self.cx.out.result(&fields(true, Some(&value)), || "ok")
    }

    fn show_value(&self, key: &Bytes, value: Option<Bytes>) -> Result<()> {
        let Some(value) = value else {
            let message = format!("the key {} has no value", self.readable(key));
            bail!(Kind::NotFound.because(message).with_result(fields(false, None)));
        };
        self.cx.out.result(&fields(true, Some(&value)), || self.readable(&value))
    }

    async fn delete(&self, key: Bytes) -> Result<()> {
        match self.write(Command::Delete(key)).await? {
            Reply::Found(Some(value)) => {
                let text = || format!("deleted {}", self.readable(&value));
                self.cx.out.result(&fields(true, Some(&value)), text)
            }
            _ => self.cx.out.result(&fields(true, None), || "it had no value"),
        }
    }

    async fn swap(&self, key: Bytes, old: Option<Bytes>, new: Bytes) -> Result<()> {
        let Reply::Found(found) = self.write(Command::Swap(key.clone(), old, new.clone())).await?
        else {
            return self.cx.out.result(&fields(true, Some(&new)), || "ok");
        };
        let (key, has) = (self.readable(&key), self.describe(found.as_ref()));
        let message = format!("the compare failed: the key {key} has {has}, and was left alone");
        bail!(Kind::CompareFailed.because(message).with_result(fields(false, found.as_ref())))
    }

    async fn outcome(&self, id: TxId) -> Result<()> {
        let TransactionStatus::Committed(receipt) = self.client.transaction(id).await? else {
            bail!(Kind::UnknownOutcome.because(format!("{id} has not committed, and still may")));
        };
        let outcome = self.client.outcomes(&[receipt]).await?.remove(0);
        let (written, found) = match reply(outcome)? {
            Reply::Written => (true, None),
            Reply::Found(value) => (false, value),
        };
        let mut value = fields(true, found.as_ref());
        value["written"] = json!(written);
        self.cx.out.result(&value, || match written {
            true => "it set the key".into(),
            false => format!("it found {}, and set nothing", self.describe(found.as_ref())),
        })
    }
}
