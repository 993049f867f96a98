//! HTTP/1 byte by byte, for requests that a library would tidy up or refuse to send.

use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::support::{Net, bounded};

pub struct Answer {
    pub code: u16,
    head: String,
    pub body: String,
}

impl Answer {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    #[track_caller]
    pub fn json(&self, code: u16) -> Value {
        assert_eq!(self.code, code, "{}", self.body);
        self.body.parse().unwrap()
    }

    #[track_caller]
    pub fn fails(&self, code: u16, kind: &str) -> Value {
        let object = self.json(code);
        assert_eq!(object["error"]["kind"], kind, "{object}");
        object
    }

    /// The id and the data of each.
    pub fn events(&self) -> Vec<(&str, Value)> {
        let events =
            self.body.split_terminator("\n\n").map(|event| event.split_once("\ndata: ").unwrap());
        events.map(|(id, data)| (id.strip_prefix("id: ").unwrap(), data.parse().unwrap())).collect()
    }
}

/// `head` is a method and a path, and then a header on each line. HTTP/1.0 has no chunks to undo.
pub async fn send(port: u16, head: &str, body: impl AsRef<[u8]>) -> TcpStream {
    let (line, headers) = head.split_once('\n').unwrap_or((head, "Accept: */*"));
    let (headers, length) = (headers.replace('\n', "\r\n"), body.as_ref().len());
    let head = format!("{line} HTTP/1.0\r\n{headers}\r\nContent-Length: {length}\r\n\r\n");
    let mut socket = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    socket.write_all(&[head.as_bytes(), body.as_ref()].concat()).await.unwrap();
    socket
}

/// Reads up to the next `end`, and returns what came before it.
pub async fn read_until(socket: &mut TcpStream, end: &str) -> String {
    let mut bytes = Vec::new();
    while !bytes.ends_with(end.as_bytes()) {
        bytes.push(bounded(socket.read_u8()).await.expect("the connection was closed"));
    }
    String::from_utf8(bytes).unwrap().strip_suffix(end).unwrap().into()
}

/// Leaves the body unread.
pub async fn read_head(socket: &mut TcpStream) -> Answer {
    let head = read_until(socket, "\r\n\r\n").await;
    Answer { code: head.split(' ').nth(1).unwrap().parse().unwrap(), head, body: String::new() }
}

pub async fn call_port(port: u16, head: &str, body: impl AsRef<[u8]>) -> Answer {
    let mut socket = send(port, head, body).await;
    let mut answer = read_head(&mut socket).await;
    bounded(socket.read_to_string(&mut answer.body)).await.unwrap();
    answer
}

/// The client port and the HTTP port of the first replica.
pub fn ports(net: &Net) -> [u16; 2] {
    let member = net.member(0).unwrap();
    [member.port, member.http_address().port()]
}

pub async fn call(net: &Net, head: &str, body: impl AsRef<[u8]>) -> Answer {
    call_port(ports(net)[0], head, body).await
}

pub async fn get(net: &Net, path: &str) -> Answer {
    call(net, &format!("GET {path}"), "").await
}
