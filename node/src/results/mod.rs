//! Certified results: what this replica has made of each block, the validators' certificates for that,
//! and the proofs that come from both.

mod certification;
mod executed;
mod log;

pub use certification::{Certification, Certified, ResultNetwork};
pub use executed::{Executed, change_list};
pub use log::ResultLog;
