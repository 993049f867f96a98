//! The test itself dials a replica's peer port, with a member's key or a stranger's.

use std::{fs, sync::Arc, time::SystemTime};

use suprabft_chain::{
    Ballot, Block, Certificate, Choice, CommitProof, Committed, EpochInfo, EpochMark,
    GenesisDigest, Header, HeaderFields, Height, Kind, PayloadDigest, Protocol, Round, Statement,
    Timestamp, TxId, ValidatorIndex, Votes, pactus::Support,
};
use suprabft_client::TransactionStatus;
use suprabft_consensus::{Message, Request, Status, mempool};
use suprabft_crypto::{SecretKey, Signer, codec::Codec};
use suprabft_files::read_key;
use suprabft_node::internal::{Identity, Lane, PIGGYBACK_BYTES, PROTOCOL_NUMBER};
use tokio::{
    io::AsyncReadExt,
    net::{TcpListener, TcpStream},
};

use crate::support::{Load, Net, bounded, eventually, exit_status, fresh, impostor::Impostor};

#[apply(also_on_pactus)]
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

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_replica_will_not_talk_to_the_wrong_key_at_an_address() {
    let net = Net::of(4).await;
    let (impostor, expected) = (Impostor::new(&net), net.member(1).unwrap().key);
    let tcp = TcpStream::connect(net.member(0).unwrap().peer_address()).await.unwrap();
    assert!(impostor.identity().dial(expected, tcp).await.is_err());
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn two_votes_in_a_round_become_evidence_that_outlasts_a_restart() {
    let net = Net::of(4).await;
    let impostor = Impostor::new(&net);
    let round = Round(net.ask(0).await.unwrap().round + 2);
    impostor
        .say(&net, Lane::Votes, [1, 2].map(|time| impostor.vote(round, time)).into_iter())
        .await;
    net.await_node(0, "accuse", |status| status.accused == ["node-3"]).await.unwrap();
    net.commit(0).await;
    net.kill(0).unwrap();
    net.start(0).await.unwrap();
    let evidence = net.cli("evidence --node 0").await.json()["evidence"].clone();
    assert_eq!(evidence[0]["offender"], impostor.key.public().to_string());
    let act = match impostor.epoch.protocol {
        Protocol::Moonshot => "prepare",
        Protocol::Pactus => "precommit",
    };
    assert_eq!((&evidence[0]["act"], &evidence[0]["round"]), (&act.into(), &round.0.into()));
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn floods_garbage_and_oversized_messages_stop_nothing_under_a_cap_on_memory() {
    let net = Net::of(4).await;
    let impostor = Impostor::new(&net);
    let mut replica = net.run_limited(0, "ulimit -d 500000").await;
    let load = Load::start(&net.at(&[0]));
    let future: Vec<_> = (1..20_000).map(|n| impostor.vote(Round(1_000_000 * n), 1)).collect();
    impostor.say(&net, Lane::Votes, future.into_iter()).await;
    let requests =
        (0..20_000).map(|_| mempool::Message::Request(Request::Segment(Height(1))).encode());
    impostor.say(&net, Lane::Votes, requests).await;
    assert_eq!(net.metric(0, "suprabft_refused_messages_total").await, 0.0);

    let oversized = impostor.batch([1 << 20; 3].map(fresh));
    let endless_list = vec![8, 0xff, 0xff, 0xff, 0xff];
    let bad = [oversized, endless_list, vec![0xff; 1000], vec![], vec![0; (8 << 20) + 1]];
    impostor.say(&net, Lane::Bulk, bad.into_iter()).await;
    assert_eq!(net.metric(0, "suprabft_refused_messages_total").await, 4.0);
    load.advances().await;
    load.finish().await;
    assert!(replica.try_wait().unwrap().is_none());
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn the_lane_for_votes_takes_a_small_batch_and_no_other_bulk_data() {
    let net = Net::of(4).await;
    let impostor = Impostor::new(&net);
    let largest = PIGGYBACK_BYTES - (impostor.batch([fresh(1000)]).len() - 1000);
    let (small, large) = (fresh(largest), fresh(largest + 1));
    let encodings = [
        impostor.batch([large.clone()]),
        mempool::Message::Segment(Vec::new()).encode(),
        impostor.batch([small.clone()]),
    ];
    impostor.say(&net, Lane::Votes, encodings.into_iter()).await;
    assert_eq!(net.metric(0, "suprabft_refused_messages_total").await, 2.0);

    let client = net.at(&[0]);
    let is_committed = async |data| {
        matches!(client.transaction(TxId::of(data)).await, Ok(TransactionStatus::Committed(_)))
    };
    eventually("the small one commits", async || is_committed(&small).await).await;
    assert!(!is_committed(&large).await);
}

#[apply(also_on_pactus)]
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

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_members_dead_connections_make_way_for_its_new_one() {
    let net = Net::of(4).await;
    let (impostor, callee) = (Impostor::new(&net), net.member(0).unwrap());
    let identity = impostor.identity();
    let mut dead = Vec::new();
    for _ in 0..20 {
        let tcp = TcpStream::connect(callee.peer_address()).await.unwrap();
        dead.push(identity.dial(callee.key, tcp).await.unwrap());
    }
    impostor.send(&net, Lane::Votes, std::iter::empty()).await.unwrap();
}

/// A first block whose parent is not the genesis block, with a commit that all four keys have signed.
fn proved_rival(net: &Net, epoch: &EpochInfo) -> Committed {
    let child_of = |parent: &Header| {
        let round = parent.round.next();
        Header::new(HeaderFields {
            round,
            height: parent.height.next(),
            parent: parent.digest(),
            proposer: epoch.committee.leader(round),
            time: parent.time.next(),
            payload: PayloadDigest::of(&[]),
            mark: EpochMark::Open,
            ..(**parent).clone()
        })
    };
    let other_root = Header::new(HeaderFields { time: Timestamp(1), ..(*epoch.root).clone() });
    let header = child_of(&other_root);
    let (votes, signed, statement) = match epoch.protocol {
        Protocol::Moonshot => {
            let child = child_of(&header);
            let prepare = Statement::Prepare(Kind::Normal, child.digest());
            (Votes::Moonshot(Kind::Normal), child, prepare)
        }
        Protocol::Pactus => {
            let precommit = Ballot::at(&header, Choice::Precommit(header.digest()));
            (Votes::Pactus(Support::Unanimous), header.clone(), Statement::Ballot(precommit))
        }
    };
    let statement = epoch.signed_bytes(statement);
    let sign = |node| {
        (ValidatorIndex(node), read_key(&net.home(node.into()).key()).unwrap().sign(&statement))
    };
    let signatures = Arc::new((0..4).map(sign).collect());
    let certificate = Certificate { epoch: epoch.number, votes, header: signed, signatures };
    Committed {
        block: Block { header: header.clone(), batches: Vec::new(), change: None },
        proof: Some(CommitProof::direct(header, certificate)),
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_proof_of_another_chain_halts_with_its_own_exit_status_until_an_operator_acts() {
    let net = Net::planned_with(4, &[]);
    let (replica, impostor) = (net.adopt(0, &mut net.replica(0)).await, Impostor::new(&net));
    let segment = mempool::Message::Segment(vec![proved_rival(&net, &impostor.epoch)]).encode();
    // The replica may be gone before it answers.
    let _call = impostor.send(&net, Lane::Bulk, std::iter::once(segment)).await;
    assert_eq!(exit_status(replica).await, Some(3));
    assert!(net.log_of(0).contains("another block than ours is proved at height 1"));

    net.cli("run --home node-0").await.fails(3, "HALTED is removed").fails_as("halted");
    fs::remove_file(net.home(0).data().join("HALTED")).unwrap();
    net.start(0).await.unwrap();
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_peer_with_another_protocol_number_is_refused_and_the_status_says_so() {
    let net = Net::of(4).await;
    let (impostor, callee) = (Impostor::new(&net), net.member(0).unwrap());
    let unnumbered = || Identity::new(&impostor.key, impostor.epoch.genesis);
    for identity in [unnumbered(), unnumbered().with_protocol_number(PROTOCOL_NUMBER + 1)] {
        let tcp = TcpStream::connect(callee.peer_address()).await.unwrap();
        // The end without a number completes its handshake, and is then hung up on.
        if let Ok(mut tls) = identity.dial(callee.key, tcp).await {
            assert_eq!(bounded(tls.read(&mut [0])).await.unwrap_or(0), 0);
        }
    }

    let listener = TcpListener::bind(net.member(3).unwrap().peer_address()).await.unwrap();
    let answering = async {
        loop {
            let (tcp, _) = listener.accept().await.unwrap();
            _ = unnumbered().answer(tcp, |_| true).await;
        }
    };
    let says_so =
        |warning: &String| warning.contains("node-3") && warning.contains("protocol number");
    tokio::select! {
        () = answering => {}
        () = net.await_status(0, "it names the cause", |it| it.warnings.iter().any(says_so)) => {}
    }
}
