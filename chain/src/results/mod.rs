//! What executing a block has done, as validators certify it and as one replica proves it.
//!
//! A [`ResultHeader`] has the roots of three Merkle lists: the block's deliveries, its outcomes and
//! its changes. It also has the root of all earlier headers, so one [`ResultCertificate`] proves them
//! too. `docs/proofs.md` has the encodings.

mod changes;
mod header;
mod list;
mod peaks;
mod proof;
mod runs;

pub use changes::{ChangeLeaf, ChangesPart};
pub use header::{MAX_STATE_ROOT_BYTES, ResultCertificate, ResultHeader};
pub use list::{Excerpt, MerkleList};
pub use peaks::{HistoryRoot, Peaks, history_path};
pub use proof::{CertifiedResult, ResultProof};
pub use runs::{DeliveryRun, OutcomeRun};
