//! `kv`: the built-in key-value store.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use anyhow::{Context as _, Result, bail};
use bytes::Bytes;
use serde_json::json;
use suprabft_client::kv::Swap;
use suprabft_files::printable;

use crate::{
    Context,
    args::{Target, Usage},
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
}

impl Kv {
    pub async fn run(self, cx: &Context) -> Result<()> {
        let (kv, hex) = (self.target.client(cx)?.kv(), self.hex);
        let bytes = |text: OsString| -> Result<Bytes> {
            let decoded = || {
                suprabft_crypto::parse_hex(&text.to_string_lossy())
                    .map_err(|why| Usage(format!("with --hex, {why}")))
            };
            Ok(Bytes::from(if hex { decoded()? } else { text.into_vec() }))
        };
        let readable = |value: &Bytes| if hex { hex::encode(value) } else { printable(value) };
        let show = |ok: bool, value: Option<&Bytes>, text: Option<String>| {
            let utf8 = value.and_then(|value| str::from_utf8(value).ok());
            let fields = json!({ "ok": ok, "value": value.map(hex::encode), "text": utf8 });
            if cx.out.json || ok {
                cx.out.result(&fields, || text.unwrap_or_else(|| "ok".into()))
            } else {
                Ok(())
            }
        };
        let (key, old, new) = match self.operation {
            Operation::Put { key, value } => {
                let value = bytes(value)?;
                kv.put(bytes(key)?, value.clone()).await?;
                return show(true, Some(&value), None);
            }
            Operation::Get { key, local } => {
                let key = bytes(key)?;
                let value = if local {
                    kv.get_local(key.clone()).await?
                } else {
                    kv.get(key.clone()).await?
                };
                show(value.is_some(), value.as_ref(), value.as_ref().map(readable))?;
                return value
                    .map(drop)
                    .with_context(|| format!("the key {} has no value", readable(&key)));
            }
            Operation::Delete { key } => {
                let value = kv.delete(bytes(key)?).await?;
                let text = value.as_ref().map_or("it had no value".into(), |value| {
                    format!("deleted {}", readable(value))
                });
                return show(true, value.as_ref(), Some(text));
            }
            Operation::Cas { key, old, new } => (bytes(key)?, Some(bytes(old)?), bytes(new)?),
            Operation::Create { key, value } => (bytes(key)?, None, bytes(value)?),
        };
        let Swap::Found(found) = kv.compare_and_swap(key.clone(), old, new.clone()).await? else {
            return show(true, Some(&new), None);
        };
        show(false, found.as_ref(), None)?;
        let found = found
            .as_ref()
            .map_or("no value".into(), |value| format!("the value {}", readable(value)));
        bail!("the compare failed: the key {} has {found}, and was left alone", readable(&key))
    }
}
