//! A limit on the streams of one kind, which a client that is idle or has stopped reading cannot
//! use up.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};

use futures::{
    Stream, StreamExt,
    stream::{BoxStream, poll_fn},
    task::AtomicWaker,
};
use parking_lot::Mutex;
use suprabft_net::{Warning, listener::ConnectionSlot};
use tokio::time::Instant;
use tonic::{Request, Response, Status};

/// A stream that is unread for longer makes way, but only if another is waiting for its slot.
const LONGEST_UNREAD: Duration = Duration::from_secs(30);
/// So does a submit stream on which nothing has happened for longer.
const LONGEST_IDLE: Duration = Duration::from_secs(5);
/// One slot in so many is only for connections that have no stream of that kind.
const RESERVED_PARTS: usize = 8;
const GAVE_WAY: &str = "this idle stream has given way to another; open a new one";

pub type Reply<T> = Result<Response<T>, Status>;
pub type Replies<T> = BoxStream<'static, Result<T, Status>>;

/// Each kind of stream has its own limit, so that one kind cannot crowd out another.
pub struct StreamLimits {
    pub(super) subscribers: Streams,
    pub(super) submitters: Streams,
    pub(super) readers: Streams,
}

impl StreamLimits {
    /// The other kinds hold more memory, and get a quarter as many.
    pub fn new(subscribers: usize) -> Self {
        let quarter = subscribers.div_ceil(4);
        Self {
            subscribers: Streams::new("subscriptions", subscribers, None),
            submitters: Streams::new("submit streams", quarter, Some(LONGEST_IDLE)),
            readers: Streams::new("read streams", quarter, None),
        }
    }
}

pub struct Streams {
    limit: usize,
    /// `None` if such a stream may wait for any time, as a subscription waits for a block.
    longest_idle: Option<Duration>,
    all_busy: Warning,
    open: Mutex<Vec<Weak<Open>>>,
}

struct Open {
    connection: Weak<ConnectionSlot>,
    reader: Arc<Reader>,
    /// A stream is polled whenever its client sends a message, or it has one for its client.
    last_polled: Mutex<Instant>,
    has_given_way: AtomicBool,
}

/// The task that sends a stream's messages. It asks for none while the client takes none.
#[derive(Default)]
struct Reader {
    task: AtomicWaker,
    /// Since when there may have been more for it, if it has not asked since.
    unread_since: Mutex<Option<Instant>>,
}

impl Reader {
    fn note_unread(&self) {
        self.unread_since.lock().get_or_insert_with(Instant::now);
    }
}

impl Wake for Reader {
    fn wake(self: Arc<Self>) {
        self.note_unread();
        self.task.wake();
    }
}

pub fn connection_of<T>(request: &Request<T>) -> Weak<ConnectionSlot> {
    request.extensions().get().cloned().unwrap_or_default()
}

impl Streams {
    fn new(kind: &str, limit: usize, longest_idle: Option<Duration>) -> Self {
        let all_busy = format!(
            "this replica has all the {kind} that max_client_streams allows, which is {limit}"
        );
        Self { limit, longest_idle, all_busy: Warning::new(all_busy), open: Mutex::default() }
    }

    /// Counts `stream` for as long as it lasts.
    pub fn admit<T: 'static>(
        &self,
        connection: Weak<ConnectionSlot>,
        stream: impl Stream<Item = Result<T, Status>> + Send + 'static,
    ) -> Reply<Replies<T>> {
        let mut all = self.open.lock();
        all.retain(|open| open.strong_count() > 0);
        let is_own =
            |open: &Weak<Open>| open.upgrade().is_some_and(|it| it.connection.ptr_eq(&connection));
        let kept_free = if all.iter().any(is_own) { self.limit / RESERVED_PARTS } else { 0 };
        if all.len() >= self.limit - kept_free {
            let makes_way = |open: &Weak<Open>| open.upgrade().is_none_or(|it| self.evict(&it));
            let Some(evicted) = all.iter().position(makes_way) else {
                return Err(Status::resource_exhausted(self.all_busy.raise()));
            };
            all.remove(evicted);
        }
        let open = Arc::new(Open {
            connection,
            reader: Arc::default(),
            last_polled: Mutex::new(Instant::now()),
            has_given_way: AtomicBool::new(false),
        });
        all.push(Arc::downgrade(&open));
        let mut stream = stream.boxed();
        let waker = Waker::from(open.reader.clone());
        let watched = poll_fn(move |cx| {
            open.reader.task.register(cx.waker());
            if open.has_given_way.load(SeqCst) {
                return Poll::Ready(Some(Err(Status::unavailable(GAVE_WAY))));
            }
            *open.reader.unread_since.lock() = None;
            *open.last_polled.lock() = Instant::now();
            let next = stream.poll_next_unpin(&mut Context::from_waker(&waker));
            if next.is_ready() {
                open.reader.note_unread();
            }
            next
        });
        Ok(Response::new(watched.boxed()))
    }

    /// Ends the stream if it has been unread or idle for too long, and returns whether it did.
    fn evict(&self, open: &Open) -> bool {
        let unread_since = *open.reader.unread_since.lock();
        if let Some(since) = unread_since {
            let is_abandoned = since.elapsed() > LONGEST_UNREAD;
            // Nothing less than closing the connection frees what waits there to be sent.
            if is_abandoned && let Some(connection) = open.connection.upgrade() {
                connection.evict();
            }
            return is_abandoned;
        }
        let idle_time = open.last_polled.lock().elapsed();
        let is_idle = self.longest_idle.is_some_and(|longest| idle_time > longest);
        if is_idle {
            open.has_given_way.store(true, SeqCst);
            open.reader.task.wake();
        }
        is_idle
    }
}
