//! Responses that are too large, malformed, or from a server that is no replica.

use std::{convert::Infallible, future::ready, time::Duration};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use suprabft_chain::{
    Act, Evidence, Kind,
    moonshot::{self, Exhibit},
};
use suprabft_client::{BlockRef, Client, Error, PublicKey};
use suprabft_crypto::{Signature, codec::Codec};
use suprabft_proto as proto;
use tonic::{
    body::Body,
    codegen::http::{HeaderMap, Request, Response},
    transport::{Server, server::TcpIncoming},
};

use crate::{chain::genesis, mock::Mock};

const PAST_THE_LIMIT: usize = 5 << 20;
/// For a call that is tried until its time is up.
const SHORT_TIMEOUT: Duration = Duration::from_secs(2);
const LONG_TIMEOUT: Duration = Duration::from_secs(30);

fn client(endpoint: &str, timeout: Duration) -> Client {
    Client::builder([endpoint]).timeout(timeout).build().unwrap()
}

/// An HTTP/2 server that gives the same response to every request.
fn serve(respond: fn() -> Response<Body>) -> String {
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let endpoint = format!("http://{}", incoming.local_addr().unwrap());
    let service = tower::service_fn(move |_: Request<Body>| ready(Ok::<_, Infallible>(respond())));
    tokio::spawn(Server::builder().serve_with_incoming(service, incoming));
    endpoint
}

fn page(status: u16) -> Response<Body> {
    let html = Body::new(Full::new(Bytes::from("<html>no</html>")));
    Response::builder().status(status).header("content-type", "text/html").body(html).unwrap()
}

#[tokio::test]
async fn an_answer_past_the_message_limit_is_not_taken_for_something_missing() {
    let huge = Bytes::from(vec![7; PAST_THE_LIMIT]);
    let receipt = Some(proto::Receipt { block: huge.clone(), ..Default::default() });
    let replica = Mock { query_answer: huge, receipt, ..Mock::default() }.serve();
    let client = client(&replica, LONG_TIMEOUT);

    let error = client.query("all").await.unwrap_err();
    assert!(matches!(&error, Error::Refused(why) if why.contains("4 MiB")), "{error:?}");
    let error = client.submit("pay 10").await.unwrap_err();
    assert!(matches!(error, Error::TimedOut { .. }), "{error:?}");
}

#[tokio::test]
async fn a_server_that_is_no_replica_has_taken_nothing() {
    let servers = [
        (serve(|| page(200)), "HTTP status 200"),
        (serve(|| page(502)), "HTTP status 502"),
        (serve(|| tonic::Status::unimplemented("").into_http()), "does not offer this call"),
    ];
    for (server, words) in servers {
        let error = client(&server, SHORT_TIMEOUT).submit("pay 10").await.unwrap_err();
        let text = error.to_string();
        assert!(matches!(error, Error::Unreachable(_)), "{error:?}");
        assert!(text.contains(words) && text.contains("nothing was sent"), "{text}");
    }
}

#[tokio::test]
async fn a_proxy_that_wants_a_token_is_named() {
    let proxy = serve(|| page(401));
    let error = client(&proxy, SHORT_TIMEOUT).status().await.unwrap_err();
    assert!(matches!(&error, Error::Refused(why) if why.contains(&proxy)), "{error:?}");
}

#[tokio::test]
async fn status_details_that_are_not_base64_cause_no_panic() {
    fn status() -> HeaderMap {
        let fields =
            [("grpc-status", "3"), ("grpc-message", "no"), ("grpc-status-details-bin", "!")];
        fields.into_iter().map(|(name, it)| (name.parse().unwrap(), it.parse().unwrap())).collect()
    }
    let in_headers = serve(|| {
        let mut response = Response::new(Body::empty());
        *response.headers_mut() = status();
        response
    });
    let in_trailers = serve(|| {
        // An empty message comes first.
        let body = Full::new(Bytes::from(vec![0; 5])).with_trailers(ready(Some(Ok(status()))));
        let response = Response::builder().header("content-type", "application/grpc");
        response.body(Body::new(body)).unwrap()
    });
    for server in [in_headers, in_trailers] {
        let answer = client(&server, LONG_TIMEOUT).query("any").await;
        assert_eq!(answer, Err(Error::Refused("no".into())));
    }
}

#[tokio::test]
async fn evidence_without_end_is_a_lie() {
    let header = genesis("real").block().header;
    let first = Exhibit { kind: Kind::Normal, header, signature: Signature([0; 64]) };
    let (offender, second) = (PublicKey([0; 32]), first.clone());
    let piece =
        Evidence::Moonshot(moonshot::Evidence { offender, act: Act::Prepare, first, second });
    let proof = Some(proto::Proof::moonshot(piece.encode()));
    let evidence = proto::Evidence { proof, ..Default::default() };
    let liar = Mock { evidence, ..Mock::default() }.serve();

    let error = client(&liar, LONG_TIMEOUT).evidence().await.unwrap_err();
    assert!(matches!(&error, Error::Lied(lie) if lie.reason.contains("every limit")), "{error:?}");
}

#[tokio::test]
async fn a_block_does_not_keep_the_padding_of_its_parts_in_memory() {
    const PADDING_BYTES: usize = 1 << 20;
    let digest = Bytes::from(vec![0; 32]);
    let header =
        proto::BlockHeader { digest: digest.clone(), parent: digest.clone(), ..Default::default() };
    let padded = proto::BlockPart {
        transactions: vec![proto::Transaction { id: digest, data: "x".into() }],
        proof: Some(proto::Proof::moonshot(vec![0; PADDING_BYTES])),
        last: true,
        ..Default::default()
    };
    let block = vec![proto::BlockPart { header: Some(header), ..Default::default() }, padded];
    let liar = Mock { block, ..Mock::default() }.serve();

    let mut block = client(&liar, LONG_TIMEOUT).block(BlockRef::Latest).await.unwrap();

    // The last slice of a buffer can grow back to the size of that buffer.
    let mut data = block.transactions.remove(0).data.try_into_mut().unwrap();
    data.clear();
    assert!(!data.try_reclaim(PADDING_BYTES));
}
