//! Who trusts whom: the trust file, the graph that it describes, and whether that is sound.

mod checked;
mod family;
mod file;
mod formula;
mod graph;
mod report;
mod soundness;

pub use checked::Trust;
pub use file::Values;
pub use report::{Agreement, Case, LearnerReport, Report};
