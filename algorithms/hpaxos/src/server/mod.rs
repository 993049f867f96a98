//! An acceptor as a process: its port and links feed one thread, which runs the rules, syncs, and
//! only then sends.

mod driver;
mod outbound;
mod port;
mod queue;
mod service;
mod start;
mod store;

pub use start::Server;
