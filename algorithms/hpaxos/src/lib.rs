//! Heterogeneous Paxos: parties that trust different acceptors decide one value for each named
//! instance, such as whether a transaction between two organisations commits.
//!
//! A [`Trust`] file says what each learner assumes. Each acceptor runs a [`Server`], a party uses a
//! [`Client`], and anyone who has the trust file can check a [`Decision`].
//!
//! ```no_run
//! # use std::{path::Path, sync::Arc, time::Duration};
//! # use suprabft_hpaxos::{Client, Consent, Error, Outcome, Proposal, SecretKey, Trust};
//! # async fn commit(key: SecretKey, theirs: Consent) -> Result<(), Error> {
//! let trust = Arc::new(Trust::read(Path::new("trust.toml"))?);
//! let client = Client::new(trust, key, Duration::from_secs(30))?;
//! let decision = client.propose("order-7", &Proposal::Commit(vec![theirs]), "blue").await?;
//! if decision.outcome == Outcome::Commit {
//!     println!("ship it, and keep this: {}", decision.to_json());
//! }
//! # Ok(())
//! # }
//! ```

#[cfg(feature = "network")]
mod client;
mod decision;
mod error;
mod ids;
#[cfg(feature = "network")]
mod link;
mod proposal;
mod rules;
mod scope;
#[cfg(feature = "network")]
mod server;
mod trust;
mod value;

#[cfg(feature = "network")]
pub use client::{AcceptorStatus, Client};
pub use decision::{Decision, Outcome};
pub use error::Error;
pub use ids::TrustDigest;
pub use proposal::{Consent, Proposal};
#[cfg(feature = "network")]
pub use server::Server;
pub use suprabft_crypto::SecretKey;
pub use trust::{Agreement, Case, LearnerReport, Report, Trust};
pub use value::MAX_DATA_BYTES;

/// For the tests, which drive the rules without a network.
#[doc(hidden)]
pub mod internal {
    #[cfg(feature = "network")]
    pub use crate::link::{Dialler, proto};
    pub use crate::{
        ids::{
            AcceptorId, Acceptors, Ballot, Id, InstanceName, LearnerId, Learners, PartyId, Stage,
            ValueDigest,
        },
        rules::{
            Acceptor, Archive, Body, Candidate, Certificate, Credentials, MAX_MESSAGE_BYTES,
            Message, Promise, Proposal, Recipient, Record, Refusal, Saved, Signed, Vote, Voter,
            check_proof, choose,
        },
        scope::{Scope, Statement},
        value::{Content, Value, Wish},
    };
}
