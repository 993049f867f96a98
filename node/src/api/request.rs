//! Reading the fields of a request, with errors that say what is wrong.

use std::sync::Arc;

use bytes::Bytes;
use suprabft_chain::{MAX_BATCH_TRANSACTIONS, MAX_TRANSACTION_BYTES, TxId};
use tonic::{Request, Status};

use crate::{fairness::ClientCall, setup::guard::Access};

pub const JSON_PATHS: &str = "/v1/";

/// The port has put the token's access among the extensions.
pub fn require_writer<T>(request: &Request<T>) -> Result<(), Status> {
    if request.extensions().get() == Some(&Access::Full) {
        return Ok(());
    }
    Err(Status::permission_denied(
        "this token is read-only, and so can submit nothing; read the store locally, as --local does",
    ))
}

pub fn call_of<T>(request: &Request<T>) -> Arc<ClientCall> {
    request.extensions().get().cloned().expect("the budget's layer has put it there")
}

pub fn digest<T: for<'a> TryFrom<&'a [u8]>>(what: &str, bytes: &[u8]) -> Result<T, Status> {
    let wrong = || format!("{what} has 32 bytes, not {}", bytes.len());
    bytes.try_into().map_err(|_| Status::invalid_argument(wrong()))
}

pub fn transaction_id(bytes: &[u8]) -> Result<TxId, Status> {
    digest("a transaction id", bytes)
}

pub fn transaction_ids(ids: &[Bytes]) -> Result<Vec<TxId>, Status> {
    if !(1..=MAX_BATCH_TRANSACTIONS).contains(&ids.len()) {
        return Err(Status::invalid_argument(format!("ask for 1 to {MAX_BATCH_TRANSACTIONS} ids")));
    }
    ids.iter().map(|id| transaction_id(id)).collect()
}

pub fn too_large() -> Status {
    Status::invalid_argument(format!(
        "a transaction has at most {MAX_TRANSACTION_BYTES} bytes, and a request 4 MiB"
    ))
}
