//! Clients without a token that misuse HTTP/2 itself.

use std::fs;

use suprabft_client::Client;
use tokio::{
    io::AsyncWriteExt,
    net::{TcpSocket, TcpStream},
    process::Child,
};
use tonic::Code;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_request::MessageRequest,
};

use crate::support::{LIMIT, Net, bounded, eventually, fresh, http2};

const TOKEN: &str = "a-token-of-enough-length";

fn open_sockets(replica: &Child) -> usize {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", replica.id().unwrap())).unwrap();
    let targets = descriptors.flatten().filter_map(|entry| fs::read_link(entry.path()).ok());
    targets.filter(|target| target.to_string_lossy().starts_with("socket:")).count()
}

/// Asks for more descriptions than the connection can hold, watches the health, and reads nothing.
async fn never_read(port: u16) -> TcpStream {
    let message_request = Some(MessageRequest::FileContainingSymbol("suprabft.v1.Chain".into()));
    let describe = ServerReflectionRequest { message_request, host: String::new() };
    let frames = [
        http2::preface(),
        http2::open_call(1, "/grpc.health.v1.Health/Watch"),
        http2::send(1, &HealthCheckRequest::default()),
        http2::end_call(1),
        http2::open_call(3, "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo"),
        http2::send(3, &describe).repeat(1000),
    ];
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(1024).unwrap();
    let mut connection = socket.connect(([127, 0, 0, 1], port).into()).await.unwrap();
    connection.write_all(&frames.concat()).await.unwrap();
    connection
}

/// Waits until the replica has written all that the kernel takes for `connection`.
async fn until_blocked(connection: &TcpStream) {
    let ends = [connection.peer_addr(), connection.local_addr()].map(Result::unwrap);
    let name = format!("0100007F:{:04X} 0100007F:{:04X}", ends[0].port(), ends[1].port());
    let mut before = None;
    eventually("its answers pile up", async || {
        let table = fs::read_to_string("/proc/net/tcp").unwrap();
        let Some((_, rest)) = table.split_once(&name) else { return false };
        let unsent = rest.split([' ', ':']).nth(2).unwrap().to_owned();
        unsent != "00000000" && before.replace(unsent.clone()) == Some(unsent)
    })
    .await;
}

#[tokio::test]
async fn strangers_that_never_read_stay_within_the_limit_on_connections() {
    const CONNECTIONS: usize = 4;
    let limit = CONNECTIONS.to_string();
    let net =
        Net::planned_with(1, &[("client_tokens", "tokens"), ("max_client_connections", &limit)]);
    net.write_file(0, "tokens", TOKEN);
    let replica = net.adopt(0, &mut net.replica(0)).await;
    let (at_rest, mut strangers) = (open_sockets(&replica), Vec::new());
    for _ in 0..5 * CONNECTIONS {
        let mut stranger = never_read(net.member(0).unwrap().port).await;
        until_blocked(&stranger).await;
        // HTTP/2 reads no more until it has written the answer to this.
        stranger.write_all(&http2::ping()).await.unwrap();
        strangers.push(stranger);
    }
    // One that was evicted may still be closing.
    let open = open_sockets(&replica) - at_rest;
    assert!(open <= CONNECTIONS + 1, "{open} connections are open");
    assert!(net.dropped(0, "connections").await >= 4.0 * CONNECTIONS as f64);

    let client = Client::builder(net.endpoints()).token(TOKEN).timeout(LIMIT).build().unwrap();
    client.submit(fresh(16)).await.unwrap();
}

#[tokio::test]
async fn calls_that_need_no_token_are_few_and_small() {
    let net = Net::of(1).await;
    let mut health = HealthClient::new(net.channel(0).await);
    let long = HealthCheckRequest { service: "x".repeat(2000) };
    assert_eq!(health.check(long).await.unwrap_err().code(), Code::OutOfRange);

    let mut health = HealthClient::new(net.channel(0).await);
    let mut watches = Vec::new();
    for _ in 0..16 {
        watches.push(health.watch(HealthCheckRequest::default()).await.unwrap());
    }
    let one_more = health.watch(HealthCheckRequest::default()).await;
    assert_eq!(one_more.unwrap_err().code(), Code::ResourceExhausted);
    assert_eq!(net.dropped(0, "calls").await, 1.0);
}

#[tokio::test]
async fn a_client_that_provokes_resets_without_end_is_cut_off() {
    const ENDLESS: u32 = 5000;
    let net = Net::of(1).await;
    let mut connection =
        TcpStream::connect(("127.0.0.1", net.member(0).unwrap().port)).await.unwrap();
    connection.set_nodelay(true).unwrap();
    connection.write_all(&http2::preface()).await.unwrap();
    let mut provoke = async |stream: u32| {
        let call = http2::open_call(stream, "/grpc.health.v1.Health/Check");
        // The window is at its largest already, so this breaks the protocol.
        connection.write_all(&[call, http2::widen(stream, 1)].concat()).await?;
        while http2::read_frame(&mut connection).await?.0 != http2::RESET {}
        std::io::Result::Ok(())
    };
    let mut resets = 0;
    while resets < ENDLESS && bounded(provoke(2 * resets + 1)).await.is_ok() {
        resets += 1;
    }
    assert!((100..ENDLESS).contains(&resets), "{resets} resets");
    net.commit(0).await;
}
