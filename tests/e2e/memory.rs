//! Memory that a replica could hold for no use.

use std::fs;

use bytes::Bytes;
use futures::StreamExt;
use suprabft_proto::SubmitStreamRequest;
use tokio::process::Child;

use crate::support::{Net, bounded, fresh};

fn read_about(replica: &Child, file: &str) -> String {
    fs::read_to_string(format!("/proc/{}/{file}", replica.id().unwrap())).unwrap()
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_small_transaction_that_waits_does_not_keep_what_was_refused_with_it() {
    assert_company_is_not_kept(fresh(1 << 20), vec![fresh(3 << 20)]).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_small_transaction_that_waits_does_not_keep_the_repeats_that_came_with_it() {
    let large = fresh(1 << 20);
    let company = vec![large.clone(), large.clone(), large.clone(), Bytes::new()];
    assert_company_is_not_kept(large, company).await;
}

/// `first` is sent first. Then each small one comes with `company`, of which one is refused.
async fn assert_company_is_not_kept(first: Bytes, company: Vec<Bytes>) {
    const SMALL: usize = 200;
    let net = Net::planned_with(1, &[]);
    let replica = net.run_on_faulty_system(0).await;
    fs::write(net.dir.join("stall-syncs"), "").unwrap();
    // The large ones are more than may wait for the disk, so the small ones queue behind them.
    let large = [vec![first]].into_iter().chain((1..24).map(|_| vec![fresh(1 << 20)]));
    let small = (0..SMALL).map(move |_| [&[fresh(16)], &company[..]].concat());
    let requests = large
        .chain(small)
        .map(|transactions| SubmitStreamRequest { transactions, ..SubmitStreamRequest::default() });
    let answers = net.rpc(0).await.submit_stream(futures::stream::iter(requests)).await.unwrap();
    let refusals = answers.into_inner().take(SMALL).map(Result::unwrap);
    assert_eq!(bounded(refusals.count()).await, SMALL);

    let status = read_about(&replica, "status");
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    let peak_kb: u64 = peak.trim().trim_end_matches(" kB").parse().unwrap();
    assert!(peak_kb < 500_000, "it reached {peak_kb} kB");
}

#[cfg(all(target_env = "gnu", target_pointer_width = "64"))]
#[apply(also_on_pactus)]
#[tokio::test]
async fn a_replicas_threads_share_the_allocators_arenas() {
    /// Each arena but the first reserves this much, at a multiple of it, and grows into it.
    const ARENA_BYTES: u64 = 64 << 20;
    let net = Net::planned_with(1, &[]);
    let replica = net.adopt(0, &mut net.replica(0)).await;
    net.commit_many(0, 100, 1000).await;
    let is_rest_of_arena = |mapping: &&str| {
        let Some((range, _)) = mapping.split_once(" ---p ") else { return false };
        let end = u64::from_str_radix(range.split_once('-').unwrap().1, 16).unwrap();
        end.is_multiple_of(ARENA_BYTES)
    };
    let further_arenas = read_about(&replica, "maps").lines().filter(is_rest_of_arena).count();
    assert!(further_arenas <= 2, "{further_arenas} further arenas");
}
