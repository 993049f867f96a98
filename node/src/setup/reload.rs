//! Rereading the files that an operator changes or renews, when they change and on SIGHUP.
//!
//! It has a thread of its own, since those files may be on a mount that hangs. Each part is taken
//! or kept as it was on its own, so a bad certificate does not hold up a new list of tokens.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{Arc, atomic::Ordering::Relaxed, mpsc::Receiver},
    thread,
    time::Duration,
};

use suprabft_crypto::Signer;
use suprabft_files::{printable, read_genesis, read_key, read_text};
use tokio::time::Instant;

use crate::{
    Error,
    api::Guard,
    peers,
    setup::{
        config::{Config, sets_nothing},
        log,
    },
    shared::Shared,
};

/// A change is taken once it has lasted from one look to the next, so that an editor can finish.
const LOOK_INTERVAL: Duration = Duration::from_millis(250);

/// A file's inode, length and time of last change; `None` if it is missing.
type Version = Option<(u64, u64, i64, i64)>;

fn version_of(path: &Path) -> Version {
    let file = path.metadata().ok()?;
    Some((file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}

/// A secret may be handed over through a pipe, which can be read only once.
fn is_pipe(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| !file.is_file() && !file.is_dir())
}

pub struct Reloader {
    shared: Arc<Shared>,
    guard: Arc<Guard>,
    flags: Vec<(String, String)>,
    /// The last settings that could be read, and whether the file gave any of them.
    config: Config,
    file_had_settings: bool,
}

impl Reloader {
    pub fn new(shared: Arc<Shared>, guard: Arc<Guard>, flags: Vec<(String, String)>) -> Self {
        let path = shared.home.config();
        let is_blank = path.is_file() && read_text(&path).is_ok_and(|text| sets_nothing(&text));
        Self { config: shared.config.clone(), file_had_settings: !is_blank, shared, guard, flags }
    }

    /// Runs until the replica stops. `asked` has a message for each SIGHUP.
    pub fn run(mut self, asked: &Receiver<()>) -> Result<(), Error> {
        let mut taken = self.versions();
        let mut last_seen = taken.clone();
        // A file may have changed while the replica was starting.
        self.reload();
        loop {
            thread::park_timeout(LOOK_INTERVAL);
            if self.shared.stop.is_cancelled() {
                return Ok(());
            }
            let seen = self.versions();
            if asked.try_recv().is_ok() || seen != taken && seen == last_seen {
                self.reload();
                let Config { peers, drain, .. } = &self.config;
                tracing::info!(peers = peers.len(), drain, "reread the config");
                taken = seen.clone();
            }
            last_seen = seen;
            *self.shared.reloader_seen.lock() = Instant::now();
        }
    }

    /// Of each file; and whether the certificate has expired, which is a change as well.
    fn versions(&self) -> (Vec<Version>, bool) {
        let (home, config) = (&self.shared.home, &self.config);
        let mut paths = vec![home.config(), home.key(), home.genesis()];
        let named = [&config.client_tls_cert, &config.client_tls_key, &config.client_tokens];
        paths.extend(named.into_iter().flatten().map(|path| home.0.join(path)));
        (paths.iter().map(|path| version_of(path)).collect(), self.guard.certificate_has_expired())
    }

    /// Whatever is not as the files say is logged, and stays in the status until it is.
    fn reload(&mut self) {
        let mut complaints = Vec::new();
        let mut keep = |what: &str, outcome: Result<(), Error>| {
            if let Err(error) = outcome {
                complaints.push(format!("kept the last good {what}, because of {error}"));
            }
        };
        let peers_before = self.config.peers.clone();
        keep("settings", self.reread_config());
        let (home, config) = (&self.shared.home, &self.config);
        keep("log filter", log::set_filter(&config.log));
        let is_piped = |path: &Option<PathBuf>| path.iter().any(|path| is_pipe(&home.0.join(path)));
        if !is_piped(&config.client_tls_cert) && !is_piped(&config.client_tls_key) {
            keep("certificate", self.guard.renew_certificate(home, config));
        }
        if !is_piped(&config.client_tokens) {
            keep("tokens", self.guard.renew_tokens(home, config));
        }
        if self.guard.certificate_has_expired() {
            complaints.push("the certificate of the client port has expired".into());
        }
        self.shared.intake.draining.store(config.drain, Relaxed);
        if config.peers != peers_before {
            peers::configure(&self.shared, config.peers.clone());
        }

        let waiting = self.shared.config.changes_that_need_a_restart(config);
        if !waiting.is_empty() {
            complaints.push(format!("these settings need a restart: {}", waiting.join(", ")));
        }
        complaints.extend(self.check_identity().err());

        let complaints: Vec<_> = complaints.iter().map(|text| printable(text.as_bytes())).collect();
        *self.shared.complaints.lock() = complaints.clone();
        for complaint in complaints {
            tracing::warn!("{complaint}");
        }
    }

    fn reread_config(&mut self) -> Result<(), Error> {
        let path = self.shared.home.config();
        if is_pipe(&path) {
            return Ok(());
        }
        let text = read_text(&path)?;
        if sets_nothing(&text) && self.file_had_settings {
            let path = path.display();
            return Err(Error::Setup(format!("{path}: it is empty, as while it is being written")));
        }
        self.config = Config::parse(&path, &text, &self.flags)?;
        self.file_had_settings = !sets_nothing(&text);
        Ok(())
    }

    /// The key and the genesis never change in a running replica, but they decide its next start.
    fn check_identity(&self) -> Result<(), String> {
        let home = &self.shared.home;
        let unusable = |error| format!("a restart would fail, because of {error}");
        let changed = |path: &Path| {
            format!("{} has changed; the old one is in use until a restart", path.display())
        };
        if !is_pipe(&home.key())
            && read_key(&home.key()).map_err(unusable)?.public() != self.shared.signer.public()
        {
            return Err(changed(&home.key()));
        }
        if !is_pipe(&home.genesis())
            && read_genesis(&home.genesis()).map_err(unusable)?
                != *self.shared.chain.store.genesis()
        {
            return Err(changed(&home.genesis()));
        }
        Ok(())
    }
}
