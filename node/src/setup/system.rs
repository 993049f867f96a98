//! What a replica needs of its whole process: logging, open files, threads and the allocator.

use std::thread;

use parking_lot::RwLock;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use suprabft_storage::MAX_OPEN_FILES;

use crate::{
    Error,
    error::no_threads,
    setup::{config::Config, log},
};

/// Opening the databases starts this many at once.
const ROCKSDB_THREADS: usize = 24;
const DATABASES: u64 = 4;
/// Two lanes, in each direction.
const SOCKETS_PER_PEER: u64 = 4;
/// For handshakes, the HTTP port and the small files.
const SPARE_FILES: u64 = 320;

/// Call before any thread is started.
pub fn prepare(config: &Config) -> Result<(), Error> {
    tune_malloc();
    if !config.sha_instructions {
        suprabft_crypto::mask_sha_instructions();
    }
    log::start(&config.log, config.log_format)?;
    for name in Config::variables()?.ignored {
        tracing::warn!("ignoring the variable {name:?}, which is no setting");
    }
    raise_file_limit(config)
}

#[cfg(target_env = "gnu")]
#[allow(unsafe_code)]
fn tune_malloc() {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let settings = [
        // Batches are allocated on one thread and freed on another. With an arena for each thread, a
        // busy replica's memory creeps up to more than twice what it needs.
        (libc::M_ARENA_MAX, if cores > 4 { 2 } else { 1 }),
        // Buffers of megabytes come and go many times a second. Each that the kernel got back would
        // have to be faulted in again.
        (libc::M_MMAP_THRESHOLD, 24 << 20),
        (libc::M_TRIM_THRESHOLD, 64 << 20),
    ];
    for (setting, value) in settings {
        // SAFETY: it takes two integers, and glibc changes the setting under its own lock.
        unsafe { libc::mallopt(setting, value) };
    }
}

#[cfg(not(target_env = "gnu"))]
fn tune_malloc() {}

/// Running out of files later would stop the replica at its busiest.
fn raise_file_limit(config: &Config) -> Result<(), Error> {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    // As many again may be open that have made no authorised call.
    let clients = 2 * u64::from(config.max_client_connections);
    let sockets = clients + SOCKETS_PER_PEER * config.peers.len() as u64;
    let needed = DATABASES * MAX_OPEN_FILES as u64 + sockets + SPARE_FILES;
    if let Some(allowed) = maximum
        && allowed < needed
    {
        return Err(Error::Setup(format!(
            "this process may open {allowed} files and needs {needed}; raise `ulimit -n`"
        )));
    }
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    Ok(())
}

/// RocksDB aborts the process when it cannot start a thread, so this tries first.
pub fn check_threads() -> Result<(), Error> {
    let gate = RwLock::new(());
    thread::scope(|scope| {
        let _closed = gate.write();
        for _ in 0..ROCKSDB_THREADS {
            thread::Builder::new().spawn_scoped(scope, || drop(gate.read())).map_err(no_threads)?;
        }
        Ok(())
    })
}
