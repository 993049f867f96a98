//! Clients and peers that ask too much, or stop dead.

use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use suprabft_chain::{Disk, Durability, HashedBatch, Origin, Record, Timestamp, TxId};
use suprabft_client::TransactionStatus;
use suprabft_consensus::{
    VotingState,
    mempool::{MAX_OWN_BYTES, MIN_BATCH_CHARGE},
};
use suprabft_files::{read_genesis, read_key};
use suprabft_proto::{
    GetOutcomesRequest, SubmitRequest, SubmitStreamRequest, SubscribeRequest,
    chain_client::ChainClient,
};
use tokio::{io::AsyncWriteExt, net::TcpStream};
use tonic::{Code, transport::Endpoint};

use crate::support::{Load, Net, bounded, eventually, finish, fresh, signal};

#[apply(also_on_pactus)]
#[tokio::test]
async fn an_overfull_pool_gives_retryable_errors_and_loses_nothing() {
    let net = Net::with(2, &[("max_pool_bytes", "8388608")]).await;
    net.kill(1).unwrap();
    let (mut rpc, mut offered) = (net.rpc(0).await, Vec::new());
    let refusal = loop {
        offered.push(fresh(1 << 20));
        let request = SubmitRequest {
            data: offered[offered.len() - 1].clone(),
            no_wait: true,
            prove: false,
            sending: None,
            outcome: false,
        };
        if let Err(status) = rpc.submit(request).await {
            break status;
        }
        assert!(offered.len() <= 8);
    };
    assert_eq!(refusal.code(), Code::ResourceExhausted);

    let client = net.at(&[0]);
    let retried = join_all(offered.iter().rev().map(|data| client.submit(data.clone())));
    let (retried, streamed, started) =
        tokio::join!(retried, net.commit_many(0, 30, 1 << 20), net.start(1));
    started.unwrap();
    net.assert_holds(
        &[0, 1],
        &retried.into_iter().map(Result::unwrap).chain(streamed).collect::<Vec<_>>(),
    )
    .await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_replica_with_all_the_batches_that_it_may_have_takes_nothing_by_call_or_stream() {
    const BATCHES: usize = MAX_OWN_BYTES / MIN_BATCH_CHARGE;
    let net = Net::planned_with(2, &[]);
    net.start(0).await.unwrap();
    net.stop(0);
    let home = net.home(0);
    let (key, genesis) = (read_key(&home.key()).unwrap(), read_genesis(&home.genesis()).unwrap());
    let (epoch, now) =
        (genesis.first_epoch(), Timestamp(0).after(std::time::UNIX_EPOCH.elapsed().unwrap()));
    let waiting = |data: bytes::Bytes| {
        let batch = HashedBatch::seal(&key, &epoch, now, &[(TxId::of(&data), data)]);
        Record::Batch(batch, Origin::Offered)
    };
    let records: Vec<_> = (0..BATCHES).map(|_| waiting(fresh(16))).collect();
    home.with_databases(|mut store, _| {
        Ok(store.write(&records, None::<&VotingState>, Durability::Synced)?)
    })
    .unwrap();
    net.start(0).await.unwrap();

    let mut rpc = net.rpc(0).await;
    let single = rpc
        .submit(SubmitRequest {
            data: fresh(16),
            no_wait: true,
            prove: false,
            sending: None,
            outcome: false,
        })
        .await;
    assert_eq!(single.unwrap_err().code(), Code::ResourceExhausted);
    // The refusal of the empty one shows that the message has been read.
    let transactions = vec![fresh(16), bytes::Bytes::new()];
    let request = SubmitStreamRequest { transactions, no_wait: true, prove: false, sending: None };
    let mut answers =
        rpc.submit_stream(futures::stream::iter([request])).await.unwrap().into_inner();
    bounded(answers.message()).await.unwrap().unwrap();
    assert_eq!(net.at(&[0]).status().await.unwrap().pending, BATCHES as u64);

    net.start(1).await.unwrap();
    bounded(answers.message()).await.unwrap().unwrap();
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_transaction_that_waits_for_room_gets_it_although_its_client_has_stopped_reading() {
    let net = Net::with(2, &[("max_pool_bytes", "8388608")]).await;
    net.kill(1).unwrap();
    for _ in 0..7 {
        net.at(&[0]).submit_no_wait(fresh(1 << 20)).await.unwrap();
    }
    // The refusals of the empty ones are more than the stream's window.
    let (waiting, mut transactions) = (fresh(1 << 20), vec![bytes::Bytes::new(); 16_000]);
    transactions.insert(0, waiting.clone());
    let request = SubmitStreamRequest { transactions, ..SubmitStreamRequest::default() };
    let endpoint = Endpoint::from_shared(net.endpoints().remove(0)).unwrap();
    let mut rpc =
        ChainClient::new(endpoint.initial_stream_window_size(1024).connect().await.unwrap());
    let _unread = rpc.submit_stream(futures::stream::iter([request])).await.unwrap();

    net.start(1).await.unwrap();
    eventually("it commits", async || {
        let status = net.at(&[0]).transaction(TxId::of(&waiting)).await.unwrap();
        matches!(status, TransactionStatus::Committed(_))
    })
    .await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_thousand_subscribers_that_never_read_stop_no_commit() {
    let net = Net::of(4).await;
    let (mut held, mut refused) = (Vec::new(), 0);
    for _ in 0..10 {
        let endpoint = Endpoint::from_shared(net.endpoints().remove(0)).unwrap();
        let rpc =
            ChainClient::new(endpoint.initial_stream_window_size(1024).connect().await.unwrap());
        let subscribe = async |_| {
            rpc.clone().subscribe(SubscribeRequest { from: 1, prove: true, filter: None }).await
        };
        for answer in join_all((0..100).map(subscribe)).await {
            match answer {
                Ok(stream) => held.push(stream),
                Err(status) => refused += usize::from(status.code() == Code::ResourceExhausted),
            }
        }
    }
    // Three connections take all but the last eighth, of which each of the others gets one place.
    assert_eq!((held.len(), refused), (224 + 7, 776 - 7));
    net.commit_many(1, 100_000, 512).await;
    net.commit_many(0, 1000, 512).await;
    net.assert_small(0);
    drop(held);
    net.chain(0, 1).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn sockets_that_say_next_to_nothing_keep_nobody_out() {
    let net = Net::with(2, &[("max_client_connections", "50")]).await;
    let member = *net.member(0).unwrap();
    let mut silent = Vec::new();
    for port in (member.port..member.port + 3).flat_map(|port| [port; 200]) {
        let mut socket = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        socket.write_all(b"P").await.unwrap();
        silent.push(socket);
    }
    net.kill(1).unwrap();
    net.start(1).await.unwrap();
    net.commit(0).await;
    assert_eq!(net.metric(0, "suprabft_voting").await, 1.0);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn requests_past_a_limit_are_refused_under_a_cap_on_memory() {
    let net = Net::of(1).await;
    let mut replica = net.run_limited(0, "ulimit -d 500000").await;
    let attempt = async |transactions: Vec<bytes::Bytes>| {
        let request = SubmitStreamRequest { transactions, ..SubmitStreamRequest::default() };
        let opened = net.rpc(0).await.submit_stream(futures::stream::iter([request])).await;
        opened.unwrap().into_inner().next().await.unwrap().unwrap_err().code()
    };
    let too_much =
        (0..8).flat_map(|_| [vec![vec![0; 64 << 20].into()], vec![bytes::Bytes::new(); 1 << 20]]);
    assert_eq!(join_all(too_much.map(attempt)).await, [Code::InvalidArgument; 16]);

    // More calls than it can hold, each waiting for a height that never comes.
    let (rpc, ids) = (net.rpc(0).await, vec![bytes::Bytes::from(vec![0; 32]); 16_384]);
    let mut calls: FuturesUnordered<_> = (0..256)
        .map(|_| {
            let (mut rpc, request) =
                (rpc.clone(), GetOutcomesRequest { height: u64::MAX, ids: ids.clone() });
            async move { rpc.get_outcomes(request).await }
        })
        .collect();
    assert_eq!(bounded(calls.next()).await.unwrap().unwrap_err().code(), Code::ResourceExhausted);
    drop(calls);
    net.commit(0).await;
    assert!(replica.try_wait().unwrap().is_none());
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_frozen_peer_holds_nobody_up_and_later_fetches_hundreds_of_megabytes() {
    let net = Net::of(4).await;
    net.pause(3).unwrap();
    let top = net.commit_many(0, 600, 1 << 20).await[599].height;
    net.resume(3).unwrap();
    for height in 1..=top {
        net.await_node(3, "catch up", |status| status.height >= height).await.unwrap();
    }
    net.kill(1).unwrap();
    net.commit(3).await;
    for node in [0, 2, 3] {
        net.assert_small(node);
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn sigterm_with_streams_open_is_a_clean_exit() {
    let net = Net::of(4).await;
    let replica = net.run_limited(0, "true").await;
    let load = Load::start(&net.at(&[0, 1]));
    let _unread = net.rpc(0).await.subscribe(SubscribeRequest::default()).await.unwrap();
    load.advances().await;
    signal(&replica, "TERM").await;
    let ran = finish(replica).await;
    assert!(ran.code == Some(0) && ran.err.trim_end().ends_with("stopped"), "{}", ran.err);
    net.assert_holds(&[1, 2], &load.finish().await).await;
}
