//! A disk that stops answering for a while: nothing may pile up without a bound meanwhile.

use std::fs;

use bytes::Bytes;
use futures::StreamExt;
use suprabft_chain::Height;
use suprabft_consensus::{Request, mempool};
use suprabft_crypto::codec::Codec;
use suprabft_node::internal::Lane;
use suprabft_proto::{GetBlocksRequest, SubmitStreamRequest};
use suprabft_testbed::Plan;

use crate::support::{Net, bounded, eventually, fresh, impostor::Impostor, plan_with};

/// Returns once node 0 says that a write is stuck, as its next idle block's must be.
async fn stall_syncs(net: &Net) {
    fs::write(net.dir.join("stall-syncs"), "").unwrap();
    eventually("it is not ready", async || {
        let answer = net.probe(0, "/readyz").await;
        answer
            .is_some_and(|(status, why)| status == 503 && why.contains("has not finished a write"))
    })
    .await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_stalled_disk_is_reported_and_the_requests_of_peers_do_not_pile_up_behind_it() {
    let net = Net::with(4, &[("idle_interval", "200ms")]).await;
    let _replica = net.run_on_faulty_system(0).await;
    net.commit(0).await;
    stall_syncs(&net).await;
    net.commit(1).await;

    let requests =
        (0..10_000).map(|_| mempool::Message::Request(Request::Segment(Height(1))).encode());
    Impostor::new(&net).say(&net, Lane::Votes, requests).await;
    eventually("all but 4,096 are dropped", async || {
        net.dropped(0, "peer_requests").await >= 5904.0
    })
    .await;
    fs::remove_file(net.dir.join("stall-syncs")).unwrap();
    net.commit(0).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn the_writes_that_the_votes_of_peers_cause_do_not_pile_up_behind_a_stalled_disk() {
    // Node 1 is a quorum by itself, and leads nearly every round.
    let plan = plan_with(2, &[("idle_interval", "10ms"), ("round_timeout", "100ms")]);
    let net = Net::planned(&Plan { weights: vec![1, 1000], ..plan });
    net.start(1).await.unwrap();
    let _replica = net.run_on_faulty_system(0).await;
    net.commit(0).await;
    let dropped_before = net.dropped(0, "peer_messages").await;
    stall_syncs(&net).await;

    eventually("it drops the votes of its peer", async || {
        net.dropped(0, "peer_messages").await > dropped_before + 100.0
    })
    .await;
    fs::remove_file(net.dir.join("stall-syncs")).unwrap();
    net.assert_holds(&[0, 1], &[net.commit(0).await]).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn batches_that_come_with_votes_neither_pile_up_behind_a_stalled_disk_nor_hold_up_the_lane() {
    let net = Net::with(4, &[("idle_interval", "200ms")]).await;
    let _replica = net.run_on_faulty_system(0).await;
    net.commit(0).await;
    stall_syncs(&net).await;

    let impostor = Impostor::new(&net);
    let batches: Vec<_> = (0..5000).map(|_| impostor.batch([fresh(16)])).collect();
    impostor.say(&net, Lane::Votes, batches.into_iter()).await;
    assert_eq!(net.dropped(0, "peer_batches").await, 5000.0 - 512.0);
    fs::remove_file(net.dir.join("stall-syncs")).unwrap();
    net.commit(0).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn repeats_that_wait_for_a_stalled_disk_take_room_in_the_pool() {
    const LARGE: usize = 24;
    const REPEATS: usize = 1000;
    const CHARGE: usize = 128;
    let net = Net::planned_with(1, &[]);
    let _replica = net.run_on_faulty_system(0).await;
    fs::write(net.dir.join("stall-syncs"), "").unwrap();
    // The large ones are more than may wait for the disk, so the repeats queue behind them.
    let (small, large) = (fresh(16), (0..LARGE).map(|_| fresh(1 << 20)));
    let all: Vec<Bytes> = large.chain(std::iter::repeat_n(small, 1 + REPEATS)).collect();
    let requests = all.into_iter().map(|data| SubmitStreamRequest {
        transactions: vec![data],
        no_wait: true,
        prove: false,
        sending: None,
    });
    let answers = net.rpc(0).await.submit_stream(futures::stream::iter(requests)).await;

    let charged = LARGE * (1 << 20) + 16 + (LARGE + 1 + REPEATS) * CHARGE;
    eventually("each is charged", async || {
        net.metric(0, "suprabft_pool_bytes").await == charged as f64
    })
    .await;
    fs::remove_file(net.dir.join("stall-syncs")).unwrap();
    let answered = bounded(answers.unwrap().into_inner().map(Result::unwrap).count()).await;
    assert_eq!(answered, LARGE + 1 + REPEATS);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn readers_of_old_blocks_leave_threads_for_the_batches_of_peers() {
    let net = Net::of(2).await;
    let old = net.commit_many(0, 1, 200_000).await[0].height;
    net.await_node(0, "execute it", |status| status.executed_height >= old).await.unwrap();
    net.await_node(1, "have it", |status| status.height >= old).await.unwrap();
    let _replica = net.run_on_faulty_system(0).await;
    fs::write(net.dir.join("stall-reads"), "").unwrap();
    let (mut rpc, mut readers) = (net.rpc(0).await, Vec::new());
    for _ in 0..40 {
        let request = GetBlocksRequest { from: old, to: old, prove: false };
        readers.push(rpc.get_blocks(request).await.unwrap().into_inner());
    }
    net.commit_many(1, 10, 200_000).await;

    fs::remove_file(net.dir.join("stall-reads")).unwrap();
    // All at once, since unread answers would fill the window of the connection that they share.
    let answers = futures::future::join_all(readers.iter_mut().map(|reader| reader.message()));
    for answer in bounded(answers).await {
        assert_eq!(answer.unwrap().unwrap().transactions.len(), 1);
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn the_key_value_store_syncs_its_commits() {
    let net = Net::planned_with(1, &[]);
    let _replica = net.run_on_faulty_system(0).await;
    let syncs = || {
        let synced = fs::read_to_string(net.dir.join("synced")).unwrap();
        synced.lines().filter(|path| path.contains("/kv/") && path.ends_with(".log")).count()
    };
    let at_start = syncs();
    eventually("its log is synced", async || {
        net.at(&[0]).kv().put("colour", "blue").await.unwrap();
        syncs() > at_start
    })
    .await;
}
