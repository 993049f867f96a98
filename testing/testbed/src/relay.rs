//! The one process of a cluster that is not a replica.
//!
//! It is the HTTP proxy through which replicas dial each other, so it can cut and delay their real
//! connections without root. It also stops them if the cluster's owner or folder disappears.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result};
use hyper::{
    Request, Response, StatusCode, body::Incoming, header::FROM, server::conn::http1,
    service::service_fn, upgrade,
};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, copy, sink, split},
    net::{TcpListener, TcpStream},
    sync::watch,
};

use crate::{
    LinkFaults, State,
    delay::pump,
    layout::{self, Layout},
    ports::loopback,
    process::{Process, stop_all},
};

pub(crate) const RELOAD: &str = "/reload";
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// What the cluster's folder says.
struct Rules {
    dir: PathBuf,
    layout: Layout,
    faults: LinkFaults,
}

impl Rules {
    fn read(dir: &Path) -> Result<Self> {
        Ok(Self { layout: Layout::read(dir)?, faults: LinkFaults::read(dir)?, dir: dir.to_owned() })
    }

    /// The caller and the callee of a request. Only the cluster's own peer ports can be reached.
    fn link_of(&self, request: &Request<Incoming>) -> Option<(usize, usize)> {
        let members = &self.layout.members;
        let (key, address) = (request.headers().get(FROM)?, request.uri());
        let from = members.iter().position(|member| *key == member.key.to_string())?;
        let to =
            members.iter().position(|member| *address == *member.peer_address().to_string())?;
        Some((from, to))
    }

    fn blocks(&self, link: (usize, usize)) -> bool {
        self.faults.blocked.contains(&link)
    }
}

pub async fn run(dir: &Path, owner: Option<u32>) -> Result<()> {
    let rules = watch::Sender::new(Rules::read(dir)?);
    let address = loopback(rules.borrow().layout.relay_port);
    let listener =
        TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    let accept = async {
        loop {
            let (caller, _) = listener.accept().await?;
            tokio::spawn(serve(caller, rules.clone()));
        }
    };
    tokio::select! {
        failed = accept => failed,
        () = stop_when_abandoned(dir, owner, &rules) => Ok(()),
    }
}

async fn stop_when_abandoned(dir: &Path, owner: Option<u32>, rules: &watch::Sender<Rules>) {
    let owner_process = owner.and_then(Process::with_id);
    // They are remembered, since their ids go when the folder does.
    let mut replicas: Vec<Process> = Vec::new();
    loop {
        replicas.retain(|replica| replica.state() != State::Stopped);
        for replica in rules.borrow().layout.processes(dir) {
            if !replicas.contains(&replica) {
                replicas.push(replica);
            }
        }
        let owner_lives = owner_process.is_some_and(|owner| owner.state() != State::Stopped);
        if (owner.is_some() && !owner_lives) || !layout::manifest(dir).exists() {
            return stop_all(&replicas);
        }
        tokio::time::sleep(CHECK_INTERVAL).await;
    }
}

async fn serve(caller: TcpStream, rules: watch::Sender<Rules>) -> Result<()> {
    caller.set_nodelay(true)?;
    let service = service_fn(move |request| answer(request, rules.clone()));
    Ok(http1::Builder::new()
        .serve_connection(TokioIo::new(caller), service)
        .with_upgrades()
        .await?)
}

async fn answer(
    request: Request<Incoming>,
    rules: watch::Sender<Rules>,
) -> Result<Response<String>> {
    if request.uri() == RELOAD {
        return Ok(Response::new(reload(&rules)));
    }
    let link = rules.borrow().link_of(&request).context("not a link of this cluster")?;
    let mut response = Response::default();
    match dial(link, rules.subscribe()).await {
        Some(callee) => _ = tokio::spawn(carry(request, callee, link, rules.subscribe())),
        None => *response.status_mut() = StatusCode::BAD_GATEWAY,
    }
    Ok(response)
}

/// Returns the answer for whoever asked.
fn reload(rules: &watch::Sender<Rules>) -> String {
    let dir = rules.borrow().dir.clone();
    match Rules::read(&dir) {
        Ok(reread) => {
            rules.send_replace(reread);
            "ok".into()
        }
        Err(error) => error.to_string(),
    }
}

async fn dial(link: (usize, usize), mut rules: watch::Receiver<Rules>) -> Option<TcpStream> {
    // On a silent cut it waits, like a SYN that is sent again until it gets through.
    let gets_an_answer = |rules: &Rules| !(rules.faults.silent && rules.blocks(link));
    let address = {
        let rules = rules.wait_for(gets_an_answer).await.ok()?;
        let (_, callee) = link;
        (!rules.blocks(link)).then(|| rules.layout.members[callee].peer_address())?
    };
    TcpStream::connect(address).await.ok()
}

/// Passes bytes both ways, until an end closes or the link is cut.
async fn carry(
    request: Request<Incoming>,
    mut callee: TcpStream,
    link: (usize, usize),
    rules: watch::Receiver<Rules>,
) -> Result<()> {
    callee.set_nodelay(true)?;
    let mut caller = TokioIo::new(upgrade::on(request).await?);
    let (from_caller, to_caller) = split(&mut caller);
    let (from_callee, to_callee) = callee.split();
    let mut changes = rules.clone();
    let transit = |link| rules.borrow().faults.transit(link);
    let is_silent = tokio::select! {
        cut = changes.wait_for(|rules| rules.blocks(link)) => cut?.faults.silent,
        ended = pump(from_caller, to_callee, || transit(link)) => return ended,
        ended = pump(from_callee, to_caller, || transit((link.1, link.0))) => return ended,
    };
    if is_silent {
        // It stays dead after a heal too, as behind a router that has forgotten it.
        tokio::join!(swallow(caller), swallow(callee));
    }
    Ok(())
}

async fn swallow(mut connection: impl AsyncRead + Unpin) {
    _ = copy(&mut connection, &mut sink()).await;
}
