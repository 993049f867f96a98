//! Watching the free space, so that a replica stops taking transactions while it can still vote.

use std::{path::PathBuf, thread, time::Duration};

use tokio::sync::watch;

use super::amounts::Size;
use crate::{Error, runtime::shutdown::Shutdown};

const LOOK_INTERVAL: Duration = Duration::from_millis(200);
/// Unless it is set, the reserve is one part in so many of the disk, and at most so many bytes.
const RESERVED_PART: u64 = 10;
const LARGEST_RESERVE: u64 = 2_000_000_000;
/// The warning comes at so many times the reserve.
const WARNING_FACTOR: u64 = 2;

#[derive(Clone, Copy, Default)]
pub struct Space {
    pub free: u64,
    pub reserve: u64,
}

impl Space {
    pub fn is_low(&self) -> bool {
        self.free < self.reserve.saturating_mul(WARNING_FACTOR)
    }

    pub fn is_nearly_full(&self) -> bool {
        self.free < self.reserve
    }
}

pub struct SpaceWatch {
    /// They may be on different disks.
    pub folders: Vec<PathBuf>,
    pub reserve: watch::Receiver<Option<Size>>,
    /// Of the disk that is closest to its reserve.
    pub space: watch::Sender<Space>,
}

impl SpaceWatch {
    pub fn run(self, shutdown: &Shutdown) -> Result<(), Error> {
        while !shutdown.has_begun() {
            let reserve = *self.reserve.borrow();
            let disks = self.folders.iter().filter_map(|folder| rustix::fs::statvfs(folder).ok());
            let spaces = disks.map(|disk| {
                let usual = (disk.f_blocks * disk.f_frsize / RESERVED_PART).min(LARGEST_RESERVE);
                Space {
                    free: disk.f_bavail * disk.f_frsize,
                    reserve: reserve.map_or(usual, |Size(bytes)| bytes),
                }
            });
            let tightest = spaces.min_by_key(|it| i128::from(it.free) - i128::from(it.reserve));
            self.space.send_replace(tightest.unwrap_or_default());
            thread::park_timeout(LOOK_INTERVAL);
        }
        Ok(())
    }
}
