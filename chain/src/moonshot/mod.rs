//! What Moonshot's votes leave behind, and anyone can check: certificates, the commit rule and
//! evidence. The rules that cast those votes are in `suprabft-consensus`.

mod commit;
mod evidence;
mod qc;

pub use evidence::{Evidence, Exhibit};
pub use qc::Qc;
