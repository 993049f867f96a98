//! A quiet client beside each kind of heavy one, on four replicas.
//!
//!     cargo bench --bench isolation [-- NAME…]
//!
//! The heavy client calls replica 0. The quiet one puts and gets a small key, first at that replica
//! and then at another. `PROGRAM` names another binary to run the replicas with.

mod heavy;

use std::{
    env,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use heavy::{Heavy, Target};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use suprabft_client::kv::Kv;
use suprabft_testbed::{Plan, Scratch};
use tokio::{runtime, sync::oneshot, time::sleep};

const PHASE: Duration = Duration::from_secs(3);
/// The heavy client runs by itself for so long before the quiet one comes.
const HEAD_START: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(20);
const MOST_SLOWDOWN: f64 = 3.0;
const MOST_MEGABYTES: f64 = 500.0;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let most_files = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most_files, maximum: most_files })?;
    let names = Vec::from_iter(env::args().skip(1).filter(|word| !word.starts_with('-')));
    println!(
        "{:16} {:>9} {:>9} {:>9} {:>9} {:>7} {:>7} {:>11} {:>11}",
        "heavy client",
        "alone ms",
        "same ms",
        "other ms",
        "worst ms",
        "failed",
        "MB",
        "alone /s",
        "beside /s"
    );
    for heavy in Heavy::ALL {
        let name = format!("{heavy:?}");
        if names.is_empty() || names.contains(&name) {
            println!("{name:16} {}", run(heavy).await.unwrap_or_else(|error| format!("{error:#}")));
        }
    }
    Ok(())
}

async fn run(heavy: Heavy) -> Result<String> {
    let mut cluster = Scratch::new(&Plan::on_free_ports(4))?;
    cluster.cluster.program =
        env::var_os("PROGRAM").unwrap_or(env!("CARGO_BIN_EXE_suprabft").into()).into();
    cluster.cluster.direct = true;
    cluster.up().await?;
    let quiet_at = |node| -> Result<Kv> {
        Ok(cluster.client_of(&[node])?.witnesses(cluster.endpoints()).build()?.kv())
    };
    let (same, other) = (quiet_at(0)?, quiet_at(2)?);
    let alone = Latencies::of(&same).await;

    let receipts = heavy.prepare(&cluster).await?;
    let done = Arc::new(AtomicU64::new(0));
    let target = Target { port: cluster.member(0)?.port, receipts, done: done.clone() };
    let (stop, stopped) = oneshot::channel::<()>();
    // On a thread of its own, so that the quiet client never waits for its turn in this process.
    let thread = std::thread::spawn(move || {
        runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            tokio::select! {
                failed = heavy.run(&target) => failed,
                _ = stopped => Ok(()),
            }
        })
    });
    sleep(HEAD_START).await;
    let by_itself = done.swap(0, Relaxed) as f64 / HEAD_START.as_secs_f64();
    let began = Instant::now();
    let beside = [Latencies::of(&other).await, Latencies::of(&same).await];
    let with_company = done.load(Relaxed) as f64 / began.elapsed().as_secs_f64();
    drop(stop);
    thread.join().map_err(|_| anyhow!("the heavy client has panicked"))??;

    let usages = cluster.indexes().into_iter().filter_map(|node| cluster.usage(node));
    let megabytes = usages.map(|usage| usage.peak_rss_mb).fold(0.0, f64::max);
    let [other, same] = &beside;
    let failed = same.failed + other.failed;
    let is_met = same.median().max(other.median()) <= MOST_SLOWDOWN * alone.median()
        && megabytes < MOST_MEGABYTES
        && failed == 0;
    Ok(format!(
        "{:9.1} {:9.1} {:9.1} {:9.0} {failed:7} {megabytes:7.0} {by_itself:11.0} {with_company:11.0}  {}",
        alone.median(),
        same.median(),
        other.median(),
        same.worst().max(other.worst()),
        if is_met { "met" } else { "MISSED" }
    ))
}

/// Of the quiet client's calls, in milliseconds and in order.
struct Latencies {
    sorted: Vec<f64>,
    failed: usize,
}

impl Latencies {
    async fn of(kv: &Kv) -> Self {
        let (mut sorted, mut failed) = (Vec::new(), 0);
        let began = Instant::now();
        while began.elapsed() < PHASE {
            let sent = Instant::now();
            let result = match sorted.len() % 2 {
                0 => kv.put("quiet", "value").await,
                _ => kv.get("quiet").await.map(drop),
            };
            sorted.push(sent.elapsed().as_secs_f64() * 1000.0);
            failed += usize::from(result.is_err());
            sleep(PAUSE).await;
        }
        sorted.sort_by(f64::total_cmp);
        Self { sorted, failed }
    }

    fn median(&self) -> f64 {
        self.sorted[self.sorted.len() / 2]
    }

    fn worst(&self) -> f64 {
        self.sorted[self.sorted.len() - 1]
    }
}
