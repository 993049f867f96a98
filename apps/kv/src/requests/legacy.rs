//! Requests of the store's version 1, as blocks of version 1 hold them. No client makes them now.

use bytes::Bytes;
use suprabft_crypto::{codec::Codec, enum_codec};

use super::command::Command;

const PREFIX: &[u8] = b"suprabft/kv\0";

/// The outcome of such a request. `Found` also answers a query that is a bare key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Written,
    /// The value read, deleted, or found in place of the expected one.
    Found(Option<Bytes>),
}
enum_codec!(Reply { 0 => Written, 1 => Found(value) });

pub fn is_legacy(transaction: &[u8]) -> bool {
    transaction.starts_with(PREFIX)
}

pub(super) fn encode(command: &Command, nonce: [u8; 16]) -> Bytes {
    [PREFIX, &nonce, &command.encode()].concat().into()
}

/// The words of an error have become stored outcomes, so they must not change.
pub(super) fn decode(transaction: &Bytes) -> Result<Command, String> {
    let (_nonce, command) = <([u8; 16], Command)>::decode(transaction.slice(PREFIX.len()..))
        .map_err(|why| format!("it is no key-value command: {why}"))?;
    command.check()?;
    Ok(command)
}
