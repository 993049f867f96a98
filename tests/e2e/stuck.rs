//! A log reader, application, client or mount that is stuck, and a replica that goes on.

use std::process::Stdio;

use bytes::Bytes;
use futures::{StreamExt, future::join_all};
use suprabft_client::{BlockRef, TxId};
use suprabft_proto::{
    GetBlocksRequest, GetOutcomesRequest, QueryRequest, SubmitRequest, SubmitStreamRequest,
    chain_client::ChainClient,
};
use tonic::{Code, transport::Endpoint};

use crate::support::{Net, bounded, eventually, exit_status, fresh, signal};

#[tokio::test]
async fn a_log_that_nobody_reads_loses_counted_lines_and_holds_up_no_vote_or_exit() {
    let net = Net::planned_with(1, &[("log", "trace")]);
    for is_closed in [false, true] {
        let mut replica = net.adopt(0, net.replica(0).stderr(Stdio::piped())).await;
        if is_closed {
            drop(replica.stderr.take());
        }
        eventually("lines are dropped", async || {
            net.commit(0).await;
            net.dropped(0, "log_lines").await > 0.0
        })
        .await;
        net.commit(0).await;
        signal(&replica, "TERM").await;
        assert_eq!(exit_status(replica).await, Some(0));
    }
}

#[tokio::test]
async fn an_application_that_hangs_costs_only_the_calls_that_need_it() {
    let net = Net::planned_with(2, &[]);
    net.start(1).await.unwrap();
    let replica = net.run_faulty_application(0).await;
    net.at(&[0]).submit_no_wait("hang in execute").await.unwrap();
    net.await_problem(0, "execution is behind").await;
    let stuck = TxId::of(b"hang in execute");
    let height = net.at(&[0]).status().await.unwrap().height;
    let rpc = net.rpc(0).await;
    let calls = (0..20).map(async |_| {
        let check = SubmitRequest { data: "hang in check".into(), ..SubmitRequest::default() };
        let query = QueryRequest { query: "hang in query".into(), path: String::new() };
        let outcome = GetOutcomesRequest { height, ids: vec![stuck.into()] };
        let [mut first, mut second, mut third] = [(); 3].map(|()| rpc.clone());
        let ended =
            tokio::join!(first.submit(check), second.query(query), third.get_outcomes(outcome));
        [ended.0.unwrap_err(), ended.1.unwrap_err(), ended.2.unwrap_err()]
            .map(|status| status.code())
    });
    assert_eq!(bounded(join_all(calls)).await, [[Code::Unavailable; 3]; 20]);
    assert_eq!(net.dropped(0, "calls").await, 40.0);

    // The application still holds every thread that it was given.
    let before = net.metric(0, "suprabft_transactions_total").await;
    for _ in 0..10 {
        net.at(&[1]).submit_no_wait(fresh(200_000)).await.unwrap();
    }
    eventually("they commit, with the vote of node 0", async || {
        net.metric(0, "suprabft_transactions_total").await == before + 10.0
    })
    .await;
    signal(&replica, "TERM").await;
    assert_eq!(exit_status(replica).await, Some(0));
    assert!(net.log_of(0).contains("stopping without the executor thread"));
}

#[tokio::test]
async fn an_application_that_panics_stops_the_replica_with_the_status_for_a_restart() {
    let net = Net::planned_with(2, &[]);
    net.start(1).await.unwrap();
    let replica = net.run_faulty_application(0).await;
    net.at(&[1]).submit_no_wait("panic").await.unwrap();
    assert_eq!(exit_status(replica).await, Some(1));
    assert!(net.log_of(0).contains("it was told to"));
}

#[tokio::test]
async fn a_request_for_outcomes_cannot_make_a_replica_read_without_end() {
    let net = Net::planned_with(1, &[]);
    let _replica = net.run_faulty_application(0).await;
    // Two blocks, each with a small outcome beside a large one.
    let small = [fresh(16), fresh(16)];
    for transaction in &small {
        let transactions = vec![transaction.clone(), fresh(400_000)];
        let request = SubmitStreamRequest { transactions, ..SubmitStreamRequest::default() };
        let answers = net.rpc(0).await.submit_stream(futures::stream::iter([request])).await;
        assert_eq!(bounded(answers.unwrap().into_inner().count()).await, 1);
    }
    let ids = small.iter().map(|data| Bytes::from(TxId::of(data))).cycle().take(1000).collect();
    let request = GetOutcomesRequest { height: net.commit(0).await.height, ids };
    let answered =
        net.rpc(0).await.get_outcomes(request).await.unwrap().into_inner().outcomes.len();
    assert!((2..100).contains(&answered), "{answered} outcomes");
}

#[tokio::test]
async fn a_client_that_has_stopped_reading_blocks_makes_way_for_one_that_would() {
    // The stream stops on a large message at once, and on a small one while it reads the next.
    join_all([1 << 20, 4096].map(stop_reading_and_make_way)).await;
}

async fn stop_reading_and_make_way(first_bytes: usize) {
    let net = Net::with(1, &[("max_client_streams", "4")]).await;
    let from = net.commit_many(0, 1, first_bytes).await[0].height;
    let top = net.commit_many(0, 4, 1 << 20).await[3].height;
    let endpoint = Endpoint::from_shared(net.endpoints().remove(0)).unwrap();
    let mut rpc =
        ChainClient::new(endpoint.initial_stream_window_size(1024).connect().await.unwrap());
    let request = GetBlocksRequest { from, to: top, prove: false };
    let _unread = rpc.get_blocks(request).await.unwrap();
    let refusal = net.rpc(0).await.get_blocks(request).await.unwrap_err();
    assert_eq!(refusal.code(), Code::ResourceExhausted);
    net.at(&[0]).block(BlockRef::Height(top)).await.unwrap();
}

#[tokio::test]
async fn a_home_whose_files_cannot_be_read_for_now_is_reported_and_holds_up_no_vote() {
    let net = Net::planned_with(1, &[]);
    let _replica = net.run_on_faulty_system(0).await;
    std::fs::write(net.dir.join("stall-config"), "").unwrap();
    let drained =
        format!("drain = true\n{}", std::fs::read_to_string(net.home(0).config()).unwrap());
    net.write_file(0, "config.toml", drained);
    let hangs = |warning: &String| warning.contains("a read of the home hangs");
    net.await_status(0, "it warns", |status| status.warnings.iter().any(hangs)).await;
    let receipt = net.commit(0).await;

    std::fs::remove_file(net.dir.join("stall-config")).unwrap();
    net.await_status(0, "it drains", |status| status.problem.is_some()).await;
    // It takes nothing new, and still answers for what it has.
    let block = net.at(&[0]).block(BlockRef::Height(receipt.height)).await.unwrap();
    assert_eq!(net.at(&[0]).submit(block.transactions[0].data.clone()).await, Ok(receipt));
}
