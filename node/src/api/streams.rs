//! A limit on the streams of one kind, which a client that has stopped reading cannot use up.

use std::{
    sync::{Arc, Weak},
    task::{Context, Wake, Waker},
    time::Duration,
};

use futures::{
    Stream, StreamExt,
    stream::{BoxStream, poll_fn},
    task::AtomicWaker,
};
use parking_lot::Mutex;
use suprabft_net::listener::Place;
use tokio::time::Instant;
use tonic::{Request, Response, Status};

/// A stream that is unread for longer makes way, but only if another is waiting for its place.
const LONGEST_UNREAD: Duration = Duration::from_secs(30);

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
        Self {
            subscribers: Streams::new(subscribers),
            submitters: Streams::new(subscribers.div_ceil(4)),
            readers: Streams::new(subscribers.div_ceil(4)),
        }
    }
}

pub struct Streams {
    limit: usize,
    open: Mutex<Vec<Weak<Open>>>,
}

struct Open {
    connection: Weak<Place>,
    reader: Arc<Reader>,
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

pub fn connection_of<T>(request: &Request<T>) -> Weak<Place> {
    request.extensions().get().cloned().unwrap_or_default()
}

impl Streams {
    fn new(limit: usize) -> Self {
        Self { limit, open: Mutex::default() }
    }

    /// Counts `stream` for as long as it lasts.
    pub fn admit<T: 'static>(
        &self,
        connection: Weak<Place>,
        stream: impl Stream<Item = Result<T, Status>> + Send + 'static,
    ) -> Reply<Replies<T>> {
        let mut all = self.open.lock();
        all.retain(|open| open.strong_count() > 0);
        if all.len() >= self.limit {
            close_one_unread(&all);
            return Err(Status::resource_exhausted(
                "this replica has all such streams that it can serve",
            ));
        }
        let open = Arc::new(Open { connection, reader: Arc::default() });
        all.push(Arc::downgrade(&open));
        let mut stream = stream.boxed();
        let waker = Waker::from(open.reader.clone());
        let watched = poll_fn(move |cx| {
            open.reader.task.register(cx.waker());
            *open.reader.unread_since.lock() = None;
            let next = stream.poll_next_unpin(&mut Context::from_waker(&waker));
            if next.is_ready() {
                open.reader.note_unread();
            }
            next
        });
        Ok(Response::new(watched.boxed()))
    }
}

/// It closes the whole connection, since nothing less frees what waits there to be sent.
fn close_one_unread(all: &[Weak<Open>]) {
    let is_unread = |open: &Arc<Open>| {
        open.reader.unread_since.lock().is_some_and(|since| since.elapsed() > LONGEST_UNREAD)
    };
    let unread = all.iter().filter_map(Weak::upgrade).find(is_unread);
    if let Some(connection) = unread.and_then(|open| open.connection.upgrade()) {
        connection.evict();
    }
}
