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
use rustix::net::{Shutdown, sockopt};
use tendermint_proto::v0_38::abci::{Request, RequestFlush, Response, request, response};

/// As in CometBFT's own client.
const MAX_MESSAGE_BYTES: usize = i32::MAX as usize;
const MAX_VARINT_BYTES: usize = 10;
/// In each byte of a varint but the last.
const MORE: u8 = 0x80;

pub struct Connection {
    socket: Mutex<BufReader<Socket>>,
    /// The same socket, to end a call that waits.
    handle: OwnedFd,
}

struct Socket {
    file: File,
    is_tcp: bool,
}

impl Read for Socket {
    /// An application without `TCP_NODELAY` holds back the rest of an answer until its first part
    /// is acknowledged, which Linux puts off for 40 ms. It forgets this option with each request.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.is_tcp {
            sockopt::set_tcp_quickack(&self.file, true)?;
        }
        self.file.read(buffer)
    }
}

impl Connection {
    /// `address` is a host and port, or the path of a Unix socket.
    pub fn open(address: &str) -> io::Result<Self> {
        let is_tcp = !address.starts_with('/');
        let handle: OwnedFd = if is_tcp {
            let tcp = TcpStream::connect(address)?;
            tcp.set_nodelay(true)?;
            sockopt::set_socket_keepalive(&tcp, true)?;
            tcp.into()
        } else {
            UnixStream::connect(address)?.into()
        };
        let socket = Socket { file: handle.try_clone()?.into(), is_tcp };
        Ok(Self { socket: Mutex::new(BufReader::new(socket)), handle })
    }

    /// It waits for as long as the application takes, since a call that is given up may still take
    /// effect.
    pub fn call(&self, request: request::Value) -> io::Result<response::Value> {
        let mut socket = self.socket.lock();
        let mut bytes = Request { value: Some(request) }.encode_length_delimited_to_vec();
        let flush = Request { value: Some(request::Value::Flush(RequestFlush {})) };
        bytes.extend(flush.encode_length_delimited_to_vec());
        socket.get_mut().file.write_all(&bytes)?;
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

#[cfg(test)]
mod tests {
    use std::{net::TcpListener, thread};

    use super::*;

    #[test]
    fn the_answers_of_an_application_on_tcp_are_acknowledged_at_once() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let connection = Connection::open(&listener.local_addr().unwrap().to_string()).unwrap();
        let (mut application, _) = listener.accept().unwrap();
        // An acknowledgement that has been waited for would set the option too.
        application.set_nodelay(true).unwrap();
        thread::spawn(move || {
            let flushed = Response { value: Some(response::Value::Flush(Default::default())) };
            while let Ok(Some(_)) = read_frame(&mut application) {
                application.write_all(&flushed.encode_length_delimited_to_vec()).unwrap();
            }
        });
        for _ in 0..10 {
            connection.call(request::Value::Flush(RequestFlush {})).unwrap();
            assert!(sockopt::tcp_quickack(&connection.handle).unwrap());
        }
    }
}
