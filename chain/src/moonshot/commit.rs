//! The commit rule.

use crate::Header;

impl Header {
    /// R10: whether a QC for this block commits `parent`. The parent is certified too, or no
    /// honest replica would have prepared its child.
    pub fn commits(&self, parent: &Header) -> bool {
        self.parent == parent.digest()
            && self.epoch == parent.epoch
            && self.round == parent.round.next()
    }
}
