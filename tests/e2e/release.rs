//! What earlier releases stored and published still works. Never regenerate a fixture: add another.

use std::{collections::BTreeSet, fs, path::Path};

use prost::Message;
use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorSet};
use serde_json::{Value, json};
use suprabft_chain::Durability;
use suprabft_testbed::Plan;

use crate::support::{Net, command, copy_folder, run};

const FIXTURES: &str = "tests/fixtures/format-1";

fn fixture(name: &str) -> String {
    Path::new(FIXTURES).join(name).canonicalize().unwrap().display().to_string()
}

fn recorded(name: &str) -> Vec<Value> {
    fs::read_to_string(fixture(name)).unwrap().lines().map(|line| line.parse().unwrap()).collect()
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
    // An observer, which needs none of the chain's keys.
    let net = Net::planned(&Plan::on_free_ports(1));
    let home = net.home(0);
    fs::write(
        home.config(),
        format!("observer = true\n{}", fs::read_to_string(home.config()).unwrap()),
    )
    .unwrap();
    for genesis in [home.genesis(), net.genesis_path()] {
        fs::copy(fixture("genesis.toml"), genesis).unwrap();
    }
    copy_folder(fixture("data").as_ref(), &home.data());
    let blocks = recorded("blocks.jsonl");
    assert_eq!(net.cli("check --home node-0").await.json()["height"], blocks.len());

    net.start(0).await.unwrap();
    assert_includes(
        &json!(net.cli(&format!("watch --to {}", blocks.len())).await.json_lines()),
        &json!(blocks),
    );
    assert_includes(&net.cli("submit hello").await.json(), &recorded("receipt.json")[0]);
    assert_eq!(net.cli("kv get colour --local").await.json()["text"], "blue");
}

#[tokio::test]
async fn the_proof_verifies_with_the_genesis_file() {
    let verdict = run(&mut command([
        "verify",
        &fixture("proof.json"),
        "--genesis",
        &fixture("genesis.toml"),
        "--json",
    ]))
    .await
    .json();
    let receipt = &recorded("receipt.json")[0];
    assert_includes(
        &verdict,
        &json!({ "valid": true, "id": receipt["id"], "height": receipt["height"], "block": receipt["block"] }),
    );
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
        surface(&fs::read(fixture("chain.binpb")).unwrap()),
        surface(suprabft_proto::CHAIN_DESCRIPTORS),
    );
    assert!(then.len() > 100 && then.is_subset(&now), "{:#?}", then.difference(&now));
}
