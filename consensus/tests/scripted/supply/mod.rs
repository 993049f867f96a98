//! The supply, without an engine.

mod alone;
mod catching_up;
mod doubting;
mod sharing;
mod stocking;
