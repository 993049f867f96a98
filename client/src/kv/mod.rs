//! The built-in key-value store.
//!
//! Every operation, reads included, is a transaction, and so all are linearizable. Each call is a
//! new operation; the client's own retries are not. So after [`Error::TimedOut`], which names the
//! transaction, look that up before calling again.

mod watch;

use bytes::Bytes;
use futures::Stream;
use suprabft_kv::{Command, Request, answer};

use crate::{Client, Error};
pub use suprabft_kv::{
    Answer, Change, Changes, Condition, Entry, MAX_KEY_BYTES, MAX_PAGE_ENTRIES, MAX_VALUE_BYTES,
    Operation, Page, Txn,
};

/// The result of [`Kv::compare_and_swap`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Swap {
    Done,
    /// The key had this value instead, and was left alone.
    Found(Option<Bytes>),
}

/// The key-value store of a chain that runs the default application.
#[derive(Clone)]
pub struct Kv(Client);

impl Client {
    pub fn kv(&self) -> Kv {
        Kv(self.clone())
    }
}

/// The entry that the one operation of an answer has found, if any.
fn found(answer: Answer) -> Option<Entry> {
    answer.results.into_iter().flat_map(|page| page.entries).next()
}

fn value(answer: Answer) -> Option<Bytes> {
    found(answer).map(|entry| entry.value)
}

impl Kv {
    pub async fn put(&self, key: impl Into<Bytes>, value: impl Into<Bytes>) -> Result<(), Error> {
        self.run(Command::Put(key.into(), value.into())).await.map(drop)
    }

    pub async fn get(&self, key: impl Into<Bytes>) -> Result<Option<Bytes>, Error> {
        self.run(Command::Get(key.into())).await.map(value)
    }

    /// Reads from one replica, without a transaction. The value may be stale and is not verified.
    pub async fn get_local(&self, key: impl Into<Bytes>) -> Result<Option<Bytes>, Error> {
        let request = Request::Single(Command::Get(key.into()), None);
        request.check().map_err(Error::Refused)?;
        answer(self.0.query(request.to_query()).await?).map(value).map_err(Error::Refused)
    }

    /// Returns the value that the key had.
    pub async fn delete(&self, key: impl Into<Bytes>) -> Result<Option<Bytes>, Error> {
        self.run(Command::Delete(key.into())).await.map(value)
    }

    /// Sets the key to `new` if it has the value `old`, where `None` means that it has none.
    pub async fn compare_and_swap(
        &self,
        key: impl Into<Bytes>,
        old: Option<Bytes>,
        new: impl Into<Bytes>,
    ) -> Result<Swap, Error> {
        let answer = self.run(Command::Swap(key.into(), old, new.into())).await?;
        Ok(if answer.ok { Swap::Done } else { Swap::Found(value(answer)) })
    }

    /// Tests the conditions, and then does all of one branch, with nothing in between.
    pub async fn transact(&self, txn: Txn) -> Result<Answer, Error> {
        self.send(Request::Txn(txn)).await
    }

    /// As [`Self::get`], with the revision and the expiry.
    pub async fn entry(&self, key: impl Into<Bytes>) -> Result<Option<Entry>, Error> {
        self.run(Command::Get(key.into())).await.map(found)
    }

    /// Up to `limit` of the keys that begin with `prefix`, in order. For the next page, give the
    /// last of them as `after`.
    pub async fn list(
        &self,
        prefix: impl Into<Bytes>,
        after: Option<Bytes>,
        limit: u32,
    ) -> Result<Page, Error> {
        let mut answer =
            self.transact(Txn::new().then(Operation::list(prefix, after, limit))).await?;
        Ok(answer.results.pop().unwrap_or_default())
    }

    /// Every change to the keys that begin with `prefix`, in the blocks from height `from` on, in
    /// order and each once. There is an item for each block, with a proof that it leaves nothing out.
    pub fn watch(
        &self,
        prefix: Bytes,
        from: u64,
    ) -> impl Stream<Item = Result<Changes, Error>> + Send + use<> {
        watch::follow(self.0.clone(), prefix, from)
    }

    async fn run(&self, command: Command) -> Result<Answer, Error> {
        self.send(Request::Single(command, None)).await
    }

    async fn send(&self, request: Request) -> Result<Answer, Error> {
        request.check().map_err(Error::Refused)?;
        let (_receipt, outcome) = self.0.execute(request.to_transaction()).await?;
        answer(outcome).map_err(Error::Refused)
    }
}
