//! The log. A thread of its own writes it to stderr, so a reader that stalls only loses lines.
//!
//! `tracing-appender` does not serve here. It bounds its queue in lines and not in bytes, and if the
//! queue is full at shutdown it prints to stdout, which may be the same stalled pipe.

use std::{
    fs::{self, File},
    io::{self, IsTerminal, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::Path,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::SeqCst},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

use prometheus_client::metrics::counter::Counter;
use tracing_subscriber::{
    EnvFilter, Layer, Registry, filter::LevelFilter, layer::SubscriberExt, reload,
    util::SubscriberInitExt,
};

use crate::{Error, setup::config::LogFormat};

const QUEUED_BYTES: usize = 1 << 20;
/// How long a replica that stops waits for its last lines to be written.
const FLUSH_TIME: Duration = Duration::from_secs(1);

/// Empty if the program has a `tracing` subscriber of its own.
static LOG: OnceLock<Log> = OnceLock::new();

struct Log {
    filter: reload::Handle<EnvFilter, Registry>,
    sink: Arc<Sink>,
}

struct Sink {
    lines: mpsc::Sender<Vec<u8>>,
    queued_bytes: Arc<AtomicUsize>,
    dropped: Counter,
}

/// `tracing` writes each line with one call.
impl Write for &Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.queued_bytes.load(SeqCst) > QUEUED_BYTES {
            self.dropped.inc();
        } else {
            self.queued_bytes.fetch_add(line.len(), SeqCst);
            _ = self.lines.send(line.to_vec());
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink {
    fn start() -> io::Result<Self> {
        let (lines, queued) = mpsc::channel::<Vec<u8>>();
        let sink = Self { lines, queued_bytes: Arc::default(), dropped: Counter::default() };
        let queued_bytes = sink.queued_bytes.clone();
        let dropped = sink.dropped.clone();
        thread::Builder::new().name("log".into()).spawn(move || {
            for line in queued {
                if io::stderr().write_all(&line).is_err() {
                    dropped.inc();
                }
                queued_bytes.fetch_sub(line.len(), SeqCst);
            }
        })?;
        Ok(sink)
    }
}

/// Whether `filter` gives a level for all modules. `warning` does not: it is a module's name.
fn has_level(filter: &str) -> bool {
    filter.split(',').any(|directive| directive.trim().parse::<LevelFilter>().is_ok())
}

fn parse_filter(filter: &str) -> Result<EnvFilter, Error> {
    let floor = if has_level(filter) { "" } else { "warn," };
    EnvFilter::try_new(format!("{floor}{filter}"))
        .map_err(|error| Error::Setup(format!("the setting log is not a filter: {error}")))
}

pub fn start(filter: &str, format: LogFormat) -> Result<(), Error> {
    let (filter, handle) = reload::Layer::new(parse_filter(filter)?);
    let sink = Arc::new(Sink::start().map_err(crate::error::no_threads)?);
    let colourless = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .log_internal_errors(false)
        .with_ansi(io::stderr().is_terminal() && !colourless)
        .with_writer(sink.clone());
    let lines = match format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    if tracing_subscriber::registry().with(filter).with(lines).try_init().is_ok() {
        _ = LOG.set(Log { filter: handle, sink });
        // The usual hook writes to stderr itself, and a thread that is stuck there never ends.
        std::panic::set_hook(Box::new(|panic| {
            let trace = std::backtrace::Backtrace::capture();
            tracing::error!(thread = thread::current().name(), %trace, "{panic}");
        }));
    }
    Ok(())
}

pub fn set_filter(filter: &str) -> Result<(), Error> {
    let parsed = parse_filter(filter)?;
    if let Some(log) = LOG.get() {
        _ = log.filter.reload(parsed);
    }
    if !has_level(filter) {
        tracing::warn!("the setting log names no level, such as info or debug, so it is warn");
    }
    Ok(())
}

/// If stderr is the file at `path` and has grown past `bytes`, that file replaces the one that ends
/// in `.old`, and a new one is begun.
pub fn rotate(path: &Path, bytes: u64) -> io::Result<()> {
    let Ok(file) = path.symlink_metadata() else { return Ok(()) };
    let is_the_file = |stream| {
        rustix::fs::fstat(stream).is_ok_and(|it| (it.st_dev, it.st_ino) == (file.dev(), file.ino()))
    };
    if file.len() <= bytes || !is_the_file(rustix::stdio::stderr()) {
        return Ok(());
    }
    fs::rename(path, path.with_added_extension("old"))?;
    let fresh = File::options().create(true).append(true).mode(0o600).open(path)?;
    if is_the_file(rustix::stdio::stdout()) {
        rustix::stdio::dup2_stdout(&fresh)?;
    }
    Ok(rustix::stdio::dup2_stderr(&fresh)?)
}

pub fn dropped_lines() -> u64 {
    LOG.get().map_or(0, |log| log.sink.dropped.get())
}

pub fn flush() {
    let Some(log) = LOG.get() else { return };
    let began = Instant::now();
    while log.sink.queued_bytes.load(SeqCst) > 0 && began.elapsed() < FLUSH_TIME {
        thread::sleep(Duration::from_millis(1));
    }
}
