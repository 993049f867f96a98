//! Keeping a second user out of a database, in this process or in another.
//!
//! RocksDB's own lock belongs to the whole process, which loses it by closing any descriptor of the
//! file `LOCK`. So the database's folder is locked first, with a lock that belongs to one descriptor.

use std::{
    fs::{File, TryLockError},
    io,
    path::Path,
};

use rustix::fs::{FlockOperation, fcntl_lock};

pub struct FolderLock(File);

impl FolderLock {
    /// `None` if the database is in use.
    pub fn take(database: &Path) -> io::Result<Option<Self>> {
        let folder = File::open(database)?;
        match folder.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(error)) => return Err(error),
        }
        let lock = Self(folder);
        // Another program, such as one of RocksDB's tools, takes only RocksDB's lock.
        Ok((!is_locked_by_rocksdb(database)).then_some(lock))
    }
}

impl Drop for FolderLock {
    /// Closing is not enough while a child process that is being started has a copy of the descriptor.
    fn drop(&mut self) {
        _ = self.0.unlock();
    }
}

/// Whether another process holds RocksDB's lock. This would release the lock if this process held it.
pub fn is_locked_by_rocksdb(database: &Path) -> bool {
    let is_held = |file| fcntl_lock(file, FlockOperation::NonBlockingLockShared).is_err();
    File::open(database.join("LOCK")).is_ok_and(is_held)
}
