//! The client port: the `Chain` service in gRPC, with health and reflection, and as JSON.

mod blocks;
mod budget;
mod change;
mod deadline;
mod gate;
mod grpc;
mod health;
mod json;
mod lineage;
mod meter;
mod outcomes;
mod port;
mod proof;
mod receipts;
mod request;
mod service;
mod slices;
mod streams;
mod submit;
mod submit_stream;
mod watches;

pub use change::CommitteeChanges;
pub use health::Health;
pub use port::{Options, serve};
pub use service::Service;
pub use streams::StreamLimits;
pub use submit::Submitter;
pub use watches::Watches;
