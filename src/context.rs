//! The flags that all commands have.

use std::path::PathBuf;

use anyhow::Result;
use suprabft_testbed::Cluster;

use crate::{failure::Kind, output::Output};

pub const DEFAULT_DIR: &str = ".suprabft";

/// What every command is given.
pub struct Context {
    pub dir: PathBuf,
    pub out: Output,
}

impl Context {
    /// The local cluster.
    pub fn cluster(&self) -> Result<Cluster> {
        Cluster::open(&self.dir).map_err(|why| Kind::Setup.because(format!("{why:#}")).into())
    }
}
