//! One socket to the application, with one call on it at a time.

use std::{
    fs::File,
    io::{self, BufReader, Read, Write},
    net::TcpStream,
    os::{fd::OwnedFd, unix::net::UnixStream},
};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use prost::Message;
use rustix::net::Shutdown;
use tendermint_proto::v0_38::abci::{Request, RequestFlush, Response, request, response};

/// As in CometBFT's own client.
const MAX_MESSAGE_BYTES: usize = i32::MAX as usize;
const MAX_VARINT_BYTES: usize = 10;
/// In each byte of a varint but the last.
const MORE: u8 = 0x80;

pub struct Connection {
    socket: Mutex<BufReader<File>>,
    /// The same socket, to end a call that waits.
    handle: OwnedFd,
}

impl Connection {
    /// `address` is a host and port, or the path of a Unix socket.
    pub fn open(address: &str) -> io::Result<Self> {
        let handle: OwnedFd = if address.starts_with('/') {
            UnixStream::connect(address)?.into()
        } else {
            let tcp = TcpStream::connect(address)?;
            tcp.set_nodelay(true)?;
            rustix::net::sockopt::set_socket_keepalive(&tcp, true)?;
            tcp.into()
        };
        Ok(Self { socket: Mutex::new(BufReader::new(handle.try_clone()?.into())), handle })
    }

    /// It waits for as long as the application takes, since a call that is given up may still take
    /// effect.
    pub fn call(&self, request: request::Value) -> io::Result<response::Value> {
        let mut socket = self.socket.lock();
        let mut bytes = Request { value: Some(request) }.encode_length_delimited_to_vec();
        let flush = Request { value: Some(request::Value::Flush(RequestFlush {})) };
        bytes.extend(flush.encode_length_delimited_to_vec());
        socket.get_mut().write_all(&bytes)?;
        let answer = read_response(&mut *socket)?;
        match read_response(&mut *socket)? {
            response::Value::Flush(_) => Ok(answer),
            _ => Err(out_of_turn()),
        }
    }

    /// No call is made while this is held.
    pub fn pause(&self) -> MutexGuard<'_, impl Sized> {
        self.socket.lock()
    }

    pub fn hang_up(&self) {
        _ = rustix::net::shutdown(&self.handle, Shutdown::Both);
    }
}

pub fn out_of_turn() -> io::Error {
    io::Error::other("it does not answer as ABCI 2.0 (CometBFT 0.38) does")
}

fn read_response(socket: &mut impl Read) -> io::Result<response::Value> {
    let closed = || io::Error::other("it has closed the connection");
    let response = Response::decode(read_frame(socket)?.ok_or_else(closed)?);
    response.ok().and_then(|response| response.value).ok_or_else(out_of_turn)
}

/// A varint, and then so many bytes. `None` if the source ends first.
pub fn read_frame(source: &mut impl Read) -> io::Result<Option<Bytes>> {
    let mut varint = Vec::new();
    while varint.len() < MAX_VARINT_BYTES && varint.last().is_none_or(|byte| byte & MORE != 0) {
        if source.by_ref().take(1).read_to_end(&mut varint)? == 0 {
            return Ok(None);
        }
    }
    let length = prost::decode_length_delimiter(&varint[..]).map_err(|_| out_of_turn())?;
    if length > MAX_MESSAGE_BYTES {
        return Err(out_of_turn());
    }
    let mut frame = Vec::new();
    source.take(length as u64).read_to_end(&mut frame)?;
    Ok((frame.len() == length).then(|| frame.into()))
}
