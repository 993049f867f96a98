//! What stock gRPC clients see, and who is let in.

use std::fs;

use futures::{StreamExt, TryStreamExt};
use prost::Message;
use suprabft_client::{Client, TxId};
use suprabft_proto::{GetBlocksRequest, SubmitRequest, SubmitResponse};
use suprabft_testbed::Plan;
use tonic::Code;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest,
};

use crate::support::{LIMIT, Net, run};

#[tokio::test]
async fn reflection_describes_the_service() {
    let net = Net::of(1).await;
    let channel = net.channel(0).await;
    let message_request = Some(MessageRequest::ListServices(String::new()));
    let requests =
        futures::stream::iter([ServerReflectionRequest { message_request, host: String::new() }]);
    let mut answers = ServerReflectionClient::new(channel)
        .server_reflection_info(requests)
        .await
        .unwrap()
        .into_inner();
    assert!(format!("{:?}", answers.next().await).contains("suprabft.v1.Chain"));
}

#[tokio::test]
async fn large_blocks_reach_a_client_with_the_stock_message_limit() {
    let net = Net::of(4).await;
    // Without a quorum they pile up, and so go into few and full blocks.
    net.kill_all(&[2, 3]).unwrap();
    let pile_up = async {
        net.await_node(0, "take them", |status| status.pending >= 20).await.unwrap();
        net.start(2).await.unwrap();
    };
    let (receipts, ()) = tokio::join!(net.commit_many(0, 20, 1 << 20), pile_up);
    let request = GetBlocksRequest { from: 0, to: u64::MAX, prove: true };
    let parts: Vec<_> = net
        .rpc(0)
        .await
        .get_blocks(request)
        .await
        .unwrap()
        .into_inner()
        .try_collect()
        .await
        .unwrap();
    assert_eq!(parts.iter().map(|part| part.transactions.len()).sum::<usize>(), 20);
    let sizes = net
        .assert_holds(&[0, 2], &receipts)
        .await
        .into_iter()
        .map(|block| block.transactions.len());
    assert!((5..=16).contains(&sizes.max().unwrap()));
}

#[tokio::test]
async fn an_oversized_request_is_told_the_limit() {
    let net = Net::of(1).await;
    let request = SubmitRequest { data: vec![0; 5 << 20].into(), ..SubmitRequest::default() };
    let refusal = net.rpc(0).await.submit(request).await.unwrap_err();
    assert!(refusal.code() == Code::InvalidArgument && refusal.message().contains("4 MiB"));
}

#[tokio::test]
async fn a_request_with_reordered_and_unknown_fields_gives_the_same_id() {
    #[derive(Clone, PartialEq, Message)]
    struct Later {
        #[prost(string, tag = "99")]
        unknown: String,
        #[prost(bytes = "vec", tag = "1")]
        data: Vec<u8>,
    }
    let net = Net::of(1).await;
    let receipt = net.at(&[0]).submit("same").await.unwrap();
    let mut grpc = tonic::client::Grpc::new(net.channel(0).await);
    grpc.ready().await.unwrap();
    let request = tonic::Request::new(Later { unknown: "extra".into(), data: b"same".into() });
    let call = grpc.unary(
        request,
        "/suprabft.v1.Chain/Submit".parse().unwrap(),
        tonic_prost::ProstCodec::default(),
    );
    let response: SubmitResponse = call.await.unwrap().into_inner();
    assert_eq!(
        (&response.id[..], response.receipt.unwrap().height),
        (&TxId::of(b"same").0[..], receipt.height)
    );
}

#[tokio::test]
async fn tls_and_a_token_are_both_required_and_no_secret_reaches_the_log() {
    const TOKEN: &str = "a-token-of-enough-length";
    let files = [
        ("client_tls_cert", "cert.pem"),
        ("client_tls_key", "key.pem"),
        ("client_tokens", "tokens"),
        ("log", "trace"),
    ];
    let settings = files.map(|(name, value)| (name.into(), value.into())).into();
    let net = Net::planned(&Plan { settings, ..Plan::on_free_ports(1) });
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let contents =
        [identity.cert.pem(), identity.signing_key.serialize_pem(), format!("{TOKEN}\r\n")];
    files
        .iter()
        .zip(&contents)
        .for_each(|((_, file), text)| fs::write(net.home(0).0.join(file), text).unwrap());
    net.start(0).await.unwrap();

    let plain = net.endpoints().remove(0);
    let secure = format!(
        "submit x --timeout 60s --endpoint {} --genesis genesis.toml",
        plain.replace("http", "https")
    );
    let trusting = format!("{secure} --ca node-0/cert.pem");
    run(net.command(&trusting).env("SUPRABFT_TOKEN", TOKEN)).await.ok();
    net.cli(&format!("{trusting} --token-file node-0/tokens")).await.ok();
    net.cli(&trusting).await.fails(1, "needs a valid bearer token");
    run(net.command(&trusting).env("SUPRABFT_TOKEN", "a-guess-of-enough-length"))
        .await
        .fails(1, "bearer token");
    assert!(
        Client::builder([plain])
            .token(TOKEN)
            .timeout(LIMIT / 100)
            .build()
            .unwrap()
            .status()
            .await
            .is_err()
    );
    let look_up =
        suprabft_testbed::web::get(net.member(0).unwrap().http_address(), "/api/find/1").await;
    assert_eq!(look_up.unwrap().0, 403);

    let (log, key) = (net.log_of(0), fs::read_to_string(net.home(0).key()).unwrap());
    let secrets = [TOKEN, "a-guess", key.trim(), contents[1].lines().nth(1).unwrap()];
    assert!(log.contains("TRACE") && secrets.iter().all(|secret| !log.contains(secret)));
}
