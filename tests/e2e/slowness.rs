//! A validator that is up but slow: who says so, and that its clients are still served.

use serde_json::json;
use suprabft_client::Status;
use suprabft_consensus::{Message, mempool};
use suprabft_crypto::codec::Codec;
use suprabft_node::internal::Lane;
use suprabft_testbed::DegradedLink;

use crate::support::{Load, Net, command, eventually, impostor::Impostor, run};

const DEGRADED: usize = 3;
/// Its rounds take twice this: far past the allowance even on a busy machine.
const DELAY_MS: u64 = 400;

fn names_late_leader(status: &Status) -> bool {
    status.slow.iter().any(|slow| slow.name == "node-3" && slow.reason == "late_rounds")
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_far_validator_is_named_and_cut_short_and_is_trusted_again_once_it_is_near() {
    let net = Net::of(4).await;
    let load = Load::start(&net.at(&[0]));
    net.degrade_links(DegradedLink { node: DEGRADED, delay_ms: DELAY_MS, loss_percent: 0 })
        .await
        .unwrap();
    net.await_status(0, "name the far validator", names_late_leader).await;

    let (_, metrics) = net.probe(0, "/metrics").await.unwrap();
    assert!(metrics.contains(r#"suprabft_peer_slow{peer="node-3",reason="late_rounds"} 1"#));
    let words = run(&mut command(["status", "--endpoint", &net.endpoints()[0]])).await.ok();
    assert!(words.contains("slow: node-3: it took"), "{words}");
    eventually("a round is cut short", async || {
        let (_, metrics) = net.probe(0, "/metrics").await.unwrap();
        metrics.contains(r#"suprabft_timeouts_total{cause="slow_leader"}"#)
    })
    .await;
    let own = net.commit(DEGRADED).await;

    net.heal().await.unwrap();
    net.await_status(0, "trust it again", |status| !names_late_leader(status)).await;
    let mut receipts = load.finish().await;
    receipts.push(own);
    net.assert_holds(&[0, DEGRADED], &receipts).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_delay_for_each_sync_shows_as_a_slow_disk() {
    let net = Net::with(1, &[("sync_delay", "100ms")]).await;
    net.commit(0).await;
    let quick = net.metric(0, r#"suprabft_sync_seconds_bucket{le="0.064"}"#).await;
    assert!(quick == 0.0 && net.metric(0, "suprabft_sync_seconds_count").await > 0.0);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn the_messages_about_holdings_pass_on_the_lane_of_the_votes() {
    let net = Net::of(4).await;
    let impostor = Impostor::new(&net);
    let messages = [mempool::Message::Inquiry(Vec::new()), mempool::Message::Holding(Vec::new())];
    let encodings = messages.map(|message| Message::from(message).encode());
    impostor.say(&net, Lane::Votes, encodings.into_iter()).await;
    assert_eq!(net.metric(0, "suprabft_refused_messages_total").await, 0.0);
}

#[tokio::test]
#[ignore = "long"]
async fn chaos_compares_each_gray_failure_with_the_replica_stopped() {
    let folder = tempfile::tempdir().unwrap();
    let report = folder.path().join("report.html");
    for scenario in ["slow-cpu", "slow-disk", "slow-link", "lossy-link"] {
        let args = [
            "chaos",
            "--json",
            "--seed",
            "1",
            "--duration",
            "1s",
            "--scenario",
            scenario,
            "--protocol",
            crate::support::PROTOCOL.get().name(),
        ];
        let verdict = run(command(args).arg("--report").arg(&report)).await.json();
        assert_eq!(verdict["ok"], json!(true));
        let gray_failure = &verdict["sicknesses"][0];
        for field in ["stopped_p50_ms", "sick_p50_ms", "latency_ratio", "throughput_ratio"] {
            assert!(gray_failure[field].as_f64() > Some(0.0), "{field} in {gray_failure}");
        }
        let page = std::fs::read_to_string(&report).unwrap();
        assert!(
            page.split_once("Latency while a replica was degraded").unwrap().1.contains(scenario)
        );
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn sim_prints_the_ratios_of_an_attack_and_fails_on_one_that_misses_the_target() {
    let attack = |name, nodes| command(["sim", "--json", "--nodes", nodes, "--attacks", name]);
    let result = run(&mut attack("late-leader", "4")).await.json();
    assert_eq!(json!([result["ok"], result["attack"]]), json!([true, "late-leader"]));
    assert!(result["throughput_ratio"].as_f64() > Some(0.8), "{result}");
    assert!((1.0..3.0).contains(&result["latency_ratio"].as_f64().unwrap()), "{result}");

    run(&mut attack("one-voter-starved-of-large-batches", "4")).await.fails_as("violation");
    run(&mut attack("late-leader", "3")).await.fails(2, "4 or more");
    run(&mut attack("late-lader", "4")).await.fails(2, "late-leader");
}
