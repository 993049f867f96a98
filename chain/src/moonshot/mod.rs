//! What Moonshot's votes leave behind, and anyone can check: certificates, commit proofs and
//! evidence. The rules that cast those votes are in `suprabft-consensus`.

mod commit;
mod evidence;
mod qc;

pub use commit::CommitProof;
pub use evidence::{Act, Evidence, Exhibit};
pub use qc::Qc;
