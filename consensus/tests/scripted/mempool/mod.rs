//! The mempool, without an engine.

mod alone;
mod catching_up;
mod sharing;
mod suspecting;
mod sync;
