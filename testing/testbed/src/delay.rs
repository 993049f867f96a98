//! Passing a connection's bytes on late, as a long link would.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use bytes::{Bytes, BytesMut};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::mpsc,
};

use crate::alarm::Alarm;

const CHUNK_BYTES: usize = 64 << 10;
/// Chunks in flight in one direction of one connection.
const IN_FLIGHT: usize = 1024;

/// `transit` says how long the bytes that have just been read are to take.
pub async fn pump(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    transit: impl Fn() -> Duration,
) -> Result<()> {
    let (sender, mut in_flight) = mpsc::channel::<(Option<Instant>, Bytes)>(IN_FLIGHT);
    let read = async move {
        let mut buffer = BytesMut::new();
        loop {
            if buffer.capacity() < CHUNK_BYTES / 4 {
                buffer.reserve(CHUNK_BYTES);
            }
            let length = from.read_buf(&mut buffer).await.unwrap_or(0);
            let transit = transit();
            let due = (!transit.is_zero()).then(|| Instant::now() + transit);
            if length == 0 || sender.send((due, buffer.split().freeze())).await.is_err() {
                return Ok(());
            }
        }
    };
    let write = async {
        let mut alarm = Alarm::default();
        while let Some((due, chunk)) = in_flight.recv().await {
            if let Some(due) = due {
                alarm.sleep_until(due).await?;
            }
            to.write_all(&chunk).await?;
        }
        bail!("the sender has closed")
    };
    tokio::try_join!(biased; read, write).map(|((), ())| ())
}
