//! A timer that is exact to microseconds. Tokio's would make each link a millisecond slower than it
//! is said to be.

use std::{io, os::fd::OwnedFd, time::Instant};

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};
use tokio::io::{Interest, unix::AsyncFd};

/// It takes a file descriptor from its first wait on.
#[derive(Default)]
pub struct Alarm(Option<AsyncFd<OwnedFd>>);

impl Alarm {
    pub async fn sleep_until(&mut self, due: Instant) -> io::Result<()> {
        let wait = due.saturating_duration_since(Instant::now());
        if wait.is_zero() {
            return Ok(());
        }
        let timer = match &mut self.0 {
            Some(timer) => timer,
            none => none.insert(new_timer()?),
        };
        let it_value = Timespec::try_from(wait).map_err(io::Error::other)?;
        let once = Itimerspec { it_value, it_interval: Timespec::default() };
        timerfd_settime(timer.get_ref(), TimerfdTimerFlags::empty(), &once)?;
        let read_count = |timer: &OwnedFd| Ok(rustix::io::read(timer, &mut [0; size_of::<u64>()])?);
        timer.async_io(Interest::READABLE, read_count).await.map(drop)
    }
}

#[allow(unsafe_code)]
fn new_timer() -> io::Result<AsyncFd<OwnedFd>> {
    let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
    let timer = timerfd_create(TimerfdClockId::Monotonic, flags)?;
    // SAFETY: the descriptor is owned, and so stays open and the same until it is dropped.
    Ok(unsafe { AsyncFd::register_with_interest(timer, Interest::READABLE) }?)
}
