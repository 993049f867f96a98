//! A page of a watch.

use suprabft_application::Change;

/// The next changes of a watch. Those of one revision are never split.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes {
    /// The watch has now shown all up to this height.
    pub through: u64,
    pub changes: Vec<Change>,
    /// Whether a certificate proves them, and that none is left out. Blocks of version 1 have none.
    pub verified: bool,
}
