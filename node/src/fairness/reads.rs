//! Running a client's read: in its turn, on a blocking thread, and within the memory budget.

use std::{sync::Arc, time::Duration};

use rustix::time::{ClockId, clock_gettime};
use tokio::time::sleep;

use super::{
    account::ClientCall,
    turns::{ReadKind, Readers, Turn},
};
use crate::runtime::blocking::{ThreadShare, in_own_task};

/// A smaller answer is not charged, since the number of calls and streams bounds those well enough.
const LARGE_BYTES: usize = 16 << 10;
const MEMORY_RECHECK: Duration = Duration::from_millis(50);

/// One call's reads.
#[derive(Clone)]
pub struct ClientReads {
    pub readers: Arc<Readers>,
    pub call: Arc<ClientCall>,
    pub kind: ReadKind,
}

impl ClientReads {
    pub async fn turn(&self) -> Turn<'_> {
        self.call.account.lanes.turn(&self.readers, self.kind).await
    }

    /// For a read whose answer is small.
    pub async fn run<T: Send + 'static>(
        &self,
        threads: &ThreadShare,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let (reads, threads) = (self.clone(), threads.clone());
        in_own_task(async move {
            let turn = reads.turn().await;
            let (answer, cpu) = threads.spawn_blocking(|| with_cpu_time(work)).await;
            turn.finish(cpu, 0);
            answer
        })
        .await
    }

    /// For a read whose answer may be large, with `size` bytes. If that does not fit the budget, it is
    /// dropped, and read again once there is capacity.
    pub async fn run_sized<T: Send + 'static>(
        &self,
        threads: &ThreadShare,
        work: impl Fn() -> T + Send + Sync + 'static,
        size: impl Fn(&T) -> usize + Send + 'static,
    ) -> T {
        in_own_task(self.clone().run_within_budget(threads.clone(), work, size)).await
    }

    async fn run_within_budget<T: Send + 'static>(
        self,
        threads: ThreadShare,
        work: impl Fn() -> T + Send + Sync + 'static,
        size: impl Fn(&T) -> usize,
    ) -> T {
        let (turn, work) = (self.turn().await, Arc::new(work));
        let memory = &self.call.account.memory;
        // A filter may have left nothing of the last read to send.
        self.call.answer.lock().take();
        let mut charge = None;
        loop {
            let work = work.clone();
            let (answer, cpu) = threads.spawn_blocking(move || with_cpu_time(&*work)).await;
            let bytes = size(&answer);
            if bytes >= LARGE_BYTES && charge.is_none() {
                charge = memory.charge(bytes);
            }
            if bytes < LARGE_BYTES || charge.is_some() {
                if let Some(charge) = &mut charge {
                    charge.await_reading(bytes);
                }
                *self.call.answer.lock() = charge;
                turn.finish(cpu, bytes);
                return answer;
            }
            drop(answer);
            while charge.is_none() {
                sleep(MEMORY_RECHECK).await;
                charge = memory.charge(bytes);
            }
        }
    }
}

/// Also returns how much CPU time `work` has used. The clock would count waiting for a core too.
fn with_cpu_time<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    let used = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
    let before = used();
    let result = work();
    (result, used().saturating_sub(before))
}
