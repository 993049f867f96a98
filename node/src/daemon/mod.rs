//! Builds each part of a replica, and hands it what it uses. No part imports this folder.

mod history;
mod launch;
mod ports;
mod stages;
mod start;

pub use launch::Launch;
pub use start::start;
