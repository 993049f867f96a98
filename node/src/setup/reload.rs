//! Rereading the files that an operator changes or renews, when they change and on SIGHUP.
//!
//! It has a thread of its own, since those files may be on a mount that hangs. Each part is taken
//! or kept as it was on its own, so a bad certificate does not hold up a new list of tokens.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};

use suprabft_chain::GenesisDigest;
use suprabft_crypto::{PublicKey, Signer};
use suprabft_files::{printable, read_genesis, read_key, read_text};
use tokio::sync::watch;

use super::{
    amounts::{Retain, Size},
    config::{Config, Peer, sets_nothing},
    guard::Guard,
    home::Home,
    log,
};
use crate::{error::Error, runtime::shutdown::Shutdown};

/// A change is taken once it has lasted from one look to the next, so that an editor can finish.
const LOOK_INTERVAL: Duration = Duration::from_millis(250);

/// It differs once a file has changed.
#[derive(Clone, PartialEq, Eq)]
struct Version {
    inode: u64,
    length: u64,
    changed_at: (i64, i64),
}

/// `None` if the file is missing.
fn version_of(path: &Path) -> Option<Version> {
    let file = path.metadata().ok()?;
    Some(Version {
        inode: file.ino(),
        length: file.len(),
        changed_at: (file.ctime(), file.ctime_nsec()),
    })
}

#[derive(Clone, PartialEq, Eq)]
struct Look {
    versions: Vec<Option<Version>>,
    /// That is a change as well.
    certificate_has_expired: bool,
}

/// A secret may be handed over through a pipe, which can be read only once.
fn is_pipe(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| !file.is_file() && !file.is_dir())
}

/// How the reloader is doing, for the status.
#[derive(Clone)]
pub struct Report {
    /// What is wrong with the files that were last read.
    pub complaints: Vec<String>,
    /// When it last finished with the files.
    pub looked_at: Instant,
}

/// What the reloader keeps up to date for the other parts.
pub struct Live {
    pub peers: watch::Sender<Vec<Peer>>,
    pub draining: watch::Sender<bool>,
    pub retain: watch::Sender<Retain>,
    pub min_free_space: watch::Sender<Option<Size>>,
    pub report: watch::Sender<Report>,
}

impl Live {
    pub fn new(config: &Config) -> Self {
        Self {
            peers: watch::Sender::new(config.peers.clone()),
            draining: watch::Sender::new(config.drain),
            retain: watch::Sender::new(config.retain),
            min_free_space: watch::Sender::new(config.min_free_space),
            report: watch::Sender::new(Report {
                complaints: Vec::new(),
                looked_at: Instant::now(),
            }),
        }
    }
}

/// What the replica started with, and keeps until its next start.
pub struct Started {
    pub config: Config,
    /// Settings that override both the file and the environment.
    pub flags: Vec<(String, String)>,
    pub key: PublicKey,
    pub genesis: GenesisDigest,
}

pub struct Reloader {
    home: Home,
    started: Started,
    guard: Arc<Guard>,
    live: Live,
    /// The last settings that could be read, and whether the file gave any of them.
    config: Config,
    file_had_settings: bool,
}

impl Reloader {
    pub fn new(home: Home, started: Started, guard: Arc<Guard>, live: Live) -> Self {
        let path = home.config();
        let is_blank = path.is_file() && read_text(&path).is_ok_and(|text| sets_nothing(&text));
        Self {
            config: started.config.clone(),
            file_had_settings: !is_blank,
            home,
            started,
            guard,
            live,
        }
    }

    /// Runs until the replica stops. `asked` is set by each SIGHUP.
    pub fn run(mut self, asked: &AtomicBool, shutdown: &Shutdown) -> Result<(), Error> {
        let mut taken = self.look();
        let mut last_seen = taken.clone();
        // A file may have changed while the replica was starting.
        self.reload();
        loop {
            thread::park_timeout(LOOK_INTERVAL);
            if shutdown.has_begun() {
                return Ok(());
            }
            let seen = self.look();
            let has_lasting_change = seen != taken && seen == last_seen;
            if asked.swap(false, SeqCst) || has_lasting_change {
                self.reload();
                let Config { peers, drain, .. } = &self.config;
                tracing::info!(peers = peers.len(), drain, "reread the config");
                taken = seen.clone();
            }
            last_seen = seen;
            self.live.report.send_modify(|report| report.looked_at = Instant::now());
        }
    }

    fn look(&self) -> Look {
        let Self { home, config, .. } = self;
        let mut paths = vec![home.config(), home.key(), home.genesis()];
        let named = [&config.client_tls_cert, &config.client_tls_key, &config.client_tokens];
        paths.extend(named.into_iter().flatten().map(|path| home.0.join(path)));
        Look {
            versions: paths.iter().map(|path| version_of(path)).collect(),
            certificate_has_expired: self.guard.certificate_has_expired(),
        }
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
        let Self { home, config, .. } = &*self;
        keep("log filter", log::set_filter(&config.log));
        let is_piped =
            |path: &Option<PathBuf>| path.as_ref().is_some_and(|path| is_pipe(&home.0.join(path)));
        if !is_piped(&config.client_tls_cert) && !is_piped(&config.client_tls_key) {
            keep("certificate", self.guard.renew_certificate(home, config));
        }
        if !is_piped(&config.client_tokens) {
            keep("tokens", self.guard.renew_tokens(home, config));
        }
        if self.guard.certificate_has_expired() {
            complaints.push("the certificate of the client port has expired".into());
        }
        self.live.draining.send_replace(config.drain);
        self.live.retain.send_replace(config.retain);
        self.live.min_free_space.send_replace(config.min_free_space);
        if config.peers != peers_before {
            self.live.peers.send_replace(config.peers.clone());
        }

        let waiting = self.started.config.changes_that_need_a_restart(config);
        if !waiting.is_empty() {
            complaints.push(format!("these settings need a restart: {}", waiting.join(", ")));
        }
        if let Err(complaint) = self.check_identity() {
            complaints.push(complaint);
        }

        let complaints: Vec<_> = complaints.iter().map(|text| printable(text.as_bytes())).collect();
        self.live.report.send_modify(|report| report.complaints = complaints.clone());
        for complaint in complaints {
            tracing::warn!("{complaint}");
        }
    }

    fn reread_config(&mut self) -> Result<(), Error> {
        let path = self.home.config();
        if is_pipe(&path) {
            return Ok(());
        }
        let text = read_text(&path)?;
        if sets_nothing(&text) && self.file_had_settings {
            let path = path.display();
            return Err(Error::Setup(format!("{path}: it is empty, as while it is being written")));
        }
        self.config = Config::parse(&path, &text, &self.started.flags)?;
        self.file_had_settings = !sets_nothing(&text);
        Ok(())
    }

    /// The key and the genesis never change in a running replica, but they decide its next start.
    fn check_identity(&self) -> Result<(), String> {
        let home = &self.home;
        let unusable = |error| format!("a restart would fail, because of {error}");
        let changed = |path: &Path| {
            format!("{} has changed; the old one is in use until a restart", path.display())
        };
        if !is_pipe(&home.key())
            && read_key(&home.key()).map_err(unusable)?.public() != self.started.key
        {
            return Err(changed(&home.key()));
        }
        if !is_pipe(&home.genesis())
            && read_genesis(&home.genesis()).map_err(unusable)?.digest() != self.started.genesis
        {
            return Err(changed(&home.genesis()));
        }
        Ok(())
    }
}
