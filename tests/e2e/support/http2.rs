//! HTTP/2 frame by frame (RFC 9113), for clients that no library would play.

use std::io;

use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt};

pub const DATA: u8 = 0;
pub const RESET: u8 = 3;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const WINDOW_UPDATE: u8 = 8;

const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const INITIAL_WINDOW_SIZE: u16 = 4;
const FIRST_WINDOW: u32 = 65_535;
const LARGEST_WINDOW: u32 = (1 << 31) - 1;

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// How a client begins. Its windows are so large that only TCP holds the server back.
pub fn preface() -> Vec<u8> {
    let setting = [&INITIAL_WINDOW_SIZE.to_be_bytes()[..], &LARGEST_WINDOW.to_be_bytes()].concat();
    [
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec(),
        frame(SETTINGS, 0, 0, &setting),
        widen(0, LARGEST_WINDOW - FIRST_WINDOW),
    ]
    .concat()
}

pub fn ping() -> Vec<u8> {
    frame(PING, 0, 0, &[0; 8])
}

pub fn widen(stream: u32, bytes: u32) -> Vec<u8> {
    frame(WINDOW_UPDATE, 0, stream, &bytes.to_be_bytes())
}

/// Opens a gRPC call on `stream`, which must be odd.
pub fn open_call(stream: u32, path: &str) -> Vec<u8> {
    let mut block = Vec::new();
    for (name, value) in [
        (":method", "POST"),
        (":scheme", "http"),
        (":path", path),
        (":authority", "replica"),
        ("content-type", "application/grpc"),
    ] {
        // HPACK's literal without indexing.
        block.push(0);
        for text in [name, value] {
            block.push(text.len() as u8);
            block.extend(text.as_bytes());
        }
    }
    frame(HEADERS, END_HEADERS, stream, &block)
}

pub fn send(stream: u32, message: &impl Message) -> Vec<u8> {
    let (uncompressed, bytes) = ([0], message.encode_to_vec());
    frame(
        DATA,
        0,
        stream,
        &[&uncompressed[..], &(bytes.len() as u32).to_be_bytes(), &bytes].concat(),
    )
}

pub fn end_call(stream: u32) -> Vec<u8> {
    frame(DATA, END_STREAM, stream, &[])
}

/// The kind and payload of the next frame.
pub async fn read_frame(from: &mut (impl AsyncRead + Unpin)) -> io::Result<(u8, Vec<u8>)> {
    let mut header = [0; 9];
    from.read_exact(&mut header).await?;
    let mut payload = vec![0; u32::from_be_bytes([0, header[0], header[1], header[2]]) as usize];
    from.read_exact(&mut payload).await?;
    Ok((header[3], payload))
}
