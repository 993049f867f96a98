//! The commands on one key.

use bytes::Bytes;
use suprabft_crypto::enum_codec;

pub const MAX_KEY_BYTES: usize = 1 << 10;
pub const MAX_VALUE_BYTES: usize = 64 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    Put(Bytes, Bytes),
    Get(Bytes),
    Delete(Bytes),
    /// The key, the value that it must have, and its new value.
    Swap(Bytes, Option<Bytes>, Bytes),
}
enum_codec!(Command { 0 => Put(k, v), 1 => Get(k), 2 => Delete(k), 3 => Swap(k, old, new) });

impl Command {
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
