//! A warning that clients can provoke, and that must therefore not flood the log.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

const INTERVAL: Duration = Duration::from_secs(10);

pub struct Warning {
    text: String,
    last_logged: Mutex<Option<Instant>>,
}

impl Warning {
    pub fn new(text: String) -> Self {
        Self { text, last_logged: Mutex::default() }
    }

    /// Logs the text unless it was logged in the last ten seconds, and returns it.
    pub fn raise(&self) -> &str {
        let mut last_logged = self.last_logged.lock();
        if last_logged.is_none_or(|time| time.elapsed() >= INTERVAL) {
            *last_logged = Some(Instant::now());
            tracing::warn!("{}", self.text);
        }
        &self.text
    }
}
