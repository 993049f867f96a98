//! What Moonshot's votes leave behind: the proofs that anyone can check.

mod commit;
mod evidence;
mod qc;

pub use commit::*;
pub use evidence::*;
pub use qc::*;
