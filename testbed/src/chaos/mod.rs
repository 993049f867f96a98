//! Seeded faults on real processes under load, and then a verdict.

mod faults;
mod history;
mod judge;
mod linearizability;
mod report;
mod run;
mod workload;

pub use faults::Scenario;
pub use history::{Answer, Fault, History, Link, Operation, Sample, Submission};
pub use judge::{Verdict, judge};
pub use report::report;
pub use run::{Options, Run, run};
