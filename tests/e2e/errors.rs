//! Bad input and bad set-ups each get one clear sentence.

use std::{fs, net::TcpListener};

use serde_json::json;
use suprabft_client::TxId;
use suprabft_proto::SubmitRequest;
use suprabft_testbed::Plan;
use tonic::Code;

use crate::support::{Net, command, finish, limited, run, signal, spawn};

#[tokio::test]
async fn bad_requests_are_refused_with_the_cause() {
    let net = Net::of(1).await;
    net.cli("submit ").await.fails(1, "the transaction is empty");
    net.cli_with_input("submit --file -", vec![7; (1 << 20) + 1]).await.fails(1, "1048576 bytes");
    net.cli("submit --file /dev/zero").await.fails(1, "1048576 bytes");
    net.cli("submit --file missing").await.fails(1, "cannot read missing");
    net.cli("submit --hex abc").await.fails(2, "even number of hex digits");
    net.cli("tx abc").await.fails(2, "expected 64 hex digits");
    net.cli("block 1000000").await.fails(1, "height 1000000 is not yet reached");
    net.cli(&format!("block {}", "ab".repeat(32)))
        .await
        .fails(1, "no committed block has the digest");
    net.cli("status --node 4").await.fails(1, "there is no node 4");
    let partly = net
        .cli_with_input("submit --lines -", b"good\nbad \xff\n".into())
        .await
        .fails(1, "line 2: it is not UTF-8");
    assert_eq!(partly.out.matches(r#""status":"committed""#).count(), 1);

    for (bytes, words) in [(0, "at least 1 byte"), ((1 << 20) + 1, "1048576"), (5 << 20, "1048576")]
    {
        let request = SubmitRequest { data: vec![1; bytes].into(), ..SubmitRequest::default() };
        let status = net.rpc(0).await.submit(request).await.unwrap_err();
        assert!(
            status.code() == Code::InvalidArgument && status.message().contains(words),
            "{status:?}"
        );
    }
    net.cli_with_input("submit --file -", vec![7; 1 << 20]).await.ok();
}

#[tokio::test]
async fn a_line_is_submitted_with_its_spaces() {
    let net = Net::of(1).await;
    let receipts = net.cli_with_input("submit --lines -", " a \r\n\na\u{a0}\n".into()).await;
    let ids = Vec::from_iter(receipts.json_lines().into_iter().map(|mut it| it["id"].take()));
    assert_eq!(ids, [" a ", "a\u{a0}"].map(|line| json!(TxId::of(line.as_bytes()))));
}

#[tokio::test]
async fn a_huge_file_of_tiny_entries_is_refused_in_little_memory() {
    let net = Net::of(1).await;
    let zeros = "0,".repeat(15 << 20);
    let keys = r#"{"key":""},"#.repeat(5 << 20);
    for (line, text, kind) in [
        ("status --genesis huge", format!("a = [{zeros}0]"), "setup"),
        ("verify huge", format!(r#"{{"height":1,"a":[{zeros}0]}}"#), "invalid_proof"),
        ("kv txn huge", format!(r#"{{"if":[{keys}{{"key":""}}]}}"#), "usage"),
    ] {
        fs::write(net.dir.join("huge"), text).unwrap();
        let mut command = limited("ulimit -d 400000", line.split(' '));
        run(command.args(["--json", "--dir", "."]).current_dir(&net.dir)).await.fails_as(kind);
    }
}

#[tokio::test]
async fn a_cluster_that_is_missing_or_down_is_reported() {
    let net = Net::of(1).await;
    net.stop(0);
    net.cli("submit x --timeout 300ms").await.fails(1, "no replica could be reached");
    run(command(["status", "--dir"]).arg(net.dir.join("none")))
        .await
        .fails(1, "there is no cluster in");
}

#[tokio::test]
async fn a_port_in_use_is_named_and_leaves_nothing_behind() {
    let net = Net::planned(&Plan::on_free_ports(1));
    let port = net.member(0).unwrap().port;
    let _holder = TcpListener::bind(("127.0.0.1", port)).unwrap();
    net.cli("cluster up --detach").await.fails(1, &format!("port {port} is in use"));
    net.cli("run --home node-0").await.fails(1, &format!("127.0.0.1:{port} is in use"));
    let other = net.dir.join("other");
    run(command(["cluster", "up", "--base-port", &port.to_string(), "--dir"]).arg(&other))
        .await
        .fails(1, "is in use");
    assert!(!net.is_up() && !other.exists());
}

#[tokio::test]
async fn a_misspelt_setting_a_strange_key_or_another_genesis_is_named_at_once() {
    let (net, other) = (Net::of(1).await, Net::planned(&Plan::on_free_ports(1)));
    net.stop(0);
    let (home, start) = (net.home(0), || net.command("run --home node-0"));
    run(start().env("SUPRABFT_ROUND_TIMOUT", "1s"))
        .await
        .fails(1, "SUPRABFT_ROUND_TIMOUT: unknown field `round_timout`");
    run(start().args(["--set", "round_timeout=0s"]))
        .await
        .fails(1, "round_timeout must be between");
    run(start().args(["--set", "client_listen=192.0.2.1:1"]))
        .await
        .fails(1, "allow_insecure_clients");
    run(limited("ulimit -n 256", ["run", "--home"]).arg(&home.0))
        .await
        .fails(1, "raise `ulimit -n`");

    let stranger = other.member(0).unwrap().key;
    for (file, replacement, words) in [
        (
            home.config(),
            b"\nidel_interval = '1s'".to_vec(),
            "line 2: unknown field `idel_interval`".into(),
        ),
        (
            home.key(),
            fs::read(other.home(0).key()).unwrap(),
            format!("the key {stranger} is not in the committee"),
        ),
        (
            home.genesis(),
            fs::read(other.genesis_path()).unwrap(),
            "belongs to the chain with genesis".into(),
        ),
    ] {
        let original = fs::read(&file).unwrap();
        fs::write(&file, replacement).unwrap();
        run(&mut start()).await.fails(1, &words);
        fs::write(&file, original).unwrap();
    }
    net.start(0).await.unwrap();
    net.commit(0).await;
}

#[tokio::test]
async fn flags_override_variables_which_override_a_config_saved_on_windows() {
    let net = Net::planned(&Plan::on_free_ports(1));
    let config =
        format!("\u{feff}log = 'error'\n{}", fs::read_to_string(net.home(0).config()).unwrap());
    let utf16: Vec<_> =
        config.replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(net.home(0).config(), utf16).unwrap();
    let mut start = net.command("run --home node-0 --set log_format=json");
    let replica = spawn(start.env("SUPRABFT_LOG", "info").env("SUPRABFT_LOG_FORMAT", "text"));
    net.commit(0).await;
    signal(&replica, "TERM").await;
    let log = finish(replica).await.err;
    let messages: Vec<_> = log
        .lines()
        .map(|line| line.parse::<serde_json::Value>().unwrap()["message"].clone())
        .collect();
    assert_eq!(messages, ["started", "stopped"]);
}
