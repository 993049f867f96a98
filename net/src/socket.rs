//! A TCP connection that fails once its other end has shown no sign of life for a while.
//!
//! HTTP/2's own time-out for pings will not do. A ping waits behind all that was sent before it, so
//! a slow link looks dead; and a connection that cannot write its last frame is never closed. Pings
//! serve only to give a quiet connection something to say.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    time::{Instant, Sleep, sleep},
};

/// For HTTP/2's time-out, which cannot be turned off apart from its pings.
pub const NO_PING_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
/// Silence is counted in checks, so that a process that was itself paused blames nobody.
const SILENT_CHECKS: u32 = 5;

pub struct Socket {
    tcp: TcpStream,
    bytes_read: Arc<AtomicU64>,
    check_interval: Duration,
    next_check: Pin<Box<Sleep>>,
    /// How many bytes had arrived at the last check, read or not.
    arrived: u64,
    silent_checks: u32,
    write_is_blocked: bool,
    only_listens: Arc<AtomicBool>,
}

impl Socket {
    pub fn new(tcp: TcpStream, longest_silence: Duration) -> Self {
        let check_interval = longest_silence / SILENT_CHECKS;
        Self {
            tcp,
            bytes_read: Arc::default(),
            check_interval,
            next_check: Box::pin(sleep(check_interval)),
            arrived: 0,
            silent_checks: 0,
            write_is_blocked: false,
            only_listens: Arc::default(),
        }
    }

    pub fn bytes_read(&self) -> Arc<AtomicU64> {
        self.bytes_read.clone()
    }

    /// Set it if the other end may have nothing to say. Each write that succeeds then counts as life.
    pub fn only_listens(&self) -> Arc<AtomicBool> {
        self.only_listens.clone()
    }

    /// For a read or write that has to wait. It is ready only with the error that ends the link.
    fn poll_silence<T>(&mut self, cx: &mut Context) -> Poll<io::Result<T>> {
        while self.silent_checks < SILENT_CHECKS {
            ready!(self.next_check.as_mut().poll(cx));
            // HTTP/2 may not read while it waits to write.
            let unread = rustix::io::ioctl_fionread(&self.tcp).unwrap_or(0);
            let arrived = self.bytes_read.load(Relaxed) + unread;
            self.silent_checks = if arrived == self.arrived { self.silent_checks + 1 } else { 0 };
            self.arrived = arrived;
            self.next_check.as_mut().reset(Instant::now() + self.check_interval);
        }
        Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, "it has fallen silent")))
    }

    fn after_write(
        &mut self,
        cx: &mut Context,
        written: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let was_blocked = std::mem::replace(&mut self.write_is_blocked, written.is_pending());
        if written.is_pending() {
            return self.poll_silence(cx);
        }
        // Only the other end can have made room in a buffer that was full.
        if was_blocked || self.only_listens.load(Relaxed) {
            self.silent_checks = 0;
        }
        written
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let read = Pin::new(&mut self.tcp).poll_read(cx, buffer);
        if read.is_pending() {
            return self.poll_silence(cx);
        }
        self.bytes_read.fetch_add((buffer.filled().len() - before) as u64, Relaxed);
        read
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.tcp).poll_write(cx, bytes);
        self.after_write(cx, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.tcp).poll_write_vectored(cx, slices);
        self.after_write(cx, written)
    }

    fn is_write_vectored(&self) -> bool {
        self.tcp.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_shutdown(cx)
    }
}
