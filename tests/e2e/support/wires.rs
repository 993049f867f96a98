//! Addresses on loopback that behave like bad networks. They end with the test's runtime.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpSocket, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    time::{sleep, timeout},
};

const CHUNKS_PER_SECOND: u32 = 20;

/// An address that passes each connection on to another, at a fixed rate in each direction.
pub struct Throttle {
    pub address: SocketAddr,
    carried: Arc<AtomicUsize>,
}

impl Throttle {
    pub async fn before(target: SocketAddr, bytes_per_second: u32) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let throttle = Self { address: listener.local_addr().unwrap(), carried: Arc::default() };
        let carried = throttle.carried.clone();
        tokio::spawn(async move {
            loop {
                let (caller, _) = listener.accept().await.unwrap();
                tokio::spawn(pass_on(caller, target, bytes_per_second, carried.clone()));
            }
        });
        throttle
    }

    pub fn bytes_carried(&self) -> usize {
        self.carried.load(Relaxed)
    }
}

async fn pass_on(
    mut caller: TcpStream,
    target: SocketAddr,
    bytes_per_second: u32,
    carried: Arc<AtomicUsize>,
) -> io::Result<()> {
    let mut callee = TcpStream::connect(target).await?;
    let ((caller_in, caller_out), (callee_in, callee_out)) = (caller.split(), callee.split());
    tokio::select! {
        ended = trickle(caller_in, callee_out, bytes_per_second, &carried) => ended,
        ended = trickle(callee_in, caller_out, bytes_per_second, &carried) => ended,
    }
}

async fn trickle(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    bytes_per_second: u32,
    carried: &AtomicUsize,
) -> io::Result<()> {
    let mut chunk = vec![0; (bytes_per_second / CHUNKS_PER_SECOND) as usize];
    loop {
        let length = from.read(&mut chunk).await?;
        if length == 0 {
            return Ok(());
        }
        to.write_all(&chunk[..length]).await?;
        carried.fetch_add(length, Relaxed);
        sleep(Duration::from_secs(1) * length as u32 / bytes_per_second).await;
    }
}

/// A port whose queue of connections is full, so that the kernel drops each new SYN.
pub struct BlackHole {
    _listener: TcpListener,
    _queued: Vec<TcpStream>,
}

impl BlackHole {
    pub async fn at(address: SocketAddr) -> Self {
        const BACKLOG: u32 = 1;
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(address).unwrap();
        let (listener, mut queued) = (socket.listen(BACKLOG).unwrap(), Vec::new());
        // Linux queues one more than it is asked to.
        for _ in 0..=BACKLOG {
            queued.push(TcpStream::connect(address).await.unwrap());
        }
        let one_more = timeout(Duration::from_millis(200), TcpStream::connect(address)).await;
        assert!(one_more.is_err(), "{address} still answers");
        Self { _listener: listener, _queued: queued }
    }
}
