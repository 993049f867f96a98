//! Seeded faults on real processes under load, and then a verdict.

mod faults;
mod gray_failure;
mod history;
mod judge;
mod linearizability;
mod reading;
mod report;
mod requests;
mod run;
mod stranding;
mod workload;

pub use faults::Scenario;
pub use history::{
    Answer, Comparison, Fault, History, Link, Operation, Sample, Service, Submission,
};
pub use judge::{Verdict, judge};
pub use reading::read_retained;
pub use report::report;
pub use run::{Options, Run, run};
