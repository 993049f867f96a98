//! The client of a suprabft chain. It fails over between replicas, retries safely and, given the
//! genesis file, believes no receipt or block without its proof.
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

mod authority;
mod blocks;
mod client;
mod error;
mod failover;
pub mod kv;
mod outcomes;
mod proof;
mod replica;
mod resolver;
mod status;
mod stream;
mod trust;

pub use blocks::{Block, BlockRef, Transaction};
pub use bytes::Bytes;
pub use client::{Builder, Client, Receipt, TransactionStatus};
pub use error::{Error, Lie};
pub use outcomes::Outcome;
#[doc(hidden)]
pub use outcomes::outcomes_statement;
pub use proof::{Genesis, Proof, Proven};
#[doc(hidden)]
pub use resolver::Resolver;
pub use status::{Evidence, Peer, PendingChange, Status, Validator};
pub use stream::{Answer, Verdict, Wait};
pub use suprabft_chain::{BlockDigest, TxId};
pub use suprabft_crypto::PublicKey;
