//! Slow chores: rereading the config, backups, comparing results, and saying when health changes.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tonic_health::{ServingStatus, server::HealthReporter};

use crate::{api, app, backup, config::Config, diagnosis, net, shared::Shared};

const INTERVAL: Duration = Duration::from_millis(500);
/// Links take a moment to come up, and that is not worth a warning.
const SETTLING: Duration = Duration::from_secs(2);
const REMINDER: Duration = Duration::from_secs(10);

pub async fn run(shared: Arc<Shared>, flags: Vec<(String, String)>, health: HealthReporter) {
    health.set_service_status(api::SERVICE, ServingStatus::Serving).await;
    let (mut config_text, mut log) = (std::fs::read(shared.home.config()).ok(), Log::default());
    loop {
        tokio::time::sleep(INTERVAL).await;
        let text = shared.aside(chores).await;
        if text != config_text {
            config_text = text;
            reload(&shared, &flags);
        }
        if let Some(view) = shared.driver.view().await.filter(|view| view.now > SETTLING) {
            let status = diagnosis::status(&shared, &view);
            let serving = if status.problem.is_empty() {
                ServingStatus::Serving
            } else {
                ServingStatus::NotServing
            };
            if status.problem.is_empty() != log.problem.is_empty() {
                health.set_service_status(api::SERVICE, serving).await;
            }
            log.update(status.problem, status.warnings, view.now);
        }
    }
}

/// Returns the bytes of the config file.
fn chores(shared: &Shared) -> Option<Vec<u8>> {
    app::invite_comparison(shared);
    backup::serve(&shared.home.data(), &shared.chain.store, &shared.chain.index);
    std::fs::read(shared.home.config()).ok()
}

fn reload(shared: &Arc<Shared>, flags: &[(String, String)]) {
    match Config::read(&shared.home.config(), flags) {
        Ok(config) => {
            if (Config {
                peers: config.peers.clone(),
                drain: config.drain,
                ..shared.config.clone()
            }) != config
            {
                tracing::warn!("settings other than peers and drain take effect at the next start");
            }
            tracing::info!(peers = config.peers.len(), drain = config.drain, "reread the config");
            shared.intake.draining.store(config.drain, Relaxed);
            net::configure(shared, config.peers);
        }
        Err(error) => tracing::warn!("kept the settings as they were, because of {error}"),
    }
}

/// What was last said, so that a lasting trouble does not fill the log.
#[derive(Default)]
struct Log {
    problem: String,
    said_at: Duration,
    warnings: Vec<String>,
}

impl Log {
    fn update(&mut self, problem: String, warnings: Vec<String>, now: Duration) {
        let subject = |warning: &String| warning.split(" (").next().map(str::to_owned);
        let is_new =
            |warning: &&String| !self.warnings.iter().any(|old| subject(old) == subject(warning));
        warnings.iter().filter(is_new).for_each(|warning| tracing::warn!("{warning}"));
        let was_well = self.problem.is_empty() && self.warnings.is_empty();
        if !problem.is_empty() && (self.problem.is_empty() || now > self.said_at + REMINDER) {
            tracing::error!("{problem}");
            self.said_at = now;
        } else if problem.is_empty() && warnings.is_empty() && !was_well {
            tracing::info!("all is well again");
        } else if problem.is_empty() && !self.problem.is_empty() {
            tracing::info!("serving again");
        }
        (self.problem, self.warnings) = (problem, warnings);
    }
}
