//! JSON and Python beside the Rust client, and an ABCI application beside the built-in store, on four
//! replicas with transactions of 512 bytes.
//!
//!     PYTHON=python3 KVSTORE=$(which kvstore_38) cargo bench --bench interfaces
//!
//! `PYTHON` has the package installed, and `KVSTORE` is the example of `tower-abci`. A case whose
//! variable is not set is left out.

use std::{
    env,
    process::Stdio,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, future::try_join_all, stream};
use suprabft_client::{Verdict, Wait};
use suprabft_kv::{Command, Request};
use suprabft_proto::{SubmitRequest, chain_client::ChainClient};
use suprabft_testbed::{Plan, Scratch, web::Connection};
use tokio::{process, time};

const NODES: usize = 4;
const CONNECTIONS: usize = 64;
const BYTES: usize = 512;
const DURATION: Duration = Duration::from_secs(5);
const PYTHON: &str = r#"
import sys, time, suprabft
seconds, genesis, *endpoints = sys.argv[1:]
client = suprabft.Client(endpoints, suprabft.Genesis.read(genesis))
def fresh(name):
    end = time.monotonic() + float(seconds)
    while (now := time.monotonic()) < end:
        yield f"{name}{now}".ljust(512)
for name, run in [("one call at a time", lambda it: map(client.submit, it)), ("a stream", client.submit_stream)]:
    began = time.monotonic()
    count = sum(isinstance(it, suprabft.Receipt) for it in run(fresh(name)))
    print(f"Python, {name}: {count / (time.monotonic() - began):.0f} a second")
"#;

/// Text that the example takes as a key and a value.
fn fresh() -> Bytes {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    format!("{:x<BYTES$}", format!("{}=", COUNT.fetch_add(1, Relaxed))).into()
}

fn fresh_put() -> Bytes {
    let text = fresh();
    Request::Single(Command::Put(text.slice(..16), text.slice(..BYTES - 56)), None)
        .with_nonce([0; 16])
}

fn planned() -> Result<Scratch> {
    let mut cluster = Scratch::new(&Plan::on_free_ports(NODES))?;
    cluster.cluster.program = env!("CARGO_BIN_EXE_suprabft").into();
    cluster.cluster.direct = true;
    Ok(cluster)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let cluster = planned()?;
    cluster.up().await?;
    let grpc =
        try_join_all((0..CONNECTIONS).map(|lane| call_by_grpc(&cluster, lane % NODES))).await?;
    report("gRPC on 64 connections", grpc.iter().sum(), DURATION);
    let json =
        try_join_all((0..CONNECTIONS).map(|lane| call_by_json(&cluster, lane % NODES))).await?;
    report("JSON on 64 connections", json.iter().sum(), DURATION);
    let client = cluster.client()?.build()?;
    let alone = repeat(async || Ok(client.submit(fresh()).await.map(drop)?)).await?;
    report("Rust, one call at a time", alone, DURATION);
    execute_stream("Rust, a stream", &cluster, fresh).await?;
    if let Ok(python) = env::var("PYTHON") {
        let mut command = process::Command::new(python);
        command.args(["-c", PYTHON, &DURATION.as_secs().to_string()]).arg(cluster.genesis_path());
        ensure!(command.args(cluster.endpoints()).status().await?.success());
    }
    execute_puts("the built-in store", &cluster, fresh_put).await?;
    drop(cluster);

    let Ok(kvstore) = env::var("KVSTORE") else { return Ok(()) };
    let cluster = planned()?;
    let mut applications = Vec::new();
    for node in 0..NODES {
        let socket = cluster.dir.join(format!("{node}.sock"));
        cluster.set(node, "application", &format!("abci://{}", socket.display()))?;
        let mut command = process::Command::new(&kvstore);
        command.arg("--uds").arg(socket).env("RUST_LOG", "error").stdout(Stdio::null());
        applications.push(command.kill_on_drop(true).spawn()?);
    }
    cluster.up().await?;
    execute_puts("kvstore_38", &cluster, fresh).await
}

fn report(name: &str, count: u64, time: Duration) {
    println!("{name}: {:.0} a second", count as f64 / time.as_secs_f64());
}

async fn repeat(mut call: impl AsyncFnMut() -> Result<()>) -> Result<u64> {
    let (began, mut count) = (Instant::now(), 0);
    while began.elapsed() < DURATION {
        call().await?;
        count += 1;
    }
    Ok(count)
}

async fn call_by_grpc(cluster: &Scratch, node: usize) -> Result<u64> {
    let mut rpc = ChainClient::connect(cluster.member(node)?.endpoint()).await?;
    let request = || SubmitRequest { data: fresh(), ..SubmitRequest::default() };
    repeat(async || Ok(rpc.submit(request()).await.map(drop)?)).await
}

async fn call_by_json(cluster: &Scratch, node: usize) -> Result<u64> {
    let mut connection =
        Connection::open(([127, 0, 0, 1], cluster.member(node)?.port).into()).await?;
    repeat(async || {
        let (status, _) = connection.call("POST", "/v1/transactions", fresh()).await?;
        ensure!(status == 200, "it answered {status}");
        Ok(())
    })
    .await
}

async fn execute_puts(name: &str, cluster: &Scratch, make: fn() -> Bytes) -> Result<()> {
    let client = cluster.client()?.build()?;
    let alone = repeat(async || Ok(client.execute(make()).await.map(drop)?)).await?;
    report(&format!("{name}, one agreed outcome at a time"), alone, DURATION);
    execute_stream(&format!("{name}, a stream"), cluster, make).await
}

/// The time runs until the last has been executed.
async fn execute_stream(name: &str, cluster: &Scratch, make: fn() -> Bytes) -> Result<()> {
    let client = cluster.client()?.timeout(10 * DURATION).build()?;
    let began = Instant::now();
    let input = stream::repeat_with(make).take_until(time::sleep(DURATION));
    let mut answers = client.submit_stream(input, Wait::Committed);
    let mut receipts = Vec::new();
    while let Some(answer) = answers.try_next().await? {
        let Verdict::Committed(receipt) = answer.verdict else { anyhow::bail!("{answer:?}") };
        receipts.push(receipt);
    }
    client.outcomes(&Vec::from_iter(receipts.last().copied())).await?;
    report(name, receipts.len() as u64, began.elapsed());
    Ok(())
}
