//! What any engine with leaders and rounds needs: the round timer, the making of a block, and the
//! checks that a block passes before it gets a vote. Nothing here signs.

mod builder;
mod checks;
mod pacemaker;
mod timeouts;

pub use builder::Builder;
pub use checks::{is_indispensable, is_votable, too_early_by};
pub use pacemaker::Pacemaker;

/// Votes and proposals are kept for this many rounds either side of the current one.
pub const WINDOW: u64 = 16;
