//! What a chain is: its genesis, committees, batches, blocks and epochs, the proofs that show them
//! to anyone, and the records in which a replica keeps them.
//!
//! Nothing here knows how replicas come to agree, and nothing does I/O. A value that was decoded
//! has not been verified; that takes a [`Verifier`].
//!
//! This crate is internal to suprabft. What programs may rely on is re-exported by
//! `suprabft-client` and `suprabft-node`.
#![doc(hidden)]

mod act;
mod archive;
mod ballot;
mod batch;
mod block;
mod certificate;
mod change;
mod commit;
mod committed;
mod committee;
mod delivery;
mod digests;
mod epoch;
mod evidence;
mod genesis;
mod history;
mod invalid;
mod kept;
mod limits;
pub mod moonshot;
mod numbers;
pub mod pactus;
mod parameters;
mod proof;
mod protocol;
mod record;
mod recovery;
mod replay;
mod results;
mod sending;
mod snapshot;
mod statement;
mod verifier;

pub use act::Act;
pub use archive::Archive;
pub use ballot::{Ballot, Choice};
pub use batch::{Batch, BatchHeader, HashedBatch};
pub use block::{BLOCK_VERSION, Block, EpochMark, FIRST_BLOCK_VERSION, Header, HeaderFields};
pub use certificate::{Backing, Certificate, Native, Votes};
pub use change::{EpochChange, SignedChange};
pub use commit::CommitProof;
pub use committed::Committed;
pub use committee::{Committee, CommitteeError, Validator, is_plain_name};
pub use delivery::{Delivery, Position, Remembered};
pub use digests::{BatchDigest, BlockDigest, ChangeDigest, GenesisDigest, PayloadDigest, TxId};
pub use epoch::EpochInfo;
pub use evidence::{Charge, Evidence};
pub use genesis::{Genesis, Recovery};
pub use history::History;
pub use invalid::{Invalid, ensure};
pub use kept::{Branch, Kept};
pub use limits::{
    MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, MAX_BLOCK_BATCHES, MAX_SEGMENT_BLOCKS,
    MAX_TRANSACTION_BYTES,
};
pub use moonshot::{Exhibit, Qc};
pub use numbers::{Epoch, Height, Round, Step, Timestamp, ValidatorIndex, Weight};
pub use parameters::{ParameterError, Parameters};
pub use proof::{EpochProof, Inclusion, ReceiptsProof};
pub use protocol::{Protocol, UnknownProtocol};
pub use record::{Disk, Durability, EngineState, HeldBatch, Origin, Record, Saved};
pub use recovery::{Adoption, Certified, Salvage};
pub use replay::{PastWindows, ReplayRule, UNDATED};
pub use results::{
    CertifiedResult, ChangeLeaf, ChangesPart, DeliveryRun, Excerpt, HistoryRoot,
    MAX_STATE_ROOT_BYTES, MerkleList, OutcomeRun, Peaks, ResultCertificate, ResultHeader,
    ResultProof, history_path,
};
pub use sending::Sending;
pub use snapshot::{
    Chunker, Installation, MAX_ITEM_BYTES, Manifest, Offers, Snapshot, SnapshotOffer, items_in,
};
pub use statement::{Kind, Statement};
pub use verifier::{Signatures, Verifier};
