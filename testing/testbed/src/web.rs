//! Just enough HTTP to read a local replica's metrics and checks, and to load its JSON port.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, Result, ensure};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

const TIME_LIMIT: Duration = Duration::from_secs(5);

/// Returns the status code and the body.
pub async fn get(address: SocketAddr, path: &str) -> Result<(u16, String)> {
    let response =
        exchange(address, &format!("GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n")).await?;
    let (head, body) = response.split_once("\r\n\r\n").context("the answer is not HTTP")?;
    let status = head.split(' ').nth(1).unwrap_or_default().parse()?;
    Ok((status, body.to_owned()))
}

pub async fn exchange(address: SocketAddr, request: &str) -> Result<String> {
    let talk = async {
        let mut tcp = TcpStream::connect(address).await?;
        tcp.write_all(request.as_bytes()).await?;
        let mut response = String::new();
        tcp.read_to_string(&mut response).await?;
        Ok(response)
    };
    tokio::time::timeout(TIME_LIMIT, talk).await?
}

/// The sum of the samples whose name and labels begin with `name`.
pub async fn metric(address: SocketAddr, name: &str) -> Result<f64> {
    let (_, text) = get(address, "/metrics").await?;
    let samples = text.lines().filter(|line| line.starts_with(name));
    Ok(samples.filter_map(|line| line.rsplit_once(' ')?.1.parse::<f64>().ok()).sum())
}

/// One HTTP/1.1 connection to a port on loopback, for many calls.
pub struct KeepAlive(BufReader<TcpStream>);

impl KeepAlive {
    pub async fn connect(port: u16) -> Result<Self> {
        Ok(Self(BufReader::new(TcpStream::connect(("127.0.0.1", port)).await?)))
    }

    /// Returns the status code, and discards the answer.
    pub async fn call(&mut self, method: &str, path: &str, body: &[u8]) -> Result<u16> {
        let length = body.len();
        let request = format!(
            "{method} {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n"
        );
        self.0.write_all(&[request.as_bytes(), body].concat()).await?;
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            ensure!(self.0.read_line(&mut head).await? > 0, "the replica has hung up");
        }
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
        self.0
            .read_exact(&mut vec![0; length.context("the answer has no length")?.parse()?])
            .await?;
        Ok(head.split(' ').nth(1).unwrap_or_default().parse()?)
    }
}
