//! What each signal does to a replica. Left alone, any of these would kill it without a word.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::Error;

#[derive(Clone, Copy)]
enum Response {
    Stop,
    Reload,
    Ignore,
}

const RESPONSES: [(i32, &str, Response); 13] = [
    (libc::SIGTERM, "SIGTERM", Response::Stop),
    (libc::SIGINT, "SIGINT", Response::Stop),
    // It would dump core, and the key with it.
    (libc::SIGQUIT, "SIGQUIT", Response::Stop),
    // The warning before the hard limit on CPU time.
    (libc::SIGXCPU, "SIGXCPU", Response::Stop),
    // The power is failing, or an LXC container is being shut down.
    (libc::SIGPWR, "SIGPWR", Response::Stop),
    (libc::SIGHUP, "SIGHUP", Response::Reload),
    // Tools that rotate logs send these.
    (libc::SIGUSR1, "SIGUSR1", Response::Ignore),
    (libc::SIGUSR2, "SIGUSR2", Response::Ignore),
    // It sets no such timer, and asks for no such notice.
    (libc::SIGALRM, "SIGALRM", Response::Ignore),
    (libc::SIGVTALRM, "SIGVTALRM", Response::Ignore),
    (libc::SIGPROF, "SIGPROF", Response::Ignore),
    (libc::SIGIO, "SIGIO", Response::Ignore),
    // The write that passed the limit on a file's size then fails, and that is reported.
    (libc::SIGXFSZ, "SIGXFSZ", Response::Ignore),
];

/// Handles signals from now on. The result is set whenever a reload is asked for.
pub fn listen(stop: &CancellationToken) -> Result<Arc<AtomicBool>, Error> {
    let wants_reload = Arc::new(AtomicBool::new(false));
    for (number, name, response) in RESPONSES {
        let mut arrivals = signal(SignalKind::from_raw(number))
            .map_err(|error| Error::Setup(format!("cannot handle {name}: {error}")))?;
        let stop = stop.clone();
        let wants_reload = wants_reload.clone();
        tokio::spawn(async move {
            while arrivals.recv().await.is_some() {
                tracing::debug!("received {name}");
                match response {
                    Response::Stop => stop.cancel(),
                    Response::Reload => wants_reload.store(true, SeqCst),
                    Response::Ignore => {}
                }
            }
        });
    }
    Ok(wants_reload)
}
