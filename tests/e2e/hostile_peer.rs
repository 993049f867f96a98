//! The test itself dials a replica's peer port, with a member's key or a stranger's.

use std::time::SystemTime;

use bytes::Bytes;
use futures::StreamExt;
use hyper_util::rt::TokioIo;
use suprabft_consensus::*;
use suprabft_crypto::{SecretKey, Signer, codec::Codec};
use suprabft_files::{read_genesis, read_key};
use suprabft_node::internal::{Identity, Lane};
use suprabft_proto::{Closing, Envelope, envelope::Content, peer_client::PeerClient};
use tokio::net::TcpStream;
use tonic::{Streaming, transport::Endpoint};

use crate::support::*;

/// It has taken the place of node 3, and talks to node 0.
struct Impostor {
    key: SecretKey,
    epoch: EpochInfo,
}

impl Impostor {
    fn new(net: &Net) -> Self {
        net.kill(3).unwrap();
        Self {
            key: read_key(&net.home(3).key()).unwrap(),
            epoch: read_genesis(&net.genesis_path()).unwrap().first_epoch(),
        }
    }

    async fn send(
        &self,
        net: &Net,
        lane: Lane,
        layouts: impl Iterator<Item = Vec<u8>> + Send + 'static,
    ) -> anyhow::Result<Streaming<Closing>> {
        let member = net.member(0)?;
        let tcp = TcpStream::connect(member.peer_address()).await?;
        let mut tls = Some(TokioIo::new(
            Identity::new(&self.key, self.epoch.genesis).dial(member.key, tcp).await?,
        ));
        let once = tower::service_fn(move |_| std::future::ready(tls.take().ok_or("refused")));
        let channel = Endpoint::from_static("http://peer").connect_with_connector(once).await?;
        let envelopes =
            layouts.map(|layout| Envelope { content: Some(Content::Moonshot(layout.into())) });
        let mut request = tonic::Request::new(futures::stream::iter(envelopes));
        request.metadata_mut().insert("lane", lane.name().parse()?);
        Ok(PeerClient::new(channel).send(request).await?.into_inner())
    }

    /// Returns once the replica has read it all, or hung up.
    async fn say(
        &self,
        net: &Net,
        lane: Lane,
        layouts: impl Iterator<Item = Vec<u8>> + Send + 'static,
    ) {
        bounded(self.send(net, lane, layouts).await.unwrap().next()).await;
    }

    fn prepare(&self, round: Round, time: u64) -> Vec<u8> {
        let proposer = self.epoch.committee.leader(round);
        let header = Header::new(HeaderFields {
            round,
            proposer,
            time: Timestamp(time),
            ..(*self.epoch.root).clone()
        });
        let signature = self
            .key
            .sign(&self.epoch.signed_bytes(Statement::Prepare(Kind::Normal, header.digest())));
        Message::Prepare(Prepare { kind: Kind::Normal, header, signer: Seat(3), signature })
            .encode()
    }
}

#[tokio::test]
async fn a_stranger_and_a_member_of_another_chain_are_refused_in_the_handshake() {
    let net = Net::of(4).await;
    let member = Impostor::new(&net);
    let stranger = Impostor { key: SecretKey::generate(), epoch: member.epoch.clone() };
    let foreigner = Impostor {
        key: member.key.clone(),
        epoch: EpochInfo { genesis: GenesisDigest([1; 32]), ..member.epoch.clone() },
    };
    for (caller, admitted) in [(stranger, false), (foreigner, false), (member, true)] {
        assert_eq!(caller.send(&net, Lane::Votes, std::iter::empty()).await.is_ok(), admitted);
    }
}

#[tokio::test]
async fn a_replica_will_not_talk_to_the_wrong_key_at_an_address() {
    let net = Net::of(4).await;
    let (impostor, expected) = (Impostor::new(&net), net.member(1).unwrap().key);
    let tcp = TcpStream::connect(net.member(0).unwrap().peer_address()).await.unwrap();
    assert!(
        Identity::new(&impostor.key, impostor.epoch.genesis).dial(expected, tcp).await.is_err()
    );
}

#[tokio::test]
async fn two_prepares_in_a_round_become_evidence_that_outlasts_a_restart() {
    let net = Net::of(4).await;
    let impostor = Impostor::new(&net);
    let round = Round(net.ask(0).await.unwrap().round + 2);
    impostor
        .say(&net, Lane::Votes, [1, 2].map(|time| impostor.prepare(round, time)).into_iter())
        .await;
    net.await_node(0, "accuse", |status| status.accused == ["node-3"]).await.unwrap();
    net.commit(0).await;
    net.kill(0).unwrap();
    net.start(0).await.unwrap();
    let evidence = net.cli("evidence --node 0").await.json()["evidence"].clone();
    assert_eq!(evidence[0]["offender"], impostor.key.public().to_string());
    assert_eq!((&evidence[0]["act"], &evidence[0]["round"]), (&"prepare".into(), &round.0.into()));
}

#[tokio::test]
async fn floods_garbage_and_oversized_messages_stop_nothing_under_a_cap_on_memory() {
    let net = Net::of(4).await;
    let impostor = Impostor::new(&net);
    let mut replica = net.run_limited(0, "ulimit -d 500000").await;
    let load = Load::start(&net.at(&[0]));
    let future: Vec<_> = (1..20_000).map(|n| impostor.prepare(Round(1_000_000 * n), 1)).collect();
    impostor.say(&net, Lane::Votes, future.into_iter()).await;
    let requests = (0..20_000).map(|_| Message::Request(Request::Segment(Height(1))).encode());
    impostor.say(&net, Lane::Votes, requests).await;
    assert_eq!(net.metric(0, "suprabft_refused_messages_total").await, 0.0);

    let three: Vec<_> =
        (0..3).map(|_| fresh(1 << 20)).map(|data: Bytes| (TxId::of(&data), data)).collect();
    let oversized =
        HashedBatch::seal(&impostor.key, &impostor.epoch, Timestamp(1), &three).batch().clone();
    let endless_list = vec![8, 0xff, 0xff, 0xff, 0xff];
    let bad = [
        Message::Batch(oversized).encode(),
        endless_list,
        vec![0xff; 1000],
        vec![],
        vec![0; 100 << 20],
    ];
    impostor.say(&net, Lane::Bulk, bad.into_iter()).await;
    assert_eq!(net.metric(0, "suprabft_refused_messages_total").await, 4.0);
    load.advances().await;
    load.finish().await;
    assert!(replica.try_wait().unwrap().is_none());
}

#[tokio::test]
async fn a_peer_whose_clock_is_an_hour_ahead_is_reported() {
    let net = Net::of(4).await;
    let impostor = Impostor::new(&net);
    eventually("the skew is reported", async || {
        let clock = Timestamp(3_600_000_000).after(SystemTime::UNIX_EPOCH.elapsed().unwrap());
        let status = Message::Status(Status { clock, voting: true, ..Status::default() }).encode();
        let _open =
            impostor.send(&net, Lane::Votes, std::iter::repeat_n(status, 50_000)).await.unwrap();
        net.cli("status --node 0").await.ok().contains("the clock of node-3 is 1h ahead")
    })
    .await;
}
