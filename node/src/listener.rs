//! Listening sockets, with a limit on the connections that each may hold.

use std::{
    collections::VecDeque,
    io,
    net::SocketAddr,
    pin::Pin,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use futures::{Stream, StreamExt};
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpListener, TcpStream},
    sync::mpsc,
    task::AbortHandle,
};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

use crate::Error;

const HANDSHAKES: usize = 128;
const HANDSHAKE_TIME: Duration = Duration::from_secs(5);

pub fn bind(setting: &str, address: SocketAddr) -> Result<TcpListener, Error> {
    let listener = std::net::TcpListener::bind(address).and_then(|listener| {
        listener.set_nonblocking(true)?;
        TcpListener::from_std(listener)
    });
    listener.map_err(|error| {
        Error::Setup(match error.kind() {
            io::ErrorKind::AddrInUse => {
                format!("the port of {address} is in use; stop what holds it, or change {setting}")
            }
            _ => format!("cannot listen on {address} ({error}); change {setting}"),
        })
    })
}

async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok((stream, from)) if stream.set_nodelay(true).is_ok() => return (stream, from),
            Ok(_) => {}
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// The connections that get through `handshake`. When too many are under way the oldest is ended,
/// so that strangers who open sockets and say nothing cannot keep others out.
pub fn handshaken<C: Send + 'static, F: Future<Output = Option<C>> + Send + 'static>(
    listener: TcpListener,
    handshake: impl Fn(TcpStream, SocketAddr) -> F + Send + 'static,
) -> impl Stream<Item = io::Result<C>> {
    let (ready, connections) = mpsc::channel(16);
    tokio::spawn(async move {
        let mut under_way = VecDeque::<AbortHandle>::new();
        loop {
            let (stream, from) = accept(&listener).await;
            under_way.retain(|task| !task.is_finished());
            if under_way.len() >= HANDSHAKES {
                under_way.pop_front().inspect(|oldest| oldest.abort());
            }
            let (ready, attempt) = (ready.clone(), handshake(stream, from));
            let task = tokio::spawn(async move {
                if let Ok(Some(connection)) = tokio::time::timeout(HANDSHAKE_TIME, attempt).await {
                    _ = ready.send(connection).await;
                }
            });
            under_way.push_back(task.abort_handle());
        }
    });
    ReceiverStream::new(connections).map(Ok)
}

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

#[derive(Default)]
pub struct Place {
    /// Its connection has shown that it belongs here, and is never evicted.
    pub earned: AtomicBool,
    evicted: CancellationToken,
}

/// A limit on connections. When it is reached, the oldest that has not earned its place makes way.
pub struct Places {
    limit: usize,
    taken: Mutex<Vec<Weak<Place>>>,
}

impl Places {
    pub fn new(limit: usize) -> Self {
        Self { limit, taken: Mutex::default() }
    }

    /// `None`, which closes the socket, if nobody can make way.
    pub fn admit<I>(
        &self,
        socket: impl Socket + 'static,
        info: impl FnOnce(Weak<Place>) -> I,
    ) -> Option<Counted<I>> {
        let mut taken = self.taken.lock();
        taken.retain(|place| place.strong_count() > 0);
        if taken.len() >= self.limit {
            let oldest =
                taken.iter().position(|p| p.upgrade().is_none_or(|p| !p.earned.load(Relaxed)))?;
            taken.remove(oldest).upgrade().inspect(|place| place.evicted.cancel());
        }
        let place = Arc::new(Place::default());
        taken.push(Arc::downgrade(&place));
        let (info, evicted) =
            (info(Arc::downgrade(&place)), Box::pin(place.evicted.clone().cancelled_owned()));
        Some(Counted { socket: Box::new(socket), info, evicted, _place: place })
    }
}

/// A connection that holds a place, with what is known of its other end.
pub struct Counted<I> {
    socket: Box<dyn Socket>,
    info: I,
    evicted: Pin<Box<WaitForCancellationFutureOwned>>,
    _place: Arc<Place>,
}

impl<I: Clone + Send + Sync + 'static> tonic::transport::server::Connected for Counted<I> {
    type ConnectInfo = I;

    fn connect_info(&self) -> I {
        self.info.clone()
    }
}

impl<I: Unpin> AsyncRead for Counted<I> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if self.evicted.as_mut().poll(cx).is_ready() {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        Pin::new(&mut self.socket).poll_read(cx, buf)
    }
}

impl<I: Unpin> AsyncWrite for Counted<I> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bufs: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
