//! Who may call an acceptor, and which data it opens.

use std::{fs, path::Path, sync::Arc};

use futures::future::{try_join, try_join_all};
use serde_json::Value;
use suprabft_crypto::{SecretKey, Signer};
use suprabft_files::write_key;
use suprabft_hpaxos::{
    Client, Decision, MAX_DATA_BYTES, Outcome, Proposal, Trust,
    internal::{
        AcceptorId, Dialler,
        proto::{ProposeRequest, StatusRequest},
    },
};
use suprabft_testbed::AcceptorPlan;
use tonic::Code;

use super::support::{cli, data, four, party, planned};
use crate::support::{LIMIT, copy_folder};

#[tokio::test]
async fn only_those_in_its_trust_file_can_call_and_only_acceptors_can_send() {
    let acceptors = four().await;
    let dial =
        async |key| Dialler::new(&acceptors.trust, AcceptorId(0), &key).unwrap().dial().await;
    // In TLS 1.3, a caller learns of its refusal only after the handshake.
    if let Ok(mut stranger) = dial(SecretKey::generate()).await {
        stranger.status(StatusRequest {}).await.unwrap_err();
    }
    let mut of_party = dial(acceptors.key("p").unwrap()).await.unwrap();
    of_party.status(StatusRequest {}).await.unwrap();
    let refusal = of_party.send(futures::stream::empty()).await.unwrap_err();
    assert_eq!(refusal.code(), Code::PermissionDenied);

    let [ours, theirs] = ["trust.toml", "other.toml"].map(|name| acceptors.dir().join(name));
    fs::write(&theirs, format!("ballot_time = '1s'\n{}", fs::read_to_string(ours).unwrap()))
        .unwrap();
    let other = Arc::new(Trust::read(&theirs).unwrap());
    for status in Client::new(other, acceptors.key("p").unwrap(), LIMIT).unwrap().status().await {
        assert_eq!(status.problem.as_deref(), Some("it has another trust file"));
    }
}

#[tokio::test]
async fn a_party_cannot_send_much_and_its_waiting_calls_hold_up_no_proposal() {
    let acceptors = four().await;
    let dialler = Dialler::new(&acceptors.trust, AcceptorId(0), &acceptors.key("p").unwrap());
    let mut connection = dialler.unwrap().dial().await.unwrap();
    let large = ProposeRequest { value: vec![0; 3 * MAX_DATA_BYTES].into(), ..Default::default() };
    assert_eq!(connection.propose(large).await.unwrap_err().code(), Code::OutOfRange);

    let p = party(&acceptors, "p");
    p.propose("dialled", &data("v"), "x").await.unwrap();
    let waiting = try_join_all((0..600).map(|_| p.learn("awaited", "x")));
    let largest = Proposal::Data(vec![7; MAX_DATA_BYTES]);
    let (learnt, proposed) = try_join(waiting, p.propose("awaited", &largest, "x")).await.unwrap();
    assert!(learnt.iter().all(|decision| decision.outcome == proposed.outcome));
}

#[tokio::test]
async fn an_acceptor_never_starts_without_its_own_votes() {
    let mut acceptors = four().await;
    for name in ["a", "b"] {
        acceptors.kill(name);
    }
    let text = fs::read_to_string(acceptors.dir().join("trust.toml")).unwrap();
    fs::write(acceptors.dir().join("other.toml"), format!("ballot_time = '1s'\n{text}")).unwrap();
    for (flags, kind, words) in [
        ("--data lost", "setup", "counts as a liar"),
        ("--data a --new", "setup", "start without --new"),
        ("--data b", "setup", "the data of another acceptor"),
        ("--data c", "storage", "in use by another process"),
        ("--data a --trust other.toml", "setup", "put that one back"),
    ] {
        let error = cli(&acceptors, &format!("run --key a.key {flags}")).await.fails_as(kind);
        assert!(error["message"].to_string().contains(words), "{error}");
    }
    acceptors.up().await.unwrap();
}

/// Never regenerate the fixture: add another. Its acceptor a has finished the instance `done`. In
/// `half` it has decided for x, and was killed while y still lacked b.
#[tokio::test]
async fn the_first_formats_trust_file_data_and_proof_still_serve() {
    let fixture = Path::new("tests/fixtures/hpaxos-1");
    let mut acceptors = planned(AcceptorPlan::FOUR);
    let mut text = fs::read_to_string(fixture.join("trust.toml")).unwrap();
    for (seed, name) in [(1, "a"), (2, "b"), (3, "p")] {
        let (key, file) =
            (SecretKey::from_seed([seed; 32]), acceptors.dir().join(format!("{name}.key")));
        fs::remove_file(&file).unwrap();
        write_key(&file, &key).unwrap();
        assert!(text.contains(&key.public().to_string()));
        if let Some(address) = acceptors.addresses.get(name) {
            text = text.replace(&format!("{name}.example:7201"), &address.to_string());
        }
    }
    fs::write(acceptors.dir().join("trust.toml"), text).unwrap();
    acceptors.trust = Arc::new(Trust::read(&acceptors.dir().join("trust.toml")).unwrap());
    copy_folder(&fixture.join("a"), &acceptors.dir().join("a"));

    let recorded: Value = fs::read_to_string(fixture.join("done.json")).unwrap().parse().unwrap();
    let done = Decision::verify_json(&acceptors.trust, &recorded).unwrap();
    acceptors.spawn("a", |_| {}).unwrap();
    let p = party(&acceptors, "p");
    assert_eq!(p.learn("done", "y").await.unwrap(), done);

    acceptors.spawn("b", |_| {}).unwrap();
    let half = p.propose("half", &data("rival"), "y").await.unwrap();
    assert_eq!(half.outcome, Outcome::Data("locked".into()));
}
