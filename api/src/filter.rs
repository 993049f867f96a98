//! Which transactions a subscription wants.

use bytes::Bytes;
use suprabft_kv::Request;
use suprabft_proto::subscribe_request as proto;

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Filter {
    /// The transactions that begin so.
    Prefix(Bytes),
    /// The requests to the key-value store that name a key which begins so, even to read it.
    KeyPrefix(Bytes),
}

impl Filter {
    pub fn matches(&self, transaction: &Bytes) -> bool {
        match self {
            Self::Prefix(prefix) => transaction.starts_with(prefix),
            Self::KeyPrefix(prefix) => match Request::from_transaction(transaction) {
                Some(Ok(request)) => request.keys().iter().any(|key| key.starts_with(prefix)),
                Some(Err(_)) | None => false,
            },
        }
    }
}

impl From<Filter> for proto::Filter {
    fn from(filter: Filter) -> Self {
        match filter {
            Filter::Prefix(prefix) => Self::Prefix(prefix),
            Filter::KeyPrefix(prefix) => Self::KeyPrefix(prefix),
        }
    }
}

impl From<proto::Filter> for Filter {
    fn from(filter: proto::Filter) -> Self {
        match filter {
            proto::Filter::Prefix(prefix) => Self::Prefix(prefix),
            proto::Filter::KeyPrefix(prefix) => Self::KeyPrefix(prefix),
        }
    }
}
