//! Slow chores: comparing results with peers, and saying when health changes.

use std::{sync::Arc, time::Duration};

use crate::{app, observe::diagnosis, shared::Shared};

const INTERVAL: Duration = Duration::from_millis(500);
/// Links take a moment to come up, and that is not worth a warning.
const SETTLING: Duration = Duration::from_secs(2);
const REMINDER: Duration = Duration::from_secs(10);

pub async fn run(shared: Arc<Shared>) {
    let mut log = Log::default();
    loop {
        tokio::time::sleep(INTERVAL).await;
        shared.aside(app::invite_comparison).await;
        if let Some(view) = shared.driver.view().await
            && view.now > SETTLING
        {
            let mut status = diagnosis::status(&shared, &view);
            // The reloader has logged these.
            status.warnings.retain(|warning| !shared.complaints.lock().contains(warning));
            log.update(status.problem, status.warnings, view.now);
        }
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
