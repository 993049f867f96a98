//! The client of a suprabft chain. It fails over between replicas, retries safely and, given the
//! genesis file, trusts no receipt or block without its proof. Without that file it trusts only
//! replicas on this machine, unless it is built with [`Builder::unverified`].
//!
//! ```no_run
//! # async fn example() -> Result<(), suprabft_client::Error> {
//! use suprabft_client::{Client, Genesis};
//!
//! let client = Client::builder(["http://127.0.0.1:7100", "http://127.0.0.1:7103"])
//!     .genesis(Genesis::read(".suprabft/genesis.toml")?)
//!     .build()?;
//! let receipt = client.submit("hello").await?;
//! println!("committed at height {}", receipt.height);
//! # Ok(())
//! # }
//! ```

mod calls;
mod client;
mod connection;
mod error;
mod evidence;
mod genesis;
pub mod kv;
mod proof;
mod receipt;
mod trust;

pub use bytes::Bytes;
pub use client::{Builder, Client};
pub use error::{Error, Lie};
pub use evidence::Evidence;
pub use genesis::Genesis;
pub use proof::{Proof, Proven};
pub use receipt::{Answer, Receipt, TransactionStatus, Verdict, Wait};
pub use suprabft_api::{
    BlockRef, Filter, Peer, PendingChange, Slow, SnapshotProgress, Status, Validator,
};
pub use suprabft_application::{Block, Outcome, Transaction};
pub use suprabft_chain::{BlockDigest, TxId};
pub use suprabft_crypto::PublicKey;
