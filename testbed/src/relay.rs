//! The one process of a cluster that is not a replica.
//!
//! It is the HTTP proxy through which replicas dial each other, so it can cut and delay their real
//! connections without root. It also stops them if the cluster's owner or folder disappears.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result, bail};
use bytes::{Bytes, BytesMut};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::{mpsc, watch},
    time::{Instant, sleep_until},
};

use crate::{
    Cluster, LinkFaults, State, layout,
    ports::loopback,
    process::{Process, stop_all},
};

pub(crate) const RELOAD: &str = "POST /reload HTTP/1.0\r\n\r\n";
const CHUNK_BYTES: usize = 64 << 10;
/// Chunks in flight in one direction of one connection.
const IN_FLIGHT: usize = 1024;

type Rules = watch::Sender<(Cluster, LinkFaults)>;

fn load(dir: &Path) -> Result<(Cluster, LinkFaults)> {
    Ok((Cluster::open(dir)?, LinkFaults::read(dir)?))
}

pub async fn run(dir: &Path, owner: Option<u32>) -> Result<()> {
    let rules = Rules::new(load(dir)?);
    let address = loopback(rules.borrow().0.layout.relay_port);
    let listener =
        TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    let owner = owner.map(Process::with_id);
    let (mut replicas, mut check) = (Vec::new(), tokio::time::interval(Duration::from_millis(500)));
    loop {
        tokio::select! {
            accepted = listener.accept() => drop(tokio::spawn(serve(accepted?.0, rules.clone()))),
            _ = check.tick() => {
                // Remembered, since the ids go when the folder does.
                replicas.retain(|replica: &Process| replica.state() != State::Stopped);
                let running = rules.borrow().0.processes();
                replicas.extend(running.into_iter().filter(|p| !replicas.contains(p)).collect::<Vec<_>>());
                let orphaned = owner.is_some_and(|owner| owner.is_none_or(|o| o.state() == State::Stopped));
                if orphaned || !layout::manifest(dir).exists() {
                    stop_all(&replicas);
                    return Ok(());
                }
            }
        }
    }
}

async fn serve(mut caller: TcpStream, rules: Rules) -> Result<()> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") && head.len() < 1024 {
        head.push(caller.read_u8().await?);
    }
    let head = String::from_utf8(head)?;
    if head == RELOAD {
        let dir = rules.borrow().0.dir.clone();
        let reloaded = load(&dir).map(|loaded| rules.send_replace(loaded));
        let answer = reloaded.map_or_else(|error| error.to_string(), |_| "ok".into());
        return Ok(caller.write_all(answer.as_bytes()).await?);
    }
    // Only the cluster's own peer ports can be reached through here.
    let members = rules.borrow().0.layout.members.clone();
    let from = members.iter().position(|m| head.contains(&format!("\r\nFrom: {}\r\n", m.key)));
    let to =
        members.iter().position(|m| head.starts_with(&format!("CONNECT {} ", m.peer_address())));
    let link = from.zip(to).context("not a link of this cluster")?;

    let mut changes = rules.subscribe();
    // Like a SYN that is sent again until it gets through.
    let passable =
        changes.wait_for(|(_, faults)| !(faults.silent && faults.blocked.contains(&link)));
    let refused = tokio::select! {
        rules = passable => rules?.1.blocked.contains(&link),
        _ = caller.read_u8() => true,
    };
    let callee =
        if refused { None } else { TcpStream::connect(members[link.1].peer_address()).await.ok() };
    let Some(mut callee) = callee else {
        return Ok(caller.write_all(b"HTTP/1.1 502 Bad Gateway\r\n\r\n").await?);
    };
    caller.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
    caller.set_nodelay(true).and(callee.set_nodelay(true))?;
    let ((caller_in, caller_out), (callee_in, callee_out)) = (caller.split(), callee.split());
    let silent = tokio::select! {
        blocked = changes.wait_for(|(_, faults)| faults.blocked.contains(&link)) => blocked?.1.silent,
        ended = pump(caller_in, callee_out, &rules) => return ended,
        ended = pump(callee_in, caller_out, &rules) => return ended,
    };
    if silent {
        // It stays dead after a heal too, as behind a router that has forgotten it.
        let (mut a, mut b) = (tokio::io::sink(), tokio::io::sink());
        _ = tokio::join!(
            tokio::io::copy(&mut caller, &mut a),
            tokio::io::copy(&mut callee, &mut b)
        );
    }
    Ok(())
}

async fn pump(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, rules: &Rules) -> Result<()> {
    let (sender, mut in_flight) = mpsc::channel::<(Option<Instant>, Bytes)>(IN_FLIGHT);
    let read = async move {
        let mut buffer = BytesMut::new();
        loop {
            if buffer.capacity() < CHUNK_BYTES / 4 {
                buffer.reserve(CHUNK_BYTES);
            }
            let length = from.read_buf(&mut buffer).await.unwrap_or(0);
            let delay = Some(rules.borrow().1.delay_ms).filter(|delay| *delay > 0);
            let due = delay.map(|delay| Instant::now() + Duration::from_millis(delay));
            if length == 0 || sender.send((due, buffer.split().freeze())).await.is_err() {
                return Ok(());
            }
        }
    };
    let write = async {
        while let Some((due, chunk)) = in_flight.recv().await {
            if let Some(due) = due {
                sleep_until(due).await;
            }
            to.write_all(&chunk).await?;
        }
        bail!("the sender has closed")
    };
    tokio::try_join!(biased; read, write).map(|((), ())| ())
}
