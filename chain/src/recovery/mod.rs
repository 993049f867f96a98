//! Going on after the loss of a quorum: what one replica's data can offer to a new genesis, and what
//! becomes of that data when it adopts one. The daemon and the simulator both carry these out.

mod adoption;
mod salvage;

pub use adoption::Adoption;
pub use salvage::{Certified, Salvage};
