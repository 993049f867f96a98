//! Commits, quorums and crashes.

use std::path::Path;

use futures::future::join_all;
use serde_json::json;
use suprabft_client::{TransactionStatus, TxId};
use suprabft_testbed::{Plan, State};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::{Load, Net, bounded, command, eventually, finish, run, signal, spawn};

const ALL: [usize; 4] = [0, 1, 2, 3];

#[apply(also_on_pactus)]
#[tokio::test]
async fn ten_thousand_transactions_are_delivered_once_and_alike_everywhere() {
    let net = Net::of(4).await;
    // Each replica gets 4,000 of them, so that most are sent to two at once.
    let lines = |node: usize| (0..4000).map(move |n| format!("tx {}", (2500 * node + n) % 10_000));
    let submit = async |node: usize| {
        let input = lines(node).collect::<Vec<_>>().join("\n");
        net.cli_with_input(&format!("submit --lines - --node {node}"), input.into())
            .await
            .json_lines()
    };
    let answers = join_all(ALL.map(submit)).await;

    let chain = net.assert_holds(&ALL, &[net.commit(0).await]).await;
    assert_eq!(chain.iter().map(|block| block.transactions.len()).sum::<usize>(), 10_001);
    for (node, receipts) in answers.iter().enumerate() {
        assert_eq!(receipts.len(), 4000);
        for (line, receipt) in lines(node).zip(receipts) {
            let block = &chain[receipt["height"].as_u64().unwrap() as usize];
            let delivered = &block.transactions[receipt["index"].as_u64().unwrap() as usize];
            assert_eq!(
                json!([delivered.id, block.digest]),
                json!([receipt["id"], receipt["block"]])
            );
            assert_eq!(delivered.data, line);
        }
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_killed_replica_is_done_without_and_later_catches_up_and_votes() {
    let net = Net::of(4).await;
    assert_eq!(net.cli("cluster kill 1").await.json()["nodes"][1]["state"], "stopped");
    let mut receipts = net.commit_many(0, 3000, 300).await;
    net.cli("cluster start 1").await.ok();
    net.cli("cluster kill 2").await.ok();
    // There is no quorum now without node 1.
    receipts.push(net.commit(1).await);
    net.assert_holds(&[0, 1, 3], &receipts).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn without_a_quorum_nothing_commits_and_the_client_says_why() {
    let net = Net::of(4).await;
    net.kill_all(&[2, 3]).unwrap();
    let said = net.cli("submit stuck --timeout 2s").await.fails(1, "there is no quorum").err;
    assert!(said.contains("node-2 is unreachable") && said.contains("1 short of the 3"), "{said}");
    let tx = format!("tx {}", TxId::of(b"stuck"));
    assert_eq!(net.cli(&tx).await.json()["status"], "pending");
    assert_eq!(net.cli("status").await.json()["height"], 0);

    net.start(3).await.unwrap();
    eventually("it commits", async || net.cli(&tx).await.json()["status"] == "committed").await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn killing_all_under_load_moves_no_acknowledged_transaction() {
    let net = Net::of(4).await;
    let loads = [0, 2].map(|node| Load::start(&net.at(&[node])));
    for _ in 0..3 {
        loads[0].advances().await;
        net.kill_all(&ALL).unwrap();
        net.up().await.unwrap();
    }
    loads[1].advances().await;
    net.assert_holds(&ALL, &join_all(loads.map(Load::finish)).await.concat()).await;
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn an_accepted_transaction_survives_its_replica_and_commits_unasked() {
    let net = Net::of(4).await;
    net.kill_all(&[1, 2, 3]).unwrap();
    assert_eq!(net.cli("submit --no-wait alone --node 0").await.json()["status"], "accepted");
    let streamed = net
        .cli_with_input("submit --no-wait --lines - --node 0", b"a\nb\n".into())
        .await
        .json_lines();
    assert!(streamed.len() == 2 && streamed.iter().all(|answer| answer["status"] == "accepted"));
    net.kill(0).unwrap();
    net.up().await.unwrap();
    for id in ["alone", "a", "b"].map(|text| TxId::of(text.as_bytes())) {
        let status = async || net.at(&[3]).transaction(id).await.unwrap();
        eventually("it commits", async || {
            matches!(status().await, TransactionStatus::Committed(_))
        })
        .await;
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn each_committee_commits_with_its_smallest_quorum_and_not_with_less() {
    // Those that can be spared, and one more that cannot.
    let cases: [(&[u64], &[usize], Option<usize>); 6] = [
        (&[1], &[], None),
        (&[1, 1], &[], Some(1)),
        (&[1; 5], &[4], Some(3)),
        (&[1; 7], &[5, 6], Some(4)),
        (&[4, 1, 1, 1], &[2, 3], Some(1)),
        (&[1, 1, 1, 2], &[], Some(3)),
    ];
    for (weights, spared, needed) in cases {
        let net = Net::planned(&Plan { weights: weights.into(), ..Plan::on_free_ports(0) });
        net.up().await.unwrap();
        net.kill_all(spared).unwrap();
        net.commit(0).await;
        if let Some(needed) = needed {
            net.kill(needed).unwrap();
            net.cli("submit stuck --node 0 --timeout 1500ms").await.fails(1, "1 short");
        }
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_repeat_gets_its_first_receipt_and_the_block_is_found_every_way() {
    let net = Net::of(4).await;
    let first = net.cli("submit hello --node 0").await.json();
    let again = net.cli("submit --hex 0x68656C6C6F --node 3").await.json();
    assert!(["id", "height", "index", "block"].iter().all(|field| again[field] == first[field]));
    assert_eq!(net.cli(&format!("tx {}", first["id"].as_str().unwrap())).await.json(), first);
    assert_eq!(net.cli(&format!("tx {}", TxId::of(b"never"))).await.json()["status"], "unknown");

    let block = net.cli(&format!("block {}", first["height"])).await.json();
    assert_eq!(block["transactions"], json!([{ "id": first["id"], "data": "68656c6c6f" }]));
    assert_eq!(net.cli(&format!("block {}", first["block"].as_str().unwrap())).await.json(), block);
    assert!(
        net.cli("block latest --node 0").await.json()["height"].as_u64()
            >= first["height"].as_u64()
    );

    let exact = b"\xef\xbb\xbf \x1b[2J\r\n\0".to_vec();
    let receipt = net.cli_with_input("submit --file -", exact.clone()).await.json();
    assert_eq!(receipt["id"], json!(TxId::of(&exact)));
    let text =
        run(command(["block", &receipt["height"].to_string(), "--dir"]).arg(&net.dir)).await.ok();
    assert!(text.contains(r"\u{1b}[2J\r\n\0") && !text.contains('\x1b'), "{text}");
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn watch_survives_failover_with_no_gap_or_repeat() {
    let net = Net::of(4).await;
    let load = Load::start(&net.at(&[3]));
    let mut watch = spawn(&mut net.command("watch --from 0"));
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines();
    let mut next = 0;
    for failing in [0, 1, 2] {
        net.kill(failing).unwrap();
        let goal = net.commit(3).await.height + 20;
        while next <= goal {
            let block: serde_json::Value =
                bounded(lines.next_line()).await.unwrap().unwrap().parse().unwrap();
            assert_eq!(block["height"], next);
            next += 1;
        }
        net.start(failing).await.unwrap();
    }
    load.finish().await;
    assert_eq!(net.cli("watch --from 3 --to 5").await.json_lines().len(), 3);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_foreground_cluster_leaves_no_process_however_it_is_ended() {
    let net = Net::planned(&Plan::on_free_ports(4));
    for name in ["INT", "KILL"] {
        let mut up = spawn(&mut net.command("cluster up"));
        let line =
            bounded(BufReader::new(up.stdout.as_mut().unwrap()).lines().next_line()).await.unwrap();
        let nodes = line.unwrap().parse::<serde_json::Value>().unwrap()["nodes"].clone();
        assert!(Path::new(&format!("/proc/{}", nodes[3]["pid"])).exists());
        assert_eq!(nodes[3]["endpoint"], net.endpoints()[3]);
        net.commit(0).await;

        signal(&up, name).await;
        let ran = finish(up).await;
        let is_down = || !net.is_up() && ALL.iter().all(|node| net.state(*node) == State::Stopped);
        assert!(
            name == "KILL" || is_down() && ran.code == Some(0) && ran.err.contains("submit hello")
        );
        eventually("all have stopped", async || is_down()).await;
    }
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_cluster_resumes_with_the_settings_that_made_it_and_with_no_others() {
    let net = Net::planned_with(2, &[("retain", "1h")]);
    net.cli("cluster up --detach --set retain=2h").await.fails(1, "or delete that folder");
    net.cli("cluster up --detach --set retain=60m").await.ok();
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_detached_cluster_resumes_with_its_chain() {
    let net = Net::planned(&Plan::on_free_ports(2));
    net.cli("cluster up --detach").await.ok();
    let mut receipt = net.cli("submit kept").await.json();
    assert_eq!(net.cli("cluster pause 1").await.json()["nodes"][1]["state"], "paused");
    assert_eq!(net.cli("cluster resume 1").await.json()["nodes"][1]["state"], "running");
    assert_eq!(net.cli("cluster down").await.json()["nodes"][0]["state"], "stopped");
    assert!(net.cli("cluster logs 0").await.ok().contains("stopped"));
    net.cli("cluster up --detach --nodes 3").await.fails(1, "holds a cluster of 2");
    net.cli("cluster up --detach").await.ok();
    receipt["repeat"] = true.into();
    assert_eq!(net.cli("submit kept").await.json(), receipt);
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn blocks_with_tens_of_thousands_of_repeats_are_read_and_verified() {
    let net = Net::of(4).await;
    net.kill_all(&[2, 3]).unwrap();
    let lines: String = (0..40_000).map(|n| format!("{n}\n")).collect();
    for node in [0, 1] {
        net.cli_with_input(
            &format!("submit --no-wait --lines - --node {node}"),
            lines.clone().into(),
        )
        .await
        .ok();
    }
    net.start(2).await.unwrap();
    for node in [0, 1] {
        net.await_node(node, "commit them", |status| status.pending == 0).await.unwrap();
    }
    let top = net.commit(0).await.height;
    let blocks = net.cli(&format!("watch --to {top}")).await.json_lines();
    assert_eq!(
        blocks.iter().map(|block| block["transactions"].as_array().unwrap().len()).sum::<usize>(),
        40_001
    );
}

#[apply(also_on_pactus)]
#[tokio::test]
async fn a_cluster_is_not_called_ready_while_an_application_is_missing() {
    let net = Net::planned_with(1, &[]);
    let up = async || {
        let ran = net.cli("cluster up --detach").await;
        (ran.err.contains("Ready"), ran.json()["nodes"][0]["problem"].take())
    };
    assert_eq!(up().await, (true, json!(null)));

    net.down();
    net.set(0, "application", &format!("abci://{}/absent.sock", net.dir.display())).unwrap();
    let (says_ready, problem) = up().await;
    assert!(!says_ready && problem.as_str().unwrap().contains("absent.sock"), "{problem}");
}
