//! Pactus: its signing rules explored in full, and its timing.

mod model;
mod stage;
mod timing;
