//! A client that asks for much waits, and the others do not. `cargo bench --bench isolation` times it.

use bytes::Bytes;
use futures::{StreamExt, future::join_all, stream};
use suprabft_client::{Error, Wait, kv::MAX_VALUE_BYTES};
use suprabft_kv::Command;
use suprabft_proto::{
    GetBlocksRequest, GetOutcomesRequest, QueryRequest, SubmitRequest, SubmitStreamRequest,
    chain_client::ChainClient,
};
use tonic::{Code, transport::Endpoint};

use crate::support::{Net, PRUNING, bounded, eventually, fresh, receipt, shell};

#[tokio::test]
async fn a_stream_of_large_reads_leaves_capacity_in_each_block_for_other_reads() {
    // Four times what one block may read.
    const GETS: usize = 2048;
    let net = Net::of(1).await;
    let (heavy, quiet) = (net.at(&[0]), net.at(&[0]).kv());
    quiet.put("large", vec![1; MAX_VALUE_BYTES]).await.unwrap();
    quiet.put("small", "v").await.unwrap();

    let gets = stream::repeat_with(|| Command::Get("large".into()).to_transaction()).take(GETS);
    let answers = heavy.submit_stream(gets, Wait::Committed);
    let streaming =
        tokio::spawn(answers.map(|it| receipt(it.unwrap().verdict)).collect::<Vec<_>>());
    while !streaming.is_finished() {
        assert_eq!(quiet.get("small").await, Ok(Some("v".into())));
    }
    let outcomes = heavy.outcomes(&streaming.await.unwrap()).await.unwrap();
    assert_eq!(outcomes.iter().filter(|outcome| outcome.is_ok()).count(), GETS);
    net.assert_small(0);
}

#[tokio::test]
async fn a_stream_is_ordered_only_about_as_fast_as_a_slow_application_executes_it() {
    // Each takes 5 ms.
    const SLOW: usize = 20_000;
    let net = Net::planned_with(1, &[]);
    let _replica = net.run_faulty_application(0).await;
    let (heavy, quiet) = (net.at(&[0]), net.at(&[0]));
    // The application has seemed quick so far.
    net.commit_many(0, 10_000, 16).await;
    let input = stream::iter(0..SLOW).map(|number| Bytes::from(format!("slow {number}")));
    let mut answers = heavy.submit_stream(input, Wait::Committed);
    let first = receipt(answers.next().await.unwrap().unwrap().verdict);
    let _streaming = tokio::spawn(answers.count());
    quiet.outcomes(&[first]).await.unwrap();

    let (receipt, _) = quiet.execute("quiet").await.unwrap();
    let chain = net.chain(0, receipt.height).await;
    let transactions = chain.iter().flat_map(|block| &block.transactions);
    let ahead = transactions.filter(|it| it.data.starts_with(b"slow")).count();
    assert!(ahead < SLOW / 2, "{ahead} transactions came first");
}

#[tokio::test]
async fn a_stream_that_fills_the_pool_leaves_room_for_single_calls() {
    let net = Net::with(2, &[("max_pool_bytes", "8388608")]).await;
    net.kill(1).unwrap();
    let flood = stream::repeat_with(|| fresh(100_000)).take(200);
    let mut accepted = net.at(&[0]).submit_stream(flood, Wait::Accepted);
    // The next has arrived by then, and waits for room.
    assert_eq!(bounded(accepted.by_ref().take(60).count()).await, 60);
    for bytes in [100, 1 << 20, 100] {
        let request = SubmitRequest { data: fresh(bytes), no_wait: true, ..Default::default() };
        net.rpc(0).await.submit(request).await.unwrap();
    }
}

#[tokio::test]
async fn answers_that_nobody_reads_take_bounded_memory_and_keep_no_light_client_out() {
    let net = Net::of(1).await;
    let client = net.at(&[0]);
    client.kv().put("large", vec![1; MAX_VALUE_BYTES]).await.unwrap();
    let (get, _) = client.execute(Command::Get("large".into()).to_transaction()).await.unwrap();
    // Each answer has 2 MiB.
    let request = GetOutcomesRequest { height: get.height, ids: vec![get.id.into(); 40] };
    let mut calls = Vec::new();
    for _ in 0..4 {
        let endpoint = Endpoint::from_shared(net.endpoints().remove(0)).unwrap();
        let rpc = ChainClient::new(endpoint.initial_stream_window_size(1).connect().await.unwrap());
        for _ in 0..200 {
            let (mut rpc, request) = (rpc.clone(), request.clone());
            calls.push(tokio::spawn(async move { rpc.get_outcomes(request).await }));
        }
    }
    let answered = "suprabft_client_call_seconds_count{protocol=\"grpc\",method=\"GetOutcomes\"}";
    eventually("the budget fills", async || net.metric(0, answered).await >= 40.0).await;
    for _ in 0..100 {
        assert_eq!(client.kv().get("large").await.unwrap().unwrap().len(), MAX_VALUE_BYTES);
    }
    net.assert_small(0);
}

#[tokio::test]
async fn streams_that_are_not_read_hold_up_no_other_stream_of_their_connection() {
    let net = Net::of(1).await;
    let client = net.at(&[0]);
    // Several reads' worth of small blocks.
    while client.submit(fresh(16)).await.unwrap().height < 300 {}
    let endpoint = Endpoint::from_shared(net.endpoints().remove(0)).unwrap();
    let mut rpc =
        ChainClient::new(endpoint.initial_stream_window_size(1024).connect().await.unwrap());
    let request = GetBlocksRequest { from: 1, to: 300, prove: false };
    let mut streams = Vec::new();
    for _ in 0..8 {
        let mut blocks = rpc.get_blocks(request).await.unwrap().into_inner();
        bounded(blocks.message()).await.unwrap().unwrap();
        streams.push(blocks);
    }
    for blocks in streams.into_iter().rev() {
        assert_eq!(bounded(blocks.count()).await, 299);
    }
}

#[tokio::test]
async fn only_some_streams_may_keep_a_large_buffer() {
    let net = Net::of(1).await;
    let mut streams = Vec::new();
    let mut open = async |bytes| {
        let request =
            SubmitStreamRequest { transactions: vec![fresh(bytes); 3], ..Default::default() };
        let requests = stream::iter([request]).chain(stream::pending());
        let mut answers = net.rpc(0).await.submit_stream(requests).await?.into_inner();
        answers.message().await?;
        streams.push(answers);
        Ok::<_, tonic::Status>(())
    };
    for _ in 0..16 {
        open(1 << 20).await.unwrap();
    }
    assert_eq!(open(1 << 20).await.unwrap_err().code(), Code::ResourceExhausted);
    open(400_000).await.unwrap();
}

#[tokio::test]
async fn one_connection_cannot_take_all_of_the_applications_threads() {
    let net = Net::planned_with(1, &[]);
    let _replica = net.run_faulty_application(0).await;
    let rpc = net.rpc(0).await;
    let hanging =
        (0..20).map(|_| {
            let mut rpc = rpc.clone();
            async move {
                rpc.query(QueryRequest { query: "hang in query".into(), path: "".into() }).await
            }
        });
    let mut hanging = tokio::spawn(join_all(hanging.collect::<Vec<_>>()));
    // It comes after them on the connection, and so shows that they have arrived.
    tokio::task::yield_now().await;
    rpc.clone().submit(SubmitRequest { data: fresh(16), ..Default::default() }).await.unwrap();
    let quiet = net.at(&[0]);
    tokio::select! {
        answer = quiet.query("hello") => assert_eq!(answer, Ok(Ok("hello".into()))),
        _ = &mut hanging => panic!("the others have timed out first"),
    }
}

#[tokio::test]
async fn a_replica_whose_execution_is_far_behind_is_not_ready_and_says_why() {
    let net = Net::planned_with(1, &[]);
    let _replica = net.run_faulty_application(0).await;
    let mut rpc = net.rpc(0).await;
    let request = |data| SubmitRequest { data, no_wait: true, ..SubmitRequest::default() };
    rpc.submit(request("hang in execute".into())).await.unwrap();
    net.await_problem(0, "execution is behind: the application is at height").await;
    assert_eq!(net.probe(0, "/readyz").await.unwrap().0, 503);

    // Whoever waits for an earlier transaction adds no more, and others still may.
    let refusal = rpc.submit(request(fresh(16))).await.unwrap_err();
    assert_eq!(refusal.code(), Code::Unavailable);
    assert!(refusal.message().contains("far behind"), "{refusal}");
    net.at(&[0]).submit_no_wait(fresh(16)).await.unwrap();

    let hasty = net.client_of(&[0]).unwrap().timeout(std::time::Duration::from_secs(2));
    let error = hasty.build().unwrap().execute(fresh(16)).await.unwrap_err();
    let Error::TimedOut { reason, .. } = &error else { panic!("{error:?}") };
    assert!(reason.contains("execution is behind") && !reason.contains("endpoints"), "{reason}");
}

#[tokio::test]
async fn a_restarted_replica_is_never_ready_before_it_has_the_snapshot_that_it_needs() {
    let net = Net::with(4, PRUNING).await;
    for (value, damage) in [("pruned meanwhile", "true"), ("state lost", "rm -r data/kv")] {
        net.stop(3);
        shell(&net.home(3).0, damage).await;
        if damage == "true" {
            net.put_and_prune(&[0, 1, 2], "colour", value).await;
        }
        let installed = || net.log_of(3).matches("installed the snapshot").count();
        let before = installed();
        let mut replica = net.spawn_replica(3);
        eventually("it is ready", async || {
            net.probe(3, "/readyz").await.is_some_and(|(status, _)| status == 200)
        })
        .await;
        assert_eq!(installed(), before + 1, "{value}");
        net.await_pruned(&[3], net.commit(3).await.height).await;
        replica.kill().await.unwrap();
    }
}
