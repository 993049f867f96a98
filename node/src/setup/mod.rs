//! What the operator gives a replica, and looking after it: the home, its settings and credentials,
//! the record of the key's use, and the limits of the process.

pub mod amounts;
mod certificate;
pub mod config;
pub mod data_watch;
pub mod guard;
pub mod home;
pub mod log;
pub mod opening;
pub mod reload;
pub mod space;
pub mod system;
mod variables;
pub mod watermark;
