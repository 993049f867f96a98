//! The built-in key-value store.
//!
//! Every operation, reads included, is a transaction, and so all are linearizable. Each call is a
//! new operation; the client's own retries are not. So after [`Error::TimedOut`], which names the
//! transaction, look that up before calling again.

use bytes::Bytes;
use suprabft_crypto::{codec::Codec, enum_codec};

use crate::{Client, Error, Outcome};

pub const MAX_KEY_BYTES: usize = 1 << 10;
pub const MAX_VALUE_BYTES: usize = 64 << 10;
/// A transaction that starts otherwise is not for the store.
const PREFIX: &[u8] = b"suprabft/kv\0";
/// The most that a command's transaction has besides its key and values.
const FRAMING_BYTES: usize = PREFIX.len() + 30;

#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    Put(Bytes, Bytes),
    Get(Bytes),
    Delete(Bytes),
    /// The key, the value that it must have, and its new value.
    Swap(Bytes, Option<Bytes>, Bytes),
}
enum_codec!(Command { 0 => Put(k, v), 1 => Get(k), 2 => Delete(k), 3 => Swap(k, old, new) });

#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Written,
    /// The value read, deleted, or found in place of the expected one.
    Found(Option<Bytes>),
}
enum_codec!(Reply { 0 => Written, 1 => Found(value) });

impl Command {
    /// A random number sets the transaction apart from every other with the same command.
    pub fn to_transaction(&self) -> Bytes {
        let mut nonce = [0; 16];
        getrandom::fill(&mut nonce).expect("the operating system provides randomness");
        self.with_nonce(nonce)
    }

    pub fn with_nonce(&self, nonce: [u8; 16]) -> Bytes {
        let (key, values) = self.parts();
        let values: usize = values.into_iter().flatten().map(Bytes::len).sum();
        let mut layout = Vec::with_capacity(FRAMING_BYTES + key.len() + values);
        layout.extend_from_slice(PREFIX);
        nonce.put(&mut layout);
        self.put(&mut layout);
        layout.into()
    }

    /// `None` if the transaction is not for the store.
    pub fn from_transaction(data: &Bytes) -> Option<Result<Self, String>> {
        if !data.starts_with(PREFIX) {
            return None;
        }
        Some(Self::after_prefix(data.slice(PREFIX.len()..)))
    }

    fn after_prefix(layout: Bytes) -> Result<Self, String> {
        let (_nonce, command) = <([u8; 16], Self)>::decode(layout)
            .map_err(|why| format!("it is no key-value command: {why}"))?;
        command.check()?;
        Ok(command)
    }

    /// The key, and the values.
    fn parts(&self) -> (&Bytes, [Option<&Bytes>; 2]) {
        match self {
            Self::Get(key) | Self::Delete(key) => (key, [None, None]),
            Self::Put(key, value) => (key, [Some(value), None]),
            Self::Swap(key, old, new) => (key, [Some(new), old.as_ref()]),
        }
    }

    pub fn check(&self) -> Result<(), String> {
        let (key, values) = self.parts();
        if !(1..=MAX_KEY_BYTES).contains(&key.len()) {
            return Err(format!("a key has 1 to {MAX_KEY_BYTES} bytes, not {}", key.len()));
        }
        for length in values.into_iter().flatten().map(Bytes::len) {
            if length > MAX_VALUE_BYTES {
                return Err(format!("a value has at most {MAX_VALUE_BYTES} bytes, not {length}"));
            }
        }
        Ok(())
    }
}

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

#[doc(hidden)]
pub fn reply(outcome: Outcome) -> Result<Reply, Error> {
    let foreign = |_| Error::Refused("this chain does not run the key-value store".into());
    Reply::decode(outcome.map_err(Error::Refused)?).map_err(foreign)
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

    async fn run(&self, command: Command) -> Result<Reply, Error> {
        command.check().map_err(Error::Refused)?;
        let (_receipt, outcome) = self.0.execute(command.to_transaction()).await?;
        reply(outcome)
    }
}
