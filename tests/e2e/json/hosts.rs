//! The host names under which the two ports answer, and who sees the explorer's contents.

use hyper_util::{
    client::legacy::Client,
    rt::{TokioExecutor, TokioIo},
};
use suprabft_proto::GetStatusRequest;
use tokio::net::TcpStream;

use super::http::{call_port, ports};
use crate::support::{Net, command, run};

/// Both ports listen on every address, as in a container.
async fn exposed(settings: &[(&str, &str)]) -> Net {
    let net = Net::planned_with(1, settings);
    net.configure(0, |config| {
        config.allow_insecure_clients = true;
        config.client_listen.set_ip([0, 0, 0, 0].into());
        config.http_listen.set_ip([0, 0, 0, 0].into());
    });
    net.start(0).await.unwrap();
    net
}

async fn codes_for(net: &Net, host: &str) -> [u16; 2] {
    let [client, http] = ports(net);
    let status = call_port(client, &format!("GET /v1/status\nHost: {host}"), "").await;
    [status.code, call_port(http, &format!("GET /healthz\nHost: {host}"), "").await.code]
}

async fn look_up(net: &Net, header: &str) -> u16 {
    call_port(ports(net)[1], &format!("GET /api/find/0\n{header}"), "").await.code
}

#[tokio::test]
async fn a_port_without_tokens_checks_the_host_wherever_it_listens() {
    let net = exposed(&[]).await;
    for host in ["rebound.example", "localhost.rebound.example", "é.example", "localhost\nHost: a"]
    {
        assert_eq!(codes_for(&net, host).await, [403; 2], "{host}");
    }
    for host in ["LOCALHOST:80", "localhost.", "[::1]", "[::1]:80", "192.0.2.1:7100"] {
        assert_eq!(codes_for(&net, host).await, [200; 2], "{host}");
    }
}

#[tokio::test]
async fn the_host_is_also_checked_in_an_absolute_url_and_in_http_2() {
    let net = Net::of(1).await;
    let port = ports(&net)[0];
    let absolute = "GET http://rebound.example/v1/status\nHost: localhost";
    assert_eq!(call_port(port, absolute, "").await.code, 403);

    let to_replica = tower::service_fn(move |_| {
        Box::pin(async move { TcpStream::connect(("127.0.0.1", port)).await.map(TokioIo::new) })
    });
    let client =
        Client::builder(TokioExecutor::new()).http2_only(true).build::<_, String>(to_replica);
    for (host, code) in [("rebound.example", 403), ("localhost", 200)] {
        let answer = client.get(format!("http://{host}/v1/status").parse().unwrap()).await;
        assert_eq!(answer.unwrap().status(), code);
    }
}

#[tokio::test]
async fn a_web_page_cannot_call_grpc_through_a_proxy() {
    let net = Net::of(1).await;
    let mut request = tonic::Request::new(GetStatusRequest {});
    request.metadata_mut().insert("origin", "http://rebound.example".parse().unwrap());
    net.rpc(0).await.get_status(request).await.unwrap_err();
}

#[tokio::test]
async fn allowed_hosts_lists_further_names() {
    let net = Net::with(1, &[("allowed_hosts", "replica, Chain.example")]).await;
    for (host, code) in [("replica", 200), ("chain.example:443", 200), ("a.chain.example", 403)] {
        assert_eq!(codes_for(&net, host).await, [code; 2], "{host}");
    }
    for mistake in ["replica:7100", "http://replica", "*"] {
        let mut replica = command(["run", "--home"]);
        replica.arg(net.home(0).0).env("SUPRABFT_ALLOWED_HOSTS", mistake);
        run(&mut replica).await.fails(1, "give each host name alone");
    }
}

#[tokio::test]
async fn the_explorer_shows_no_contents_off_loopback() {
    let net = exposed(&[]).await;
    assert_eq!(look_up(&net, "Host: localhost").await, 403);
    assert_eq!(net.probe(0, "/metrics").await.unwrap().0, 200);
}

#[tokio::test]
async fn the_explorer_shows_no_contents_through_a_proxy() {
    let net = Net::of(1).await;
    assert_eq!(look_up(&net, "Host: localhost").await, 200);
    for sign in ["Host: 192.0.2.1", "X-Forwarded-For: 192.0.2.1", "Via: 1.1 a", "Connection: close"]
    {
        assert_eq!(look_up(&net, sign).await, 403, "{sign}");
    }
}

#[tokio::test]
async fn public_explorer_shows_the_contents_to_everyone() {
    let net = exposed(&[("public_explorer", "true")]).await;
    assert_eq!(look_up(&net, "Host: 192.0.2.1\nX-Forwarded-For: 192.0.2.2").await, 200);
    assert_eq!(look_up(&net, "Host: rebound.example").await, 403);
}
