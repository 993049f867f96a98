//! The built-in key-value store.
//!
//! Every operation, reads included, is a transaction, and so all are linearizable. Each call is a
//! new operation; the client's own retries are not. So after [`Error::TimedOut`], which names the
//! transaction, look that up before calling again.

mod watch;

use bytes::Bytes;
use futures::Stream;

pub use crate::requests::{
    Answer, Change, Changes, Condition, Entry, MAX_KEY_BYTES, MAX_PAGE_ENTRIES, MAX_VALUE_BYTES,
    Operation, Page, Txn,
};
#[doc(hidden)]
pub use crate::requests::{
    Command, NEEDS_SECOND_KV, Reply, Request, answer, changes_digest, json, reply,
};
use crate::{Client, Error};

/// The result of [`Kv::compare_and_swap`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Swap {
    Done,
    /// The key had this value instead, and was left alone.
    Found(Option<Bytes>),
}

/// The key-value store of a chain that runs the default application. [`Self::transact`],
/// [`Self::entry`], [`Self::list`] and [`Self::watch`] need its version 2.
#[derive(Clone)]
pub struct Kv(Client);

impl Client {
    pub fn kv(&self) -> Kv {
        Kv(self.clone())
    }
}

fn value(reply: Reply) -> Option<Bytes> {
    match reply {
        Reply::Found(value) => value,
        Reply::Written => None,
    }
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
        let key = key.into();
        Command::Get(key.clone()).check().map_err(Error::Refused)?;
        reply(self.0.query(key).await?).map(value)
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
        Ok(match self.run(Command::Swap(key.into(), old, new.into())).await? {
            Reply::Written => Swap::Done,
            Reply::Found(value) => Swap::Found(value),
        })
    }

    /// Tests the conditions, and then does all of one branch, with nothing in between.
    pub async fn transact(&self, txn: Txn) -> Result<Answer, Error> {
        let request = Request::Txn(txn);
        request.check().map_err(Error::Refused)?;
        let (_receipt, outcome) = self.0.execute(request.to_transaction()).await?;
        answer(outcome)
    }

    /// As [`Self::get`], with the revision and the expiry.
    pub async fn entry(&self, key: impl Into<Bytes>) -> Result<Option<Entry>, Error> {
        let answer = self.transact(Txn::new().then(Operation::get(key))).await?;
        Ok(answer.results.into_iter().flat_map(|page| page.entries).next())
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
    /// order and each once. Validators with a third of the weight have signed each item. One without
    /// changes says only how far the watch has got.
    pub fn watch(
        &self,
        prefix: Bytes,
        from: u64,
    ) -> impl Stream<Item = Result<Changes, Error>> + Send + use<> {
        watch::follow(self.0.clone(), prefix, from)
    }

    /// Whether the store is of version 2, by the latest epoch that is known.
    #[doc(hidden)]
    pub async fn has_revisions(&self) -> bool {
        let Some(trust) = &self.0.trust else { return false };
        trust.survey().await;
        trust.latest().epoch().parameters.has_second_kv()
    }

    async fn run(&self, command: Command) -> Result<Reply, Error> {
        command.check().map_err(Error::Refused)?;
        let (_receipt, outcome) = self.0.execute(command.to_transaction()).await?;
        reply(outcome)
    }
}
