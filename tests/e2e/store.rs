//! The key-value store, and subscriptions with a filter.

use std::{collections::BTreeSet, fs, process::Stdio, time::Duration};

use futures::{StreamExt, TryStreamExt};
use serde_json::{Value, json};
use suprabft_client::{
    Filter,
    kv::{Change, MAX_VALUE_BYTES, Operation, Txn},
};
use suprabft_kv::Request;
use suprabft_proto::{SubscribeRequest, subscribe_request};
use tokio::process::{Child, Command};

use crate::{
    release::validators_of,
    support::{Net, PRUNING, bounded, command, eventually, example, run, signal},
};

fn column(rows: &[Value], name: &str) -> Value {
    rows.iter().map(|row| row[name].clone()).collect()
}

#[tokio::test]
async fn the_commands_transact_list_expire_and_watch() {
    let net = Net::with(4, &[("idle_interval", "200ms")]).await;
    let revision = net.cli("kv put a/1 one").await.json()["revision"].clone();
    let txn = json!({
        "if": [{ "key": "a/1", "revision": revision }, { "key": "a/2", "exists": false }],
        "then": [
            { "delete": { "key": "a/1" } },
            { "put": { "key": "a/2", "value": "two" } },
            { "put": { "key": "a/3", "value": "three" } },
            { "put": { "key": "b", "value": "other" } },
        ],
        "else": [{ "get": { "key": "a/2" } }],
    });
    fs::write(net.dir.join("move.json"), txn.to_string()).unwrap();
    let moved = net.cli("kv txn move.json").await.json();
    assert_eq!(moved["results"][0]["entries"][0]["text"], "one");
    let again = net.cli("kv txn move.json").await;
    assert!(again.out.contains(r#""text":"two""#));
    again.fails_as("compare_failed");
    net.cli_with_input("kv txn -", br#"{"if": [{"key": "a"}]}"#.into()).await.fails_as("usage");

    let page = net.cli("kv list a/ --limit 1").await.json();
    assert_eq!([&page["entries"][0]["key_text"], &page["more"]], [&json!("a/2"), &json!(true)]);
    let page = net.cli("kv list a/ --after a/2").await.json();
    assert_eq!(
        [&page["entries"][0]["revision"], &page["more"]],
        [&moved["revision"], &json!(false)]
    );

    net.cli("kv create a/4 brief --ttl 300ms").await.ok();
    eventually("it expires", async || net.cli("kv get a/4").await.code == Some(1)).await;
    let last = net.commit(0).await.height;
    let changes = net.cli(&format!("kv watch a/ --from 1 --to {last}")).await.json_lines();
    assert_eq!(column(&changes, "kind"), json!(["put", "delete", "put", "put", "put", "expire"]));
    assert_eq!(column(&changes, "key_text"), json!(["a/1", "a/1", "a/2", "a/3", "a/4", "a/4"]));
    assert_eq!(column(&changes, "revision"), json!([2, 3, 3, 3, 4, 5]));
}

#[tokio::test]
async fn a_value_is_stored_and_shown_as_it_was_written() {
    const VALUE: &str = "1\u{a0}000 e\u{301}\n\tnext line ";
    let net = Net::of(1).await;
    let txn = json!({ "then": [{ "put": { "key": "k", "value": VALUE } }] }).to_string();
    net.cli_with_input("kv txn -", format!("\u{feff}{txn}\r\n").into()).await.ok();
    assert_eq!(net.cli("kv get k").await.json()["text"], VALUE);
    let show = async || run(command(["kv", "get", "k", "--dir"]).arg(&net.dir)).await;
    assert_eq!(show().await.ok(), format!("{VALUE}\n"));

    net.cli("kv put k \x1b[2J").await.ok();
    let escaped = show().await;
    assert!(escaped.err.contains("--json gives the exact value"), "{}", escaped.err);
    assert_eq!(escaped.ok(), "\\u{1b}[2J\n");

    let pasted = net.cli_with_input("kv txn -", txn.replacen(':', ":\u{a0}", 1).into()).await;
    pasted.fails(2, "no-break space");
}

#[tokio::test]
async fn a_watch_shows_a_block_that_is_larger_than_a_reply_once_and_outlasts_its_replica() {
    let net = Net::of(4).await;
    let client = net.at(&[0, 1, 2, 3]);
    let mut watch = Box::pin(client.kv().watch("big/".into(), 1));
    let put = |key| Operation::put(format!("big/{key}"), vec![7; MAX_VALUE_BYTES]);
    let transactions =
        (0..100).map(move |key| Request::Txn(Txn::new().then(put(key))).to_transaction());
    let answers =
        client.submit_stream(futures::stream::iter(transactions), suprabft_client::Wait::Committed);
    bounded(answers.try_collect::<Vec<_>>()).await.unwrap();

    let mut changes: Vec<Change> = Vec::new();
    while changes.len() < 100 {
        changes.extend(bounded(watch.try_next()).await.unwrap().unwrap().changes);
    }
    assert!(changes.iter().map(|change| change.revision).eq(2..102));
    net.kill(0).unwrap();
    client.kv().delete("big/7").await.unwrap();
    let mut later = watch.map(|page| page.unwrap().changes).flat_map(futures::stream::iter);
    let deleted = bounded(later.next()).await.unwrap();
    assert_eq!((deleted.revision, deleted.key, deleted.value), (102, "big/7".into(), None));
}

#[tokio::test]
async fn an_upgraded_chain_has_the_whole_store_without_a_vote_and_a_snapshot_carries_it() {
    let mut net = validators_of("format-2-mid-round-moonshot");
    for node in net.indexes() {
        for (name, value) in PRUNING {
            net.set(node, name, value).unwrap();
        }
    }
    net.up().await.unwrap();
    let old =
        Request::Legacy(suprabft_kv::Command::Put("old".into(), "form".into())).to_transaction();
    let refusal = net.at(&[0]).submit(old).await.unwrap_err();
    assert!(refusal.to_string().contains("upgrade the client"), "{refusal}");
    net.cli("kv put new after --ttl 1h").await.ok();
    let before = net.cli("kv list").await.json()["entries"].take();
    assert_eq!(column(before.as_array().unwrap(), "revision"), json!([1, 2]));

    net.put_and_prune(&[0, 1, 2, 3], "zone", "v").await;
    net.cli("cluster add --observer").await.ok();
    net.refresh();
    net.await_value(4, "zone", "v").await;
    assert!(net.log_of(4).contains("installed the snapshot"));
    assert_eq!(net.cli("kv list --limit 2 --local --node 4").await.json()["entries"], before);
}

#[tokio::test]
async fn a_filter_leaves_every_block_and_only_the_transactions_that_match() {
    let net = Net::of(4).await;
    let client = net.at(&[0]);
    for data in ["order 1", "other", "order 2"] {
        client.submit(data).await.unwrap();
    }
    client.kv().put("users/ann", "order").await.unwrap();
    client.kv().put("rooms/7", "ann").await.unwrap();
    let last = net.commit(0).await.height;

    let blocks = client.subscribe_to(1, Filter::Prefix("order".into())).take(last as usize);
    let blocks: Vec<_> = bounded(blocks.try_collect()).await.unwrap();
    assert!(blocks.iter().map(|block| block.height).eq(1..=last));
    assert!(
        blocks
            .iter()
            .flat_map(|block| &block.transactions)
            .map(|it| &it.data)
            .eq(["order 1", "order 2"])
    );

    let blocks = net.cli(&format!("watch --key-prefix users/ --to {last}")).await.json_lines();
    let shown =
        Vec::from_iter(blocks.iter().flat_map(|block| block["transactions"].as_array().unwrap()));
    assert!(
        matches!(shown[..], [only] if only["data"].to_string().contains(&hex::encode("users/ann")))
    );

    // The replica does the filtering.
    let filter = Some(subscribe_request::Filter::Prefix("other".into()));
    let parts =
        net.rpc(0).await.subscribe(SubscribeRequest { from: 1, prove: false, filter }).await;
    let parts: Vec<_> =
        bounded(parts.unwrap().into_inner().take(last as usize).try_collect()).await.unwrap();
    assert!(parts.iter().flat_map(|part| &part.transactions).map(|it| &it.data).eq(["other"]));
}

fn start_worker(net: &Net, worker: usize) -> Child {
    let mut endpoints = net.endpoints();
    endpoints.rotate_left(worker);
    let log = fs::File::create(net.dir.join(format!("worker-{worker}"))).unwrap();
    let mut command = Command::new(example("lock"));
    command.arg(net.genesis_path()).args(endpoints).stdout(log).stderr(Stdio::inherit());
    command.kill_on_drop(true).spawn().unwrap()
}

#[tokio::test]
async fn the_examples_lock_fences_off_holders_that_were_paused_or_cut_off() {
    let net = Net::with(4, &[("idle_interval", "200ms"), ("round_timeout", "300ms")]).await;
    let workers = [0, 1, 2].map(|worker| start_worker(&net, worker));
    let said = |worker| fs::read_to_string(net.dir.join(format!("worker-{worker}"))).unwrap();
    let all_said = || [0, 1, 2].map(said).concat();
    let counts_on = async || {
        let goal = all_said().matches("counted").count() + 5;
        eventually("they count on", async || all_said().matches("counted").count() >= goal).await;
    };
    for partition in ["0/1,2,3", "0,1/2,3", "1/0,2,3"] {
        counts_on().await;
        net.cli(&format!("cluster partition {partition}")).await.ok();
        // Longer than the lease.
        tokio::time::sleep(Duration::from_millis(1500)).await;
        net.cli("cluster heal").await.ok();
    }
    let fenced = said(0).matches("fenced off").count();
    eventually("a paused holder is fenced off", async || {
        if said(0).lines().last().is_some_and(|line| line.starts_with("holding")) {
            signal(&workers[0], "STOP").await;
            counts_on().await;
            signal(&workers[0], "CONT").await;
        }
        said(0).matches("fenced off").count() > fenced
    })
    .await;
    drop(workers);

    let last = net.commit(0).await.height;
    let changes = net.cli(&format!("kv watch count --from 1 --to {last}")).await.json_lines();
    let counts =
        changes.iter().map(|change| change["text"].as_str().unwrap().parse::<usize>().unwrap());
    assert!(counts.eq(1..=changes.len()), "an update was lost: {changes:?}");
    let text = all_said();
    let writes =
        text.lines().filter_map(|line| line.strip_prefix("counted ")?.split_once(" under "));
    let writes = BTreeSet::<(u64, u64)>::from_iter(
        writes.map(|(n, token)| (n.parse().unwrap(), token.parse().unwrap())),
    );
    assert!(writes.iter().map(|(_, token)| token).is_sorted(), "{writes:?}");
}
