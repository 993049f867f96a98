//! `chaos`, `sim`, `bench` and the help, as commands.

use serde_json::json;

use crate::support::{Net, PROTOCOL, command, run};

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_short_chaos_pass_finds_no_violation_and_writes_its_report() {
    let folder = tempfile::tempdir().unwrap();
    let report = folder.path().join("report.html");
    let v = run(command(["chaos", "--json", "--seed", "1", "--duration", "35s", "--report"])
        .arg(&report)
        .args(["--protocol", PROTOCOL.get().name()]))
    .await
    .json();
    assert_eq!(
        json!([v["ok"], v["lost"], v["duplicated"], v["forks"], v["linearizable"]]),
        json!([true, 0, 0, 0, true])
    );
    assert!(
        ["faults", "acknowledged", "accepted", "kv_operations"]
            .iter()
            .all(|field| v[field].as_u64() > Some(2)),
        "{v}"
    );
    let page = std::fs::read_to_string(report).unwrap();
    assert!(
        page.matches("<svg").count() == 3
            && page.contains("epoch-change")
            && !page.contains("src=")
    );
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn sim_reports_its_runs_and_replays_a_seed() {
    let sim = ["sim", "--seed", "5", "--protocol", PROTOCOL.get().name()];
    let summary = run(command(sim).args(["--json", "--runs", "20"])).await.json();
    assert_eq!(json!([summary["ok"], summary["runs"]]), json!([true, 20]));
    let replay = async || run(command(sim).args(["--runs", "1", "--trace"])).await.err;
    assert!(replay().await.contains("COMMIT") && replay().await == replay().await);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn bench_commits_all_that_it_offers_on_a_fresh_or_an_existing_cluster() {
    let fresh = run(&mut command([
        "bench",
        "--json",
        "--rate",
        "300",
        "--duration",
        "3s",
        "--down",
        "1",
        "--delay",
        "10ms",
        "--protocol",
        PROTOCOL.get().name(),
    ]))
    .await
    .json();
    assert_eq!(fresh["committed"], 900);
    for field in [
        "tps",
        "p50_ms",
        "p99_ms",
        "block_period_ms",
        "commit_p50_ms",
        "max_rss_mb",
        "catch_up_tps",
    ] {
        assert!(fresh[field].as_f64() > Some(0.0), "{field} in {fresh}");
    }
    assert!(fresh["p50_ms"].as_f64() >= Some(30.0));

    let net = Net::of(1).await;
    let line = format!(
        "bench --kv --rate 100,200 --duration 1s --plot plot.svg --genesis genesis.toml --endpoint {}",
        net.endpoints()[0]
    );
    assert_eq!(net.cli(&line).await.json_lines()[1]["committed"], 200);
    assert!(std::fs::read_to_string(net.dir.join("plot.svg")).unwrap().contains("<polyline"));
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn bench_spreads_replicas_over_regions_and_works_without_sha_instructions() {
    let bench = |matrix| {
        let line = "bench --json --rate 300 --duration 2s --no-sha --regions";
        command(line.split(' ').chain([matrix]))
    };
    let spread = run(&mut bench("0,30/30,0")).await.json();
    assert_eq!(spread["committed"], 600);
    // Each quorum has a vote from the other region, and a commit takes two quorums.
    assert!(spread["p50_ms"].as_f64() >= Some(60.0), "{spread}");
    run(&mut bench("0,30/30")).await.fails(2, "as many delays as there are rows");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn every_command_has_help_and_completions() {
    let (help, completions) = (
        run(&mut command(["--help"])).await.ok(),
        run(&mut command(["completions", "bash"])).await.ok(),
    );
    let listed = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .take_while(|line| !line.starts_with("  help"));
    for name in listed.map(|line| line.split_whitespace().next().unwrap()) {
        assert!(
            run(&mut command([name, "--help"])).await.ok().contains("Usage:")
                && completions.contains(name)
        );
    }
    assert!(help.contains("Examples:"));
    run(&mut command(["frobnicate"])).await.fails(2, "unrecognized subcommand");
}
