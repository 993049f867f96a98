//! Pactus: its signing rules explored in full, its timing, and what a recovery keeps.

mod model;
mod recovery;
mod stage;
mod timing;
