//! Running each operation of `kv`, and showing what came of it.

use std::{ffi::OsString, os::unix::ffi::OsStringExt, path::Path, pin::pin, time::Duration};

use anyhow::{Result, bail};
use bytes::Bytes;
use futures::TryStreamExt;
use suprabft_client::{
    BlockRef, Client, Error, Outcome, TxId,
    kv::{Answer, Entry, Operation, Txn},
};
use suprabft_files::{printable, read_text};
use suprabft_kv::{
    Command, Request, answer,
    json::{ChangeJson, Conclusion, KeyResult, Listing, Source, TxnJson, TxnResult},
};
use tokio::signal::unix::SignalKind;

use crate::{
    commands::outcome::{receipt_of, source_of},
    context::Context,
    failure::{Kind, after_sending},
    output::{note, table, whole_value},
    signals,
};

/// A transaction has at most 1 MiB, and JSON may spell a byte with six characters.
const MAX_TXN_TEXT_BYTES: usize = 8 << 20;

pub struct Store<'a> {
    pub cx: &'a Context,
    pub client: Client,
    pub hex: bool,
}

impl Store<'_> {
    pub fn bytes(&self, text: OsString) -> Result<Bytes> {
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

    pub async fn write(&self, command: Command, ttl: Option<Duration>) -> Result<()> {
        command.check().map_err(Error::Refused)?;
        self.send(Request::of(command, ttl)).await
    }

    pub async fn transact(&self, file: &Path) -> Result<()> {
        let text = read_text(if file.as_os_str() == "-" { Path::new("/dev/stdin") } else { file })?;
        let malformed = |why: String| Kind::Usage.because(format!("{}: {why}", file.display()));
        let mut txn = parse_txn(&text).map_err(malformed)?;
        txn.hex |= self.hex;
        self.send(Request::Txn(txn.into_txn().map_err(malformed)?)).await
    }

    /// Makes the transaction here, so that its id is known whatever becomes of it.
    async fn send(&self, request: Request) -> Result<()> {
        request.check().map_err(Error::Refused)?;
        let transaction = request.to_transaction();
        let id = TxId::of(&transaction);
        let advice =
            format!("It may have taken effect, or yet do so: see `suprabft kv outcome {id}`");
        let interrupted = signals::first_of(&[SignalKind::interrupt(), SignalKind::terminate()])?;
        let (receipt, outcome) = tokio::select! {
            biased;
            executed = self.client.execute(transaction) => {
                executed.map_err(|error| after_sending(error, Some(id), &advice))?
            }
            signal = interrupted => {
                let failure = Kind::UnknownOutcome.because(format!("interrupted. {advice}"));
                bail!(failure.with_id(id).after_signal(signal));
            }
        };
        self.show(request, outcome, source_of(&receipt))
    }

    async fn read(&self, request: &Request, is_local: bool) -> Result<(Outcome, Source)> {
        request.check().map_err(Error::Refused)?;
        if is_local {
            return Ok((self.client.query(request.to_query()).await?, Source::default()));
        }
        let (receipt, outcome) = self.client.execute(request.to_transaction()).await?;
        Ok((outcome, source_of(&receipt)))
    }

    pub async fn get(&self, key: Bytes, is_local: bool) -> Result<()> {
        let request = Request::of(Command::Get(key), None);
        let (outcome, source) = self.read(&request, is_local).await?;
        self.show(request, outcome, source)
    }

    pub async fn list(
        &self,
        prefix: Bytes,
        after: Option<Bytes>,
        limit: u32,
        is_local: bool,
    ) -> Result<()> {
        let request = Request::Txn(Txn::new().then(Operation::list(prefix, after, limit)));
        let (outcome, source) = self.read(&request, is_local).await?;
        let answer = answer(outcome).map_err(Error::Refused)?;
        self.cx
            .out
            .data(&Listing::new(&answer, source), source.verified, || self.entries(&answer))?;
        if answer.results.iter().any(|page| page.more) {
            note("There are more; give the last key to --after.");
        }
        Ok(())
    }

    pub async fn watch(&self, prefix: Bytes, from: Option<u64>, to: Option<u64>) -> Result<()> {
        let from = match from {
            Some(from) => from,
            None => self.client.block(BlockRef::Latest).await?.height + 1,
        };
        let to = to.unwrap_or(u64::MAX);
        let mut pages = pin!(self.client.kv().watch(prefix, from));
        while let Some(page) = pages.try_next().await? {
            for change in page.changes.iter().filter(|change| change.height <= to) {
                let json = ChangeJson::from(change);
                self.cx.out.data(&json, page.verified, || {
                    let value =
                        change.value.as_ref().map(|value| format!(" {}", self.readable(value)));
                    let key = self.readable(&change.key);
                    format!("{} {} {key}{}", change.revision, json.kind, value.unwrap_or_default())
                })?;
            }
            if page.through >= to {
                break;
            }
        }
        Ok(())
    }

    /// Gives the answer that the operation's own command would have given.
    pub async fn outcome(&self, id: TxId) -> Result<()> {
        let receipt = receipt_of(&self.client, id).await?;
        let block = self.client.block(BlockRef::Height(receipt.height)).await?;
        let transaction = block.transactions.iter().find(|transaction| transaction.id == id);
        let Some(Ok(request)) = transaction.and_then(|tx| Request::from_transaction(&tx.data))
        else {
            let message =
                format!("{id} is no operation of the key-value store; try `suprabft outcome`");
            bail!(Kind::NotFound.because(message));
        };
        self.show(request, self.client.outcomes(&[receipt]).await?.remove(0), source_of(&receipt))
    }

    fn show(&self, request: Request, outcome: Outcome, source: Source) -> Result<()> {
        let verified = source.verified;
        let answer = match Conclusion::of(request, outcome, source).map_err(Error::Refused)? {
            Conclusion::Key(command, result) => return self.show_key(&command, &result, verified),
            Conclusion::Txn(answer) => answer,
        };
        let result = TxnResult::new(&answer, source);
        if !answer.ok {
            self.cx.out.text_only(|| self.entries(&answer));
            let message = "a condition does not hold, so only `else` was done";
            bail!(Kind::CompareFailed.because(message).with_answer(result, verified));
        }
        self.cx.out.data(&result, verified, || {
            format!("ok, at revision {}\n{}", answer.revision, self.entries(&answer))
        })
    }

    fn show_key(&self, command: &Command, result: &KeyResult, verified: bool) -> Result<()> {
        let key = self.readable(command.key());
        if let (Command::Get(_), Some(value), false) = (command, &result.value.bytes, self.hex) {
            return self.cx.out.data(result, verified, || whole_value(value));
        }
        let value = result.value.bytes.as_ref().map(|value| self.readable(value));
        let text = match (command, result.ok, value) {
            (Command::Get(_), _, Some(value)) => value,
            (Command::Get(_), _, None) => {
                let message = format!("the key {key} has no value");
                bail!(Kind::NotFound.because(message).with_answer(result, verified));
            }
            (Command::Delete(_), _, Some(value)) => format!("deleted {value}"),
            (Command::Delete(_), _, None) => "it had no value".into(),
            (_, true, _) => "ok".into(),
            (_, false, found) => {
                let has = found.map_or("no value".into(), |value| format!("the value {value}"));
                let message =
                    format!("the compare failed: the key {key} has {has}, and was left alone");
                bail!(Kind::CompareFailed.because(message).with_answer(result, verified));
            }
        };
        self.cx.out.data(result, verified, || text)
    }

    fn entries(&self, answer: &Answer) -> String {
        let row = |entry: &Entry| {
            [self.readable(&entry.key), entry.revision.to_string(), self.readable(&entry.value)]
        };
        let rows = Vec::from_iter(answer.results.iter().flat_map(|page| &page.entries).map(row));
        if rows.is_empty() { "no keys".into() } else { table(["key", "revision", "value"], rows) }
    }
}

fn parse_txn(text: &str) -> Result<TxnJson, String> {
    if text.len() > MAX_TXN_TEXT_BYTES {
        return Err("it is larger than 8 MiB, which no transaction needs".into());
    }
    serde_json::from_str(text).map_err(|why| {
        let line = text.lines().nth(why.line().saturating_sub(1)).unwrap_or_default();
        let rest = line.get(why.column().saturating_sub(1)..).unwrap_or_default();
        if rest.starts_with('\u{a0}') {
            return format!("{why}; that is a no-break space (U+00A0), so type a plain space");
        }
        why.to_string()
    })
}
