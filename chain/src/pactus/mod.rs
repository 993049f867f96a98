//! What Pactus's votes leave behind, and anyone can check: certificates and evidence. The rules that
//! cast those votes are in `suprabft-consensus`.

mod certificate;
mod evidence;

pub use certificate::{BlockCertificate, Support};
pub use evidence::{Evidence, Exhibit};
