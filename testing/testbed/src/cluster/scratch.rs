//! A cluster for one test or one run.

use anyhow::Result;

use crate::{Cluster, Plan, ports};

/// A cluster in a temporary folder, which is stopped and deleted with this value.
pub struct Scratch {
    pub cluster: Cluster,
    folder: tempfile::TempDir,
}

impl Scratch {
    pub fn new(plan: &Plan) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("suprabft-").tempdir()?;
        let mut cluster = Cluster::create_or_open(folder.path(), plan)?;
        cluster.tied = true;
        Ok(Self { cluster, folder })
    }

    /// Leaves the folder behind, for a look at the logs.
    pub fn keep(&mut self) {
        self.folder.disable_cleanup(true);
    }
}

impl std::ops::Deref for Scratch {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // From the folder, which also knows of nodes that another command has added.
        Cluster::open(&self.dir).as_ref().unwrap_or(&self.cluster).down();
        if let Ok(first) = self.member(0) {
            ports::release(first.port);
        }
    }
}
