//! What any part may run on: threads, clocks and signals, and the way that the replica stops.

pub mod blocking;
pub mod clock;
pub mod height;
pub mod parts;
pub mod shutdown;
pub mod signals;
