//! The flags that all commands have.

use crate::output::Output;

/// What every command is given.
pub struct Context {
    pub dir: std::path::PathBuf,
    pub out: Output,
}
