//! Saying in the log when the replica's health changes.

use std::{sync::Arc, time::Duration};

use super::{diagnosis, inspector::Inspector};

const INTERVAL: Duration = Duration::from_millis(500);
/// Links take a moment to come up, and that is not worth a warning.
const SETTLING: Duration = Duration::from_secs(2);
const REMINDER: Duration = Duration::from_secs(10);

pub async fn run(inspector: Arc<Inspector>) {
    let mut said = Said::default();
    loop {
        tokio::time::sleep(INTERVAL).await;
        if let Ok(snapshot) = inspector.snapshot().await
            && snapshot.view.now > SETTLING
        {
            let mut warnings = diagnosis::warnings(&snapshot);
            // The reloader has logged these.
            warnings.retain(|warning| !snapshot.reloads.complaints.contains(warning));
            said.update(diagnosis::problem(&snapshot), warnings, snapshot.view.now);
        }
    }
}

/// What was last said, so that a lasting trouble does not fill the log.
#[derive(Default)]
struct Said {
    /// When a problem was last logged, if there still is one.
    problem_at: Option<Duration>,
    warnings: Vec<String>,
}

impl Said {
    fn update(&mut self, problem: Option<String>, warnings: Vec<String>, now: Duration) {
        for warning in &warnings {
            if !self.warnings.iter().any(|old| subject(old) == subject(warning)) {
                tracing::warn!("{warning}");
            }
        }
        if let Some(problem) = problem {
            if self.problem_at.is_none_or(|at| now > at + REMINDER) {
                tracing::error!("{problem}");
                self.problem_at = Some(now);
            }
        } else {
            let had_problem = self.problem_at.take().is_some();
            if warnings.is_empty() && (had_problem || !self.warnings.is_empty()) {
                tracing::info!("all is well again");
            } else if had_problem {
                tracing::info!("serving again");
            }
        }
        self.warnings = warnings;
    }
}

/// A warning without its detail in brackets, which may change while the trouble stays.
fn subject(warning: &str) -> &str {
    warning.split_once(" (").map_or(warning, |(subject, _)| subject)
}
