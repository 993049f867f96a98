//! The commands on one key, which every version of the store executes.

use bytes::Bytes;
use suprabft_crypto::{codec::Codec, enum_codec};

use crate::{Error, Outcome};

pub const MAX_KEY_BYTES: usize = 1 << 10;
pub const MAX_VALUE_BYTES: usize = 64 << 10;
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
        self.with_nonce(random_nonce())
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
        check_key(key)?;
        values.into_iter().flatten().try_for_each(check_value)
    }

    pub fn key(&self) -> &Bytes {
        self.parts().0
    }
}

pub(super) fn random_nonce() -> [u8; 16] {
    let mut nonce = [0; 16];
    getrandom::fill(&mut nonce).expect("the operating system provides randomness");
    nonce
}

pub(super) fn check_key(key: &Bytes) -> Result<(), String> {
    if !(1..=MAX_KEY_BYTES).contains(&key.len()) {
        return Err(format!("a key has 1 to {MAX_KEY_BYTES} bytes, not {}", key.len()));
    }
    Ok(())
}

pub(super) fn check_value(value: &Bytes) -> Result<(), String> {
    if value.len() > MAX_VALUE_BYTES {
        return Err(format!("a value has at most {MAX_VALUE_BYTES} bytes, not {}", value.len()));
    }
    Ok(())
}

#[doc(hidden)]
pub fn reply(outcome: Outcome) -> Result<Reply, Error> {
    let foreign = |_| Error::Refused("this chain does not run the key-value store".into());
    Reply::decode(outcome.map_err(Error::Refused)?).map_err(foreign)
}
