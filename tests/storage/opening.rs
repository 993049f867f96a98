//! What opening a database relies on in RocksDB, and how its failures are told apart.

use std::{fs, path::Path};

use rocksdb::WriteBatch;
use suprabft_chain::{Durability, GenesisDigest};
use suprabft_storage::{Database, Error, LogDamage, Result};

use crate::support::scratch;

fn open(path: &Path) -> Result<Database> {
    Database::open(path, &Database::options(1 << 20, 1 << 20), GenesisDigest([1; 32]))
}

/// After a failed sync, the log may have records that only the page cache holds.
#[test]
fn an_opening_no_longer_depends_on_the_log_that_it_has_replayed() {
    let folder = scratch();
    let (path, copy) = (folder.path().join("database"), folder.path().join("copy"));
    let mut batch = WriteBatch::default();
    batch.put("vote", "cast");
    open(&path).unwrap().write(batch, Durability::Buffered).unwrap();

    let _reopened = open(&path).unwrap();
    fs::create_dir(&copy).unwrap();
    for file in fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()) {
        let name = file.file_name().unwrap().to_str().unwrap();
        if name == "CURRENT" || name.ends_with(".sst") || name.starts_with("MANIFEST") {
            // An obsolete manifest may be deleted meanwhile.
            _ = fs::copy(&file, copy.join(name));
        }
    }
    assert_eq!(open(&copy).unwrap().get_bytes(b"vote").unwrap().unwrap(), b"cast");
}

#[test]
fn the_words_in_a_path_do_not_change_what_an_error_is_taken_for() {
    let folder = scratch();
    for name in ["plain", "No such file or directory", "Permission denied", "While lock file"] {
        let path = folder.path().join(name);
        let database = open(&path).unwrap();
        assert!(matches!(open(&path), Err(Error::Locked(_))), "{name}");
        drop(database);

        fs::write(path.join("CURRENT"), "MANIFEST-999999\n").unwrap();
        assert!(matches!(open(&path), Err(Error::Damaged { .. })), "{name}");

        fs::remove_file(path.join("LOCK")).unwrap();
        fs::create_dir(path.join("LOCK")).unwrap();
        assert!(matches!(open(&path), Err(Error::Io { .. })), "{name}");
    }
}

/// As when a program starts two replicas on one home.
#[test]
fn the_log_of_a_database_that_this_process_has_open_is_not_offered_for_cutting() {
    let folder = scratch();
    let database = open(folder.path()).unwrap();
    fs::write(folder.path().join("999999.log"), [0xff; 64]).unwrap();
    assert!(LogDamage::find(folder.path()).unwrap().is_none());
    drop(database);
    assert!(LogDamage::find(folder.path()).unwrap().is_some());
}
