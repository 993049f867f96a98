//! Clocks that jump.

use std::time::Duration;

use suprabft_client::Status;

use crate::support::Net;

const NODES: [usize; 4] = [0, 1, 2, 3];
const DAY: i64 = 86_400;

fn blames_the_clocks(status: &Status) -> bool {
    status.warnings.iter().any(|warning| warning.contains("clocks have been set back"))
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn commits_go_on_without_spinning_after_all_clocks_jump_forward_and_back() {
    let net = Net::planned_with(4, &[("idle_interval", "1h")]);
    let _replicas = net.run_with_clocks().await;
    let mut receipts = vec![net.commit(0).await];
    for jump in [1, DAY, 3650 * DAY] {
        let first = net.at(&[0]).status().await.unwrap();
        for seconds_ahead in [jump, 0] {
            for node in NODES {
                net.set_clock(node, seconds_ahead);
            }
            for node in NODES {
                receipts.push(net.commit(node).await);
            }
        }
        // A second is enough for a chain that spins to burn a hundred rounds.
        tokio::time::sleep(Duration::from_secs(1)).await;
        let last = net.at(&[0]).status().await.unwrap();
        let blocks = last.height - first.height;
        let wasted = (last.round - first.round).saturating_sub(blocks);
        assert!(blocks < 80 && wasted < 20, "{jump} s: {blocks} blocks, {wasted} more rounds");
        assert_eq!((blames_the_clocks(&last), last.problem), (jump > 1, None), "{jump} s");
    }
    net.assert_holds(&NODES, &receipts).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn one_clock_that_is_a_day_ahead_is_named_and_moves_no_block_time() {
    let net = Net::planned_with(4, &[]);
    let _replicas = net.run_with_clocks().await;
    let first = net.commit(0).await;
    net.set_clock(3, DAY);
    let mut receipts = Vec::new();
    for node in NODES.repeat(3) {
        receipts.push(net.commit(node).await);
    }
    let chain = net.assert_holds(&NODES, &receipts).await;
    let [before, after] = [first.height as usize, chain.len() - 1].map(|height| chain[height].time);
    assert!(Duration::from_micros(after - before) < Duration::from_secs(3600));
    let names_it = |status: &Status| status.warnings.iter().any(|said| said.contains("node-3"));
    net.await_status(0, "it names the clock", names_it).await;
}
