//! More ordinary clients than a limit allows.

use futures::{StreamExt, stream};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use suprabft_client::Wait;
use suprabft_proto::{GetStatusRequest, SubmitStreamRequest, SubscribeRequest};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::mpsc,
};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Code;

use crate::{
    json::http::{call, get, ports, read_head, read_until, send},
    support::{Net, bounded, eventually, fresh, receipt},
};

/// Asks on a connection that stays open, and returns the status.
async fn ask(connection: &mut TcpStream, path: &str) -> u16 {
    let request = format!("HEAD {path} HTTP/1.1\r\nHost: localhost\r\n\r\n");
    connection.write_all(request.as_bytes()).await.unwrap();
    read_head(connection).await.code
}

async fn connect(port: u16) -> TcpStream {
    TcpStream::connect(("127.0.0.1", port)).await.unwrap()
}

#[tokio::test]
async fn idle_connections_give_way_and_those_in_use_stay() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let net = Net::of(1).await;
    let [client, http] = ports(&net);
    let mut watch = send(client, "GET /v1/changes", "").await;
    read_head(&mut watch).await;
    for (port, path, crowd) in [(client, "/v1/status", 1100), (http, "/healthz", 200)] {
        let (mut in_use, mut idle) = (connect(port).await, Vec::new());
        for _ in 0..crowd {
            let mut connection = connect(port).await;
            assert_eq!(ask(&mut connection, path).await, 200);
            idle.push(connection);
            assert_eq!(ask(&mut in_use, path).await, 200);
        }
        assert_eq!(bounded(idle[0].read(&mut [0])).await.unwrap(), 0);
    }
    call(&net, "PUT /v1/kv/k", "news").await.json(200);
    read_until(&mut watch, "news").await;
}

#[tokio::test]
async fn silent_connections_do_not_displace_a_scraper() {
    let net = Net::of(1).await;
    let port = ports(&net)[1];
    let (mut scraper, mut silent) = (connect(port).await, Vec::new());
    assert_eq!(ask(&mut scraper, "/metrics").await, 200);
    for _ in 0..100 {
        silent.push(connect(port).await);
    }
    assert_eq!(bounded(silent[0].read(&mut [0])).await.unwrap(), 0);
    assert_eq!(ask(&mut scraper, "/metrics").await, 200);
}

#[tokio::test]
async fn an_idle_grpc_connection_gives_way_and_its_client_goes_on() {
    let net = Net::with(1, &[("max_client_connections", "2")]).await;
    let mut clients = Vec::new();
    for _ in 0..6 {
        let client = net.at(&[0]);
        client.submit(fresh(16)).await.unwrap();
        clients.push(client);
    }
    clients[0].submit(fresh(16)).await.unwrap();
}

#[tokio::test]
async fn if_all_connections_are_busy_the_caller_and_the_log_are_told_the_setting() {
    let net = Net::with(1, &[("max_client_connections", "2")]).await;
    let mut watch = send(ports(&net)[0], "GET /v1/changes", "").await;
    read_head(&mut watch).await;
    let mut rpc = net.rpc(0).await;
    let _subscription = rpc.subscribe(SubscribeRequest::default()).await.unwrap();

    let refused = call(&net, "PUT /v1/kv/k", "v").await;
    assert!(refused.fails(503, "unreachable").to_string().contains("max_client_connections"));
    assert_eq!(refused.header("retry-after"), Some("1"));
    let refusal = net.rpc(0).await.get_status(GetStatusRequest {}).await.unwrap_err();
    assert!(refusal.code() == Code::Unavailable && refusal.message().contains("max_client_conn"));
    net.await_log(0, "max_client_connections").await;
    rpc.get_status(GetStatusRequest {}).await.unwrap();

    drop(watch);
    eventually("there is room", async || get(&net, "/v1/kv/k").await.code == 404).await;
}

#[tokio::test]
async fn if_all_subscriptions_are_taken_the_caller_and_the_log_are_told_the_setting() {
    let net = Net::with(1, &[("max_client_streams", "1")]).await;
    let mut rpc = net.rpc(0).await;
    let _subscription = rpc.subscribe(SubscribeRequest::default()).await.unwrap();
    let refused = get(&net, "/v1/changes").await.fails(429, "unreachable");
    assert!(refused.to_string().contains("max_client_streams"), "{refused}");
    net.await_log(0, "max_client_streams").await;
}

#[tokio::test]
async fn an_idle_submit_stream_gives_way() {
    let net = Net::with(1, &[("max_client_streams", "4")]).await;
    let mut rpc = net.rpc(0).await;
    let mut idle =
        rpc.submit_stream(stream::pending::<SubmitStreamRequest>()).await.unwrap().into_inner();
    net.commit_many(0, 10, 16).await;
    assert_eq!(bounded(idle.next()).await.unwrap().unwrap_err().code(), Code::Unavailable);
}

#[tokio::test]
async fn the_stream_of_a_client_library_goes_on_after_it_has_given_way() {
    let net = Net::with(1, &[("max_client_streams", "4")]).await;
    let (input, transactions) = mpsc::unbounded_channel();
    let transactions = UnboundedReceiverStream::new(transactions);
    let mut answers = net.at(&[0]).submit_stream(transactions, Wait::Committed);
    let mut commit = async || {
        input.send(fresh(16)).unwrap();
        receipt(bounded(answers.next()).await.unwrap().unwrap().verdict).height
    };
    let before = commit().await;
    net.commit_many(0, 1, 16).await;
    assert!(commit().await > before);
}
