//! What users type, and what they are told.

use std::{fs, path::Path};

use serde_json::json;
use suprabft_testbed::AcceptorPlan;

use super::support::{cli, four, planned};
use crate::support::{BINARY, command, manual::blocks, run, shell};

const MANUALS_FIRST_PORT: u16 = 7301;

fn has_process_in(folder: &Path) -> bool {
    let processes = fs::read_dir("/proc").unwrap().flatten();
    processes.flat_map(|it| fs::read_link(it.path().join("cwd"))).any(|it| it.starts_with(folder))
}

#[tokio::test]
async fn the_demo_decides_a_commit_and_an_abort_and_leaves_nothing_behind() {
    let temporary = tempfile::tempdir().unwrap();
    let ran = run(command(["hpaxos", "demo", "--json"]).env("TMPDIR", temporary.path())).await;
    let decisions = json!([
        { "instance": "order-1", "learner": "blue", "value": "commit" },
        { "instance": "order-1", "learner": "red", "value": "commit" },
        { "instance": "order-2", "learner": "blue", "value": "abort" },
        { "instance": "order-2", "learner": "red", "value": "abort" },
    ]);
    assert_eq!(ran.json(), json!({ "ok": true, "decisions": decisions }));
    assert_eq!(fs::read_dir(temporary.path()).unwrap().count(), 0);
    assert!(!has_process_in(temporary.path()));
}

#[tokio::test]
async fn the_manuals_commands_work_as_written() {
    let page = "docs/hpaxos.md";
    let mut script = [blocks(page, "The trust file"), blocks(page, "Deciding")].concat().concat();
    let free = planned(AcceptorPlan::TWO_ORGANISATIONS);
    for (port, address) in (MANUALS_FIRST_PORT..).zip(free.addresses.values()) {
        script = script.replace(&format!("\"127.0.0.1:{port}\""), &format!("\"{address}\""));
    }
    let programs = Path::new(BINARY).parent().unwrap().display();
    let script = format!("PATH={programs}:$PATH; trap 'kill $(jobs -p) || :; wait' EXIT\n{script}");
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("manual.sh"), script).unwrap();

    let said = shell(folder.path(), "bash -eu manual.sh").await;
    assert!(said.contains("order-7: blue decides commit\n"), "{said}");
    assert!(said.contains("valid: order-7: red decides commit\n"), "{said}");
    assert!(said.contains("order-8: blue decides abort, as red proposed\n"), "{said}");
}

#[tokio::test]
async fn the_first_value_stays_and_only_its_true_proof_verifies() {
    let acceptors = four().await;
    let decision = cli(&acceptors, "propose venue --key p.key --value \x1b[2JOslo").await.json();
    assert_eq!([&decision["text"], &decision["party"]], ["\x1b[2JOslo", "p"]);
    for line in ["propose venue --key q.key --value Lima", "learn venue --key q.key"] {
        assert_eq!(cli(&acceptors, line).await.json()["value"], decision["value"]);
    }

    let file = acceptors.dir().join("decision.json");
    fs::write(&file, decision.to_string()).unwrap();
    let mut verify = command(["hpaxos", "verify", "decision.json"]);
    let said = run(verify.current_dir(acceptors.dir())).await.ok();
    assert!(said.starts_with("valid: venue: x decides") && !said.contains('\x1b'), "{said:?}");

    for forged in [decision.to_string().replace("Oslo", "Lima"), "{}".into(), String::new()] {
        fs::write(&file, forged).unwrap();
        cli(&acceptors, "verify decision.json").await.fails_as("invalid_proof");
    }
}

#[tokio::test]
async fn each_failure_says_whether_the_value_may_yet_be_decided() {
    let graph = format!("quota = 1\n{}", AcceptorPlan::FOUR.graph);
    let mut acceptors = planned(AcceptorPlan { graph: &graph, ..AcceptorPlan::FOUR });
    let propose = |instance| format!("propose {instance} --key p.key --value v --timeout 2s");
    cli(&acceptors, &propose("one")).await.fails_as("unreachable");
    cli(&acceptors, "propose one --key p.key --abort").await.fails_as("refused");
    cli(&acceptors, "propose one --key a.key --value v").await.fails_as("setup");
    cli(&acceptors, "learn one --key p.key --learner y").await.fails_as("setup");
    cli(&acceptors, "propose one --key p.key").await.fails_as("usage");

    acceptors.spawn("a", |_| {}).unwrap();
    acceptors.await_answers().await.unwrap();
    cli(&acceptors, &propose("one")).await.fails_as("unknown_outcome");
    let two = propose("two");
    let (over_quota, undecided) =
        tokio::join!(cli(&acceptors, &two), cli(&acceptors, "learn one --key q.key --timeout 2s"));
    assert!(over_quota.fails_as("unknown_outcome")["message"].to_string().contains("quota"));
    undecided.fails_as("timed_out");

    acceptors.up().await.unwrap();
    assert_eq!(cli(&acceptors, "learn one --key q.key").await.json()["text"], "v");
}

#[tokio::test]
async fn the_status_fails_only_when_no_acceptor_answers() {
    let mut acceptors = planned(AcceptorPlan::FOUR);
    let failed = cli(&acceptors, "status --key p.key").await;
    assert_eq!(failed.out.matches("refused").count(), 4, "{}", failed.out);
    failed.fails_as("unreachable");

    acceptors.spawn("a", |_| {}).unwrap();
    acceptors.await_answers().await.unwrap();
    assert_eq!(
        cli(&acceptors, "status --key p.key").await.json()["acceptors"][0]["open_instances"],
        0
    );
}

#[tokio::test]
async fn a_huge_decision_is_refused_before_it_is_parsed() {
    let acceptors = planned(AcceptorPlan::FOUR);
    fs::write(acceptors.dir().join("huge"), format!("[{}0]", "0,".repeat(1 << 20))).unwrap();
    cli(&acceptors, "verify huge").await.fails(1, "far larger than any decision");
}

#[tokio::test]
async fn the_checker_answers_in_the_files_own_names() {
    let acceptors = planned(AcceptorPlan::TWO_ORGANISATIONS);
    let report = cli(&acceptors, "check trust.toml").await.json();
    assert_eq!(report["agreement"][1]["broken_by"], json!(["third1", "third2"]));
    let case = cli(&acceptors, "check --liars third1,third2,red1").await.json();
    assert_eq!([&case["groups"], &case["unprotected"]], [&json!([["blue"]]), &json!(["red"])]);

    let path = acceptors.dir().join("trust.toml");
    let sound = fs::read_to_string(&path).unwrap();
    fs::write(&path, sound.replace("sets = \"3 of thirds", "sets = \"2 of thirds")).unwrap();
    for line in ["check trust.toml", "run --key red1.key --data red1 --new"] {
        let error = cli(&acceptors, line).await.fails_as("unsound");
        assert!(error["message"].to_string().contains("{third1, third2} is given as safe"));
    }
}
