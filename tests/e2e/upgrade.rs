//! Release 1 and this source together. The ignored tests need its programs, which
//! `make test-upgrade` builds.

use std::{
    fs,
    path::{Path, PathBuf},
};

use futures::TryStreamExt;
use serde_json::{Value, json};
use suprabft_chain::Protocol;
use suprabft_client::{Error, Receipt};
use suprabft_proto::{BlockPart, GetBlocksRequest, GetEpochProofsRequest, Proof};
use suprabft_testbed::{Cluster, Plan};
use tokio::process::Command;

use crate::support::{BINARY, Load, Net, Ran, copy_folder, eventually, example, run, shell};

const NODES: [usize; 4] = [0, 1, 2, 3];

fn of_release_1(program: &str) -> PathBuf {
    let folder = std::env::var_os("RELEASE_1").expect("`make test-upgrade` sets RELEASE_1");
    Path::new(&folder).join(program)
}

/// As [`Net::cli`], with release 1's binary.
async fn old_cli(net: &Net, line: &str) -> Ran {
    let mut command = Command::new(of_release_1("suprabft"));
    command.args(line.split(' ')).arg("--json").arg("--dir").arg(&net.dir);
    run(command.current_dir(&net.dir)).await
}

/// A running cluster, every file of which release 1 has written.
async fn old_cluster() -> Net {
    // This only claims a folder and some ports.
    let mut net = Net::planned(&Plan::on_free_ports(NODES.len()));
    let port = net.member(0).unwrap().port;
    fs::remove_dir_all(&net.dir).unwrap();
    fs::create_dir(&net.dir).unwrap();
    old_cli(&net, &format!("cluster up --detach --base-port {port}")).await.ok();
    old_cli(&net, "cluster down").await.ok();

    net.0.cluster = Cluster::open(&net.dir).unwrap();
    net.0.cluster.program = of_release_1("suprabft");
    net.0.cluster.tied = true;
    net.up().await.unwrap();
    net
}

/// Starts `node` with this source if it is among the first `upgraded`, or else with release 1.
async fn start(net: &mut Net, node: usize, upgraded: usize) {
    let program = if node < upgraded { BINARY.into() } else { of_release_1("suprabft") };
    net.0.cluster.replica_program = Some(program.clone());
    net.start(node).await.unwrap();
    let pid = net.status().await[node].pid.unwrap();
    assert_eq!(fs::read_link(format!("/proc/{pid}/exe")).unwrap(), program.canonicalize().unwrap());
}

/// Gives all validators the same new weight, with release 1's commands.
async fn change_epoch(net: &Net, weight: u64) {
    let file = format!("weight-{weight}.toml");
    let weights = NODES.map(|node| format!("--reweight node-{node}={weight}")).join(" ");
    old_cli(net, &format!("committee propose {weights} --out {file}")).await.ok();
    for node in NODES {
        old_cli(net, &format!("committee sign {file} --key node-{node}/key")).await.ok();
    }
    old_cli(net, &format!("committee submit {file}")).await.ok();
}

/// What one replica serves of the chain up to a receipt.
#[derive(PartialEq)]
struct History {
    /// With their proofs, as they come over the wire.
    blocks: Vec<BlockPart>,
    first_epoch: Proof,
    /// As release 1's client prints them, once it has verified them.
    printed_blocks: String,
    printed_receipt: String,
}

async fn history(net: &Net, node: usize, last: &Receipt) -> History {
    let print = async |read: String| {
        old_cli(net, &format!("{read} --node {node} --timeout 60s")).await.ok()
    };
    let mut rpc = net.rpc(node).await;
    let blocks = rpc.get_blocks(GetBlocksRequest { from: 0, to: last.height, prove: true }).await;
    let epochs = rpc.get_epoch_proofs(GetEpochProofsRequest { from: 0 }).await;
    History {
        blocks: blocks.unwrap().into_inner().try_collect().await.unwrap(),
        first_epoch: epochs.unwrap().into_inner().message().await.unwrap().unwrap(),
        printed_blocks: print(format!("watch --from 0 --to {}", last.height)).await,
        printed_receipt: print(format!("tx {}", last.id)).await,
    }
}

/// With one replica stopped, the chain needs the votes of all the others, whatever their releases.
/// The stopped one then catches up from them.
async fn assert_every_quorum_commits(net: &mut Net, upgraded: usize) -> Vec<Receipt> {
    let mut receipts = Vec::new();
    for absent in NODES {
        net.stop(absent);
        for node in NODES.into_iter().filter(|node| *node != absent) {
            receipts.push(net.commit(node).await);
        }
        start(net, absent, upgraded).await;
        receipts.push(net.commit(absent).await);
    }
    receipts
}

async fn assert_every_replica_stores(net: &Net, key: &str, value: Option<&str>) {
    for node in NODES {
        let (kv, what) = (net.at(&[node]).kv(), format!("node {node} has {key} = {value:?}"));
        let expected = value.map(|value| value.to_owned().into());
        eventually(&what, async || kv.get_local(key.to_owned()).await.unwrap() == expected).await;
    }
}

#[tokio::test]
#[ignore = "needs release 1: run `make test-upgrade`"]
async fn a_running_cluster_of_release_1_is_upgraded_one_replica_at_a_time() {
    let mut net = old_cluster().await;
    for operation in ["put kept old", "put deleted old", "delete deleted", "put upgraded 0"] {
        old_cli(&net, &format!("kv {operation}")).await.ok();
    }
    let mut receipts = net.commit_many(0, 2000, 500).await;
    change_epoch(&net, 2).await;
    let last_old = net.commit(1).await;
    let mut histories = Vec::new();
    for node in NODES {
        net.await_status(node, "it has it", |status| status.height >= last_old.height).await;
        histories.push(history(&net, node, &last_old).await);
    }

    let load = Load::start(&net.at(&NODES));
    for node in NODES {
        let upgraded = node + 1;
        load.advances().await;
        net.stop(node);
        load.advances().await;
        start(&mut net, node, upgraded).await;
        if upgraded == NODES.len() / 2 {
            change_epoch(&net, 3).await;
        }
        receipts.extend(assert_every_quorum_commits(&mut net, upgraded).await);

        old_cli(&net, &format!("kv cas upgraded {node} {upgraded} --timeout 60s")).await.ok();
        assert_every_replica_stores(&net, "upgraded", Some(&upgraded.to_string())).await;
        assert_every_replica_stores(&net, "kept", Some("old")).await;
        assert_every_replica_stores(&net, "deleted", None).await;
        for (node, before) in histories.iter().enumerate() {
            assert!(history(&net, node, &last_old).await == *before, "node {node} has changed");
        }
    }
    receipts.extend(load.finish().await);
    net.assert_holds(&NODES, &receipts).await;

    for node in NODES {
        let status = net.at(&[node]).status().await.unwrap();
        assert_eq!(status.accused, [""; 0]);
        assert!(!net.log_of(node).contains("application"), "node {node} saw results differ");
    }
    net.down();
    for node in NODES {
        assert_eq!(net.cli(&format!("check --home node-{node}")).await.json()["epoch"], 2);
    }
}

#[tokio::test]
#[ignore = "needs release 1: run `make test-upgrade`"]
async fn data_of_release_1_is_restored_and_recovered_and_its_client_does_not_follow() {
    let mut net = old_cluster().await;
    fs::copy(net.genesis_path(), net.dir.join("old.toml")).unwrap();
    old_cli(&net, "kv put kept old").await.ok();
    change_epoch(&net, 2).await;
    let before = net.commit(0).await;
    old_cli(&net, "backup --home node-0 --out backup").await.ok();
    net.down();

    net.cli("backup --verify backup").await.fails(1, "give --genesis");
    net.cli("backup --verify backup --genesis old.toml").await.ok();
    net.cli("restore --home node-1 --from backup").await.ok();
    // A local recovery looks at every home, and so migrates it. Another operator's stays as it was.
    let (left_out, untouched) = (net.home(3).0, net.dir.join("untouched"));
    fs::rename(&left_out, &untouched).unwrap();
    copy_folder(&untouched, &left_out);
    net.recover("--keep 0,1").await;
    fs::remove_dir_all(&left_out).unwrap();
    fs::rename(&untouched, &left_out).unwrap();
    let after = net.commit(1).await;
    net.assert_holds(&[0, 1], &[before, after]).await;
    assert_eq!(net.at(&[0, 1]).kv().get("kept").await.unwrap().unwrap(), "old");

    net.0.cluster.replica_program = Some(of_release_1("suprabft"));
    net.start(3).await.unwrap();
    net.await_problem(3, "runs a chain with another genesis").await;
    let endpoint = &net.endpoints()[0];
    for call in ["submit new".into(), format!("tx {}", after.id), "block latest".into()] {
        let line = format!("{call} --genesis old.toml --endpoint {endpoint} --timeout 3s");
        // Release 1 asks again until its time is up, and prints only why its last try failed. So
        // it never follows, but gives another reason if the deadline has cut that try short.
        eventually("a last try gets its answer", async || {
            let ran = old_cli(&net, &line).await;
            let is_cut_short = ran.err.contains("is slow or stopped");
            ran.fails(1, if is_cut_short { "no answer within" } else { "the chain was restarted" });
            !is_cut_short
        })
        .await;
    }
}

/// Release 1 cannot read a genesis file that names a later version of the store.
fn readable_by_release_1(nodes: usize) -> Plan {
    Plan { kv_version: Some(1), ..Plan::on_free_ports(nodes) }
}

#[tokio::test]
#[ignore = "needs release 1: run `make test-upgrade`"]
async fn release_1_refuses_a_chain_that_runs_pactus() {
    let net = Net::planned(&Plan { protocol: Some(Protocol::Pactus), ..readable_by_release_1(1) });
    for line in ["run --home node-0", "genesis --show genesis.toml", "submit hello"] {
        old_cli(&net, line).await.fails(1, "runs the protocol \"moonshot\", not \"pactus\"");
    }
}

#[tokio::test]
#[ignore = "needs release 1: run `make test-upgrade`"]
async fn release_1_starts_from_a_new_home_and_refuses_format_2_without_harming_it() {
    let mut net = Net::planned(&readable_by_release_1(1));
    let mut receipts = Vec::new();
    for upgraded in [0, 1] {
        start(&mut net, 0, upgraded).await;
        receipts.push(net.commit(0).await);
        net.kill(0).unwrap();
    }
    let refusal = "has format 2, and this version reads up to 1; upgrade suprabft";
    old_cli(&net, "run --home node-0").await.fails(1, refusal);
    net.start(0).await.unwrap();
    net.assert_holds(&[0], &receipts).await;
}

#[tokio::test]
#[ignore = "needs release 1: run `make test-upgrade`"]
async fn a_replica_goes_back_to_release_1_as_the_manual_says() {
    let mut net = old_cluster().await;
    let mut receipts = vec![net.commit(0).await];
    old_cli(&net, "backup --home node-0 --out backup").await.ok();
    net.stop(0);
    start(&mut net, 0, 1).await;
    old_cli(&net, "kv put written upgraded").await.ok();
    receipts.push(net.commit(0).await);
    net.stop(0);

    shell(&net.home(0).0, "rm -r data; mv ../backup data; sed -i '2,$d' key.used").await;
    let mut replica = Command::new(of_release_1("suprabft"));
    replica.args(["run", "--rejoin", "--home"]).arg(net.home(0).0);
    let _replica = net.adopt(0, &mut replica).await;
    receipts.push(net.commit(1).await);
    net.await_status(0, "it votes again", |status| status.role == "validator").await;
    net.stop(3);
    receipts.push(net.commit(0).await);
    net.assert_holds(&[0, 1, 2], &receipts).await;
    net.await_value(0, "written", "upgraded").await;
    assert_eq!(net.ask(1).await.unwrap().accused, [""; 0]);
}

#[tokio::test]
#[ignore = "needs release 1: run `make test-upgrade`"]
async fn what_release_1_has_stored_is_pruned_and_a_window_waits_for_the_last_upgrade() {
    let mut net = old_cluster().await;
    old_cli(&net, "kv put kept old").await.ok();
    let last = net.commit_many(0, 800, 100_000).await.pop().unwrap();
    for node in 0..3 {
        net.stop(node);
        net.set(node, "retain", "2s").unwrap();
        start(&mut net, node, 3).await;
    }
    let load = Load::start(&net.at(&NODES));
    net.await_pruned(&[0, 1, 2], last.height).await;
    let chain = net.home(0).data().join("chain");
    eventually("space returns", async || suprabft_testbed::allocated(&chain) < 30_000_000).await;
    load.finish().await;
    // Release 1 serves as an archive, and its client finds it.
    old_cli(&net, &format!("block {}", last.height)).await.ok();
    old_cli(&net, &format!("block {} --node 0", last.height)).await.fails(1, "has been pruned");

    net.sign_change("window.toml", "--replay-window 1h").await;
    let refusal = "the binary of node-3 does not know replay_window";
    net.cli("committee submit window.toml --force --node 0").await.fails(1, refusal);
    net.sign_change("store.toml", "--kv-version 2").await;
    net.cli("committee submit store.toml --force --node 0")
        .await
        .fails(1, "node-3 does not know kv_version");
    // Until then, all let its requests pass, and so agree on their outcomes.
    net.cli("kv put kept new --ttl 1h").await.fails(1, "needs version 2");
    assert_every_replica_stores(&net, "kept", Some("old")).await;
    net.stop(3);
    start(&mut net, 3, 4).await;
    net.commit(3).await;
    net.await_links().await;
    net.cli("committee submit window.toml").await.ok();
    net.sign_change("second.toml", "--kv-version 2").await;
    net.cli("committee submit second.toml").await.ok();
    assert_every_replica_stores(&net, "kept", Some("old")).await;
    assert_eq!(net.cli("kv get kept").await.json()["revision"], 1);
}

/// Asserts that `new` has each field of `old`, and the same value in it.
#[track_caller]
fn assert_has_fields(new: &Value, old: &Value) {
    for (name, value) in old.as_object().unwrap() {
        assert_eq!(new[name], *value, "the field {name}");
    }
}

#[tokio::test]
#[ignore = "needs release 1: run `make test-upgrade`"]
async fn the_client_of_release_1_uses_and_verifies_new_replicas() {
    let net = Net::planned(&readable_by_release_1(NODES.len()));
    net.up().await.unwrap();
    change_epoch(&net, 2).await;
    assert_eq!(old_cli(&net, "submit early --no-wait").await.json()["status"], "accepted");
    fs::write(net.dir.join("lines"), "one\ntwo\n").unwrap();
    assert_eq!(old_cli(&net, "submit --lines lines").await.json_lines().len(), 2);
    old_cli(&net, "kv put colour blue").await.ok();
    old_cli(&net, "kv cas colour red green").await.fails(1, "has the value blue");
    assert_eq!(old_cli(&net, "status").await.json()["role"], "validator");

    let receipt = old_cli(&net, "submit hello").await.json();
    let (id, height) = (receipt["id"].as_str().unwrap(), &receipt["height"]);
    let reads = [
        "submit hello".into(),
        format!("tx {id}"),
        format!("block {height}"),
        "kv get colour".into(),
        "committee show".into(),
        "evidence".into(),
    ];
    for read in reads {
        assert_has_fields(&net.cli(&read).await.json(), &old_cli(&net, &read).await.json());
    }

    for subject in [id.into(), format!("--block {height}"), "--epoch 0".into()] {
        let proof = net.cli(&format!("proof {subject}")).await.ok();
        fs::write(net.dir.join("proof"), proof).unwrap();
        let verdict = old_cli(&net, "verify proof").await.json();
        assert_eq!(verdict["valid"], json!(true));
        assert_has_fields(&net.cli("verify proof").await.json(), &verdict);
    }
    call_everything(&net, &of_release_1("examples/every_item")).await;
}

async fn call_everything(net: &Net, program: &Path) {
    run(Command::new(program).arg("client").arg(net.genesis_path()).args(net.endpoints()))
        .await
        .ok();
}

#[tokio::test]
async fn a_client_program_of_release_1_works_when_built_with_this_source() {
    let net = Net::planned(&readable_by_release_1(NODES.len()));
    net.up().await.unwrap();
    let change = net.draft(|validators| validators[0].weight.0 = 2).await.unwrap();
    net.at(&[0]).submit_change(&change).await.unwrap();
    call_everything(&net, &example("every_item")).await;
}

#[tokio::test]
async fn an_application_of_release_1_works_when_built_with_this_source() {
    let mut net = Net::planned(&readable_by_release_1(1));
    net.0.cluster.replica_program = Some(example("every_item"));
    net.up().await.unwrap();
    let client = net.at(&[0]);
    assert_eq!(client.execute("first").await.unwrap().1, Ok("1".into()));
    assert_eq!(client.query("how many").await.unwrap(), Ok("1".into()));
    let refusal = client.submit("forbidden").await;
    assert!(matches!(refusal, Err(Error::Refused(why)) if why.contains("it is forbidden")));
}
