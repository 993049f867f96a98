//! Finding free ports on loopback.

use std::{
    collections::BTreeMap,
    io,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    ops::Range,
};

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use tokio::net::TcpSocket;

const DEFAULT_BASE_PORT: u16 = 7100;
/// As a base port, it asks for any that are free.
pub const ANY_PORTS: u16 = 0;
/// Below the ports that Linux gives to outgoing connections, one of which could take a stopped
/// replica's. A cluster claims whole blocks, and its relay holds a port in them while it is up.
const FREE_PORTS: Range<u16> = 10_240..30_720;
const PORT_BLOCK: u16 = 64;
const BLOCKS_TO_TRY: usize = 1000;

/// By base port, the last port of each cluster's blocks. While it is bound, no other cluster chooses
/// those blocks, even if this one is down or not yet up.
static CLAIMS: Mutex<BTreeMap<u16, TcpListener>> = Mutex::new(BTreeMap::new());

pub fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

/// It binds without listening. A process that another thread starts holds a copy of each socket
/// until it has loaded its program, and a copy that listened would keep the port in use.
fn try_port(port: u16) -> io::Result<()> {
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.bind(loopback(port))
}

pub fn check_free(mut ports: Range<u16>) -> Result<()> {
    match ports.find(|port| try_port(*port).is_err()) {
        Some(port) => bail!(
            "port {port} is in use; stop what holds it, or make a new cluster with --base-port 0"
        ),
        None => Ok(()),
    }
}

pub fn choose_base(asked: Option<u16>, count: u16) -> Result<u16> {
    let base = asked.unwrap_or(DEFAULT_BASE_PORT);
    if base != ANY_PORTS {
        let end =
            base.checked_add(count).context("the ports would pass 65535; lower --base-port")?;
        check_free(base..end)?;
        return Ok(base);
    }
    for _ in 0..BLOCKS_TO_TRY {
        let base = fastrand::u16(FREE_PORTS) / PORT_BLOCK * PORT_BLOCK;
        let last = base + (count + 1).next_multiple_of(PORT_BLOCK) - 1;
        if let Ok(claim) = TcpListener::bind(loopback(last))
            && check_free(base..last).is_ok()
        {
            CLAIMS.lock().insert(base, claim);
            return Ok(base);
        }
    }
    bail!("no free ports were found; give --base-port")
}

/// Lets another cluster have the ports from `base` on.
pub fn release(base: u16) {
    CLAIMS.lock().remove(&base);
}

#[cfg(test)]
mod tests {
    use std::{net::TcpListener, process::Command, thread};

    use super::{CLAIMS, PORT_BLOCK, check_free, choose_base, loopback};
    use crate::{Plan, Scratch};

    #[test]
    fn a_port_that_was_found_free_is_free_while_other_threads_start_processes() {
        let port = choose_base(Some(0), 1).unwrap();
        let starter = thread::spawn(|| {
            for _ in 0..200 {
                Command::new("true").status().unwrap();
            }
        });
        while !starter.is_finished() {
            check_free(port..port + 1).unwrap();
        }
        starter.join().unwrap();

        let _holder = TcpListener::bind(loopback(port)).unwrap();
        assert!(check_free(port..port + 1).is_err());
    }

    #[test]
    fn a_scratch_cluster_gives_its_ports_back() {
        let cluster = Scratch::new(&Plan::on_free_ports(1)).unwrap();
        let base = cluster.member(0).unwrap().port;
        assert!(CLAIMS.lock().contains_key(&base));
        drop(cluster);
        assert!(!CLAIMS.lock().contains_key(&base));
    }

    #[test]
    fn a_block_of_ports_is_claimed_before_anything_listens_in_it() {
        let base = choose_base(Some(0), 1).unwrap();
        assert!(check_free(base..base + PORT_BLOCK).is_err());
    }
}
