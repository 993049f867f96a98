//! Keeping a link to one peer, and watching its clock.

use std::{sync::Arc, time::Duration};

use futures::StreamExt;
use tokio::{
    sync::{Notify, oneshot},
    time::{Instant, sleep, timeout},
};
use tonic::Status;

use super::queue::Queue;
use crate::{
    link::{Connection, Dialler, FIRST_PAUSE, MAX_PAUSE, Reading, proto::Envelope, trouble},
    trust::Trust,
};

const CLOCK_CHECK_INTERVAL: Duration = Duration::from_secs(30);
/// About one peer, in [`LOG_PERIOD`]. A liar could end each link at once, with new words each time.
const LOG_LINES: u32 = 12;
const LOG_PERIOD: Duration = Duration::from_secs(60);

struct LogBudget {
    since: Instant,
    spent: u32,
}

impl LogBudget {
    fn allows_line(&mut self) -> bool {
        if self.since.elapsed() >= LOG_PERIOD {
            *self = Self { since: Instant::now(), spent: 0 };
        }
        self.spent += 1;
        self.spent <= LOG_LINES
    }
}

pub struct Peer {
    pub dialler: Dialler,
    pub queue: Arc<Queue>,
    /// It has called us, so it is worth dialling.
    pub called: Notify,
}

impl Peer {
    pub async fn keep_dialled(self: Arc<Self>, trust: Arc<Trust>) {
        let mut pause = FIRST_PAUSE;
        let mut reported = None;
        let mut log = LogBudget { since: Instant::now(), spent: 0 };
        loop {
            let called = self.called.notified();
            let why = match self.dial().await {
                Ok(connection) => {
                    if log.allows_line() {
                        tracing::info!("connected to {}", self.dialler.name);
                    }
                    (pause, reported) = (FIRST_PAUSE, None);
                    self.carry(connection, &trust, &mut log).await
                }
                Err(why) => why,
            };
            if reported.as_ref() != Some(&why) && log.allows_line() {
                tracing::warn!("cannot reach {}: {why}", self.dialler.name);
                reported = Some(why);
            }
            // A call from the peer ends the pause, but not its first part.
            sleep(FIRST_PAUSE).await;
            _ = timeout(pause - FIRST_PAUSE, called).await;
            pause = MAX_PAUSE.min(pause * 2);
        }
    }

    /// In TLS 1.3, only its first answer shows that the peer has admitted us.
    async fn dial(&self) -> Result<Connection, String> {
        let mut connection = self.dialler.dial().await?;
        Reading::take(&mut connection).await.map_err(|status| trouble(&status))?;
        Ok(connection)
    }

    /// Returns why the link has ended.
    async fn carry(
        &self,
        mut connection: Connection,
        trust: &Trust,
        log: &mut LogBudget,
    ) -> String {
        let queue = self.queue.clone();
        let envelopes = async_stream::stream! {
            loop {
                yield Envelope { message: queue.pop().await };
            }
        };
        // The connection's own task holds the stream, and must not drain the queue after this.
        let (_while_carrying, ended) = oneshot::channel::<()>();
        let clock = self.watch_clock(connection.clone(), trust, log);
        tokio::select! {
            closed = connection.send(envelopes.take_until(ended)) => match closed {
                Ok(_) => "it has closed the link".into(),
                Err(status) => trouble(&status),
            },
            status = clock => trouble(&status),
        }
    }

    async fn watch_clock(
        &self,
        mut connection: Connection,
        trust: &Trust,
        log: &mut LogBudget,
    ) -> Status {
        loop {
            match Reading::take(&mut connection).await {
                Ok(reading) if reading.is_skewed(trust) && log.allows_line() => tracing::warn!(
                    "the clock of {} is {:.3} s {} this one; a wrong clock acts as a crash",
                    self.dialler.name,
                    reading.skew.abs(),
                    if reading.skew > 0.0 { "ahead of" } else { "behind" },
                ),
                Ok(_) => {}
                Err(status) => return status,
            }
            sleep(CLOCK_CHECK_INTERVAL).await;
        }
    }
}
