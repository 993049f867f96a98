//! What earlier releases stored and published still works. Never regenerate a fixture: add another.

use std::{collections::BTreeSet, fs, path::Path};

use prost::Message;
use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorSet};
use serde_json::{Value, json};
use suprabft_chain::Durability;
use suprabft_client::kv::Changes;
use suprabft_proto::GetChangesRequest;
use suprabft_testbed::Plan;

use crate::support::{Net, command, copy_folder, eventually, run};

/// Format 2's chain has a replay window, and its replica has pruned an epoch change. That of Pactus
/// has an epoch change, both kinds of commit proof, and a replica that was killed in mid-round. The
/// last has keys from before and after its change to version 2 of the store.
const FORMATS: [&str; 4] = ["format-1", "format-2", "format-2-pactus", "format-2-kv2"];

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
    let net = Net::planned(&Plan::on_free_ports(1));
    net.set(0, "observer", "true").unwrap();
    let home = net.home(0);
    for genesis in [home.genesis(), net.genesis_path()] {
        fs::copy(fixture(format, "genesis.toml"), genesis).unwrap();
    }
    copy_folder(fixture(format, "data").as_ref(), &home.data());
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

#[tokio::test]
async fn the_data_folder_opens_whole_and_serves_what_it_did() {
    for format in FORMATS {
        let net = observer_of(format);
        let blocks = recorded(format, "blocks.jsonl");
        let (first, last) = (&blocks[0]["height"], &blocks[blocks.len() - 1]["height"]);
        assert_eq!(net.cli("check --home node-0").await.json()["height"], *last);

        net.start(0).await.unwrap();
        let served = net.cli(&format!("watch --from {first} --to {last}")).await.json_lines();
        assert_includes(&json!(served), &json!(blocks));
        let receipt = net.cli("submit hello").await.json();
        assert_includes(&receipt, &recorded(format, "receipt.json")[0]);
        assert_eq!(net.cli("kv get colour --local").await.json()["text"], "blue");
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
    let changes = <Changes as suprabft_crypto::codec::Codec>::decode(page).unwrap().changes;
    assert!(changes.iter().map(|change| &change.key).eq(["colour", "lease"]));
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
    for format in FORMATS {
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

/// One line for each method, field and enum value.
fn surface(descriptors: &[u8]) -> BTreeSet<String> {
    fn values(enums: &[EnumDescriptorProto]) -> impl Iterator<Item = String> {
        enums.iter().flat_map(|e| e.value.iter().map(|value| format!("{} {value:?}", e.name())))
    }
    fn fields(message: &DescriptorProto) -> Vec<String> {
        let own = message.field.iter().map(|field| format!("{} {field:?}", message.name()));
        own.chain(values(&message.enum_type))
            .chain(message.nested_type.iter().flat_map(fields))
            .collect()
    }
    let mut lines = BTreeSet::new();
    for file in FileDescriptorSet::decode(descriptors).unwrap().file {
        lines.extend(file.message_type.iter().flat_map(fields).chain(values(&file.enum_type)));
        lines.extend(file.service.iter().flat_map(|s| {
            s.method.iter().map(|m| format!("{}.{} {m:?}", file.package(), s.name()))
        }));
    }
    lines
}

#[test]
fn every_released_method_and_field_is_still_there() {
    let (then, now) = (
        surface(&fs::read(fixture("format-1", "chain.binpb")).unwrap()),
        surface(suprabft_proto::CHAIN_DESCRIPTORS),
    );
    assert!(then.len() > 100 && then.is_subset(&now), "{:#?}", then.difference(&now));
}
