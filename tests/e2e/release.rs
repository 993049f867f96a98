//! What earlier releases stored still opens. Never regenerate a fixture: add another.

use std::{fs, path::Path};

use serde_json::{Value, json};
use suprabft_chain::{Durability, TxId};
use suprabft_client::kv::Change;
use suprabft_crypto::Signer;
use suprabft_proto::{GetChangesRequest, GetOutcomesRequest};
use suprabft_testbed::Plan;

use crate::support::{Net, command, copy_folder, eventually, run};

/// The chains that run the key-value store, and have `hello` and the key `colour`.
const FORMATS: [&str; 5] = [
    "format-1",
    // It has a replay window, and its replica has pruned an epoch change.
    "format-2",
    // It has an epoch change, both kinds of commit proof, and a replica that was killed in mid-round.
    "format-2-pactus",
    // It has keys from before and after its change to version 2 of the store.
    "format-2-kv2",
    // Two of its four validators have recovered it after `hello`.
    "format-2-recovered",
];
/// It has run `examples/counter.py`.
const ABCI: &str = "format-2-abci";
/// Of a pruned replica, and so with its outcomes and its store.
const BACKUP: &str = "format-2-backup";

fn fixture(format: &str, name: &str) -> String {
    let path = Path::new("tests/fixtures").join(format).join(name);
    path.canonicalize().unwrap().display().to_string()
}

fn recorded(format: &str, name: &str) -> Vec<Value> {
    let text = fs::read_to_string(fixture(format, name)).unwrap();
    text.lines().map(|line| line.parse().unwrap()).collect()
}

/// A stopped replica with a fixture's data. As an observer it needs none of the chain's keys.
pub fn observer_of(format: &str) -> Net {
    let net = observer_without_data(format);
    copy_folder(fixture(format, "data").as_ref(), &net.home(0).data());
    net
}

fn observer_without_data(format: &str) -> Net {
    let net = Net::planned(&Plan::on_free_ports(1));
    net.set(0, "observer", "true").unwrap();
    let home = net.home(0);
    for genesis in [home.genesis(), net.genesis_path()] {
        fs::copy(fixture(format, "genesis.toml"), genesis).unwrap();
    }
    net
}

/// Later releases may add fields.
fn assert_includes(now: &Value, then: &Value) {
    match then {
        Value::Object(fields) => {
            fields.iter().for_each(|(name, value)| assert_includes(&now[name], value))
        }
        Value::Array(items) if now.as_array().is_some_and(|now| now.len() == items.len()) => {
            (0..items.len()).for_each(|at| assert_includes(&now[at], &items[at]));
        }
        _ => assert_eq!(now, then),
    }
}

/// Starts the stopped replica of [`observer_of`].
pub async fn assert_serves_what_it_did(net: &Net, format: &str) {
    let blocks = recorded(format, "blocks.jsonl");
    let (first, last) = (&blocks[0]["height"], &blocks[blocks.len() - 1]["height"]);
    assert_eq!(net.cli("check --home node-0").await.json()["height"], *last);

    net.start(0).await.unwrap();
    let served = net.cli(&format!("watch --from {first} --to {last}")).await.json_lines();
    assert_includes(&json!(served), &json!(blocks));
    let receipt = net.cli("submit hello").await.json();
    assert_includes(&receipt, &recorded(format, "receipt.json")[0]);
    let outcome = net.cli(&format!("outcome {}", receipt["id"].as_str().unwrap())).await.json();
    assert_includes(&outcome, &json!({ "ok": true, "verified": false }));
    assert_eq!(net.cli("kv get colour --local").await.json()["text"], "blue");
}

#[tokio::test]
async fn the_data_folder_opens_whole_and_serves_what_it_did() {
    for format in FORMATS {
        assert_serves_what_it_did(&observer_of(format), format).await;
    }
}

#[tokio::test]
async fn the_store_keeps_its_revisions_expiries_and_changes() {
    let net = observer_of("format-2-kv2");
    net.start(0).await.unwrap();
    let listed = net.cli("kv list --local").await.json();
    assert_includes(&listed["entries"], &recorded("format-2-kv2", "keys.json")[0]["entries"]);

    let request = GetChangesRequest { from: 1, to: 8, ..GetChangesRequest::default() };
    let page = net.rpc(0).await.get_changes(request).await.unwrap().into_inner().page;
    let changes = <(u64, Vec<Change>) as suprabft_crypto::codec::Codec>::decode(page).unwrap().1;
    assert!(changes.iter().map(|change| &change.key).eq(["colour", "lease"]));
    let watched = net.cli("kv watch colour --from 1 --to 8").await.json_lines();
    assert_eq!((&watched[0]["text"], &watched[0]["verified"]), (&json!("blue"), &json!(false)));
}

#[tokio::test]
async fn an_abci_chain_keeps_its_blocks_and_outcomes() {
    let net = observer_of(ABCI);
    net.set(0, "application", &format!("abci://{}/absent.sock", net.dir.display())).unwrap();
    net.start(0).await.unwrap();
    let blocks = recorded(ABCI, "blocks.jsonl");
    let served = net.cli(&format!("watch --to {}", blocks.len())).await.json_lines();
    assert_includes(&json!(served), &json!(blocks));

    let height = recorded(ABCI, "receipt.json")[0]["height"].as_u64().unwrap();
    let request = GetOutcomesRequest { height, ids: vec![TxId::of(b"5 first").into()] };
    let outcomes = net.rpc(0).await.get_outcomes(request).await.unwrap().into_inner().outcomes;
    assert_eq!(outcomes[0].data, recorded(ABCI, "outcome.json")[0]["text"].as_str().unwrap());
}

#[tokio::test]
async fn a_backup_verifies_and_is_restored() {
    let net = observer_without_data(BACKUP);
    copy_folder(fixture(BACKUP, "backup").as_ref(), &net.dir.join("backup"));
    let verified = net.cli("backup --verify backup").await.json();
    assert_includes(&verified, &recorded(BACKUP, "verified.json")[0]);
    net.cli("restore --home node-0 --from backup").await.ok();
    net.start(0).await.unwrap();
    assert_includes(&net.cli("submit hello").await.json(), &recorded(BACKUP, "receipt.json")[0]);
    net.await_value(0, "colour", "blue").await;
}

/// Four stopped validators, with the keys and data of a fixture's.
pub fn validators_of(format: &str) -> Net {
    let mut net = Net::planned(&Plan::on_free_ports(4));
    fs::copy(fixture(format, "genesis.toml"), net.genesis_path()).unwrap();
    let with_keys = Vec::from_iter(net.indexes().into_iter().map(|node| net.home(node).config()));
    for node in net.indexes() {
        let (home, saved) =
            (net.home(node), |name| fixture(format, &format!("node-{node}/{name}")));
        fs::copy(net.genesis_path(), home.genesis()).unwrap();
        copy_folder(saved("data").as_ref(), &home.data());
        for name in ["key", "key.used"] {
            net.write_file(node, name, fs::read(saved(name)).unwrap());
        }
        let key = suprabft_files::read_key(&home.key()).unwrap().public().to_string();
        for path in with_keys.iter().chain([&net.dir.join("cluster.json")]) {
            let text = fs::read_to_string(path).unwrap();
            fs::write(path, text.replace(&net.key(node), &key)).unwrap();
        }
    }
    net.refresh();
    net
}

/// All four were killed at once, on links of 300 ms. Each had accepted a transaction, and had voted
/// for a block that had not committed. A put of `colour` was pending.
#[tokio::test]
async fn validators_that_stopped_in_mid_round_go_on_safely() {
    for format in ["format-2-mid-round-moonshot", "format-2-mid-round-pactus"] {
        let net = validators_of(format);
        net.up().await.unwrap();
        let mut receipts = Vec::new();
        for node in net.indexes() {
            receipts.push(net.commit(node).await);
            let accepted = TxId::of(format!("accepted by {node}").as_bytes());
            assert_eq!(net.cli(&format!("tx {accepted}")).await.json()["status"], "committed");
        }
        net.assert_holds(&net.indexes(), &receipts).await;
        assert_includes(
            &net.cli("submit hello").await.json(),
            &recorded(format, "receipt.json")[0],
        );

        // It is of the old form, and so fails unless its block of version 1 has been kept.
        let put = recorded(format, "pending.json")[0]["id"].as_str().unwrap().to_owned();
        let outcome = net.cli(&format!("kv outcome {put}")).await;
        let is_done = outcome.code == Some(0);
        assert!(is_done || outcome.err.contains("upgrade the client"), "{}", outcome.err);
        let colour = net.cli("kv get colour").await.json();
        assert_eq!(colour["text"], if is_done { "green" } else { "blue" });
        assert_eq!(colour["revision"], 1);
        for node in net.indexes() {
            let status = net.at(&[node]).status().await.unwrap();
            assert!(status.role == "validator" && status.accused.is_empty(), "{status:?}");
        }
    }
}

#[tokio::test]
async fn what_format_1_has_stored_can_be_pruned() {
    let net = observer_of("format-1");
    let last = recorded("format-1", "blocks.jsonl").len() as u64;
    net.set(0, "retain", "1s").unwrap();
    net.start(0).await.unwrap();
    // The application stores its state at the latest when it stops.
    net.await_status(0, "it executes all", |status| status.executed_height == last).await;
    net.stop(0);
    net.start(0).await.unwrap();
    net.await_pruned(&[0], last - 1).await;
    let chain = net.home(0).data().join("chain");
    eventually("its blob file goes", async || !chain.join("000009.blob").exists()).await;
    net.cli(&format!("block {last}")).await.ok();
    net.cli("proof --epoch 0").await.ok();
    net.stop(0);
    assert_eq!(net.cli("check --home node-0").await.json()["earliest_height"], last);
}

#[tokio::test]
async fn the_proof_verifies_with_the_genesis_file() {
    for format in FORMATS.into_iter().chain([ABCI, BACKUP]) {
        let (proof, genesis) = (fixture(format, "proof.json"), fixture(format, "genesis.toml"));
        let verdict = run(&mut command(["verify", &proof, "--genesis", &genesis, "--json"])).await;
        let receipt = &recorded(format, "receipt.json")[0];
        let expected = json!({
            "valid": true,
            "id": receipt["id"],
            "height": receipt["height"],
            "block": receipt["block"],
        });
        assert_includes(&verdict.json(), &expected);
    }
}

#[test]
fn a_newer_format_is_refused() {
    let (folder, genesis) = (tempfile::tempdir().unwrap(), suprabft_chain::GenesisDigest([1; 32]));
    let open = || {
        suprabft_storage::Database::open(
            folder.path(),
            &suprabft_storage::Database::options(0, 1 << 20),
            genesis,
        )
    };
    let mut batch = rocksdb::WriteBatch::default();
    batch.put(b"\0stamp", u32::MAX.to_be_bytes());
    open().unwrap().write(batch, Durability::Synced).unwrap();
    assert!(open().is_err_and(|error| error.to_string().contains("upgrade suprabft")));
}
