//! Files that change, and signals that arrive, while a replica runs.

use std::{fs, time::Duration};

use futures::StreamExt;
use suprabft_client::{Client, Error};
use suprabft_proto::SubscribeRequest;

use crate::support::{LIMIT, Net, bounded, eventually, exit_status, shell, signal};

const OLD_TOKEN: &str = "the-token-that-leaked";
const NEW_TOKEN: &str = "the-token-that-replaces-it";

async fn status_with(net: &Net, token: &str) -> Result<suprabft_client::Status, Error> {
    Client::builder(net.endpoints()).token(token).timeout(LIMIT).build()?.status().await
}

#[tokio::test]
async fn sighup_rereads_the_files_and_says_what_needs_a_restart() {
    let net = Net::planned_with(1, &[("client_tokens", "tokens")]);
    net.write_file(0, "tokens", OLD_TOKEN);
    let replica = net.adopt(0, &mut net.replica(0)).await;
    signal(&replica, "HUP").await;
    net.await_log(0, "reread the config").await;

    let mut request = tonic::Request::new(SubscribeRequest::default());
    request.metadata_mut().insert("authorization", format!("Bearer {OLD_TOKEN}").parse().unwrap());
    let mut stream = net.rpc(0).await.subscribe(request).await.unwrap().into_inner();
    net.write_file(0, "tokens", NEW_TOKEN);
    net.configure(0, |config| {
        config.log = "info,suprabft_node=debug".into();
        config.round_timeout = Duration::from_secs(2);
        config.max_client_streams = 10;
    });
    signal(&replica, "HUP").await;
    let waiting = "these settings need a restart: round_timeout, max_client_streams";
    net.await_log(0, waiting).await;
    assert_eq!(status_with(&net, NEW_TOKEN).await.unwrap().warnings, [waiting]);
    assert!(matches!(status_with(&net, OLD_TOKEN).await, Err(Error::Refused(_))));
    // A stream does not outlast its token.
    bounded(async { while let Some(Ok(_)) = stream.next().await {} }).await;

    signal(&replica, "TERM").await;
    assert_eq!(exit_status(replica).await, Some(0));
    assert!(net.log_of(0).contains("received SIGTERM"), "the new filter is not in use");
}

#[tokio::test]
async fn no_usual_signal_kills_a_replica_without_a_word() {
    let net = Net::planned_with(1, &[]);
    for (stops, stopping) in (1..).zip(["TERM", "INT", "QUIT", "XCPU", "PWR"]) {
        let replica = net.adopt(0, &mut net.replica(0)).await;
        for harmless in [
            "HUP", "USR1", "USR2", "ALRM", "VTALRM", "PROF", "IO", "PIPE", "XFSZ", "WINCH", "STOP",
            "CONT",
        ] {
            signal(&replica, harmless).await;
        }
        net.commit(0).await;
        signal(&replica, stopping).await;
        assert_eq!(exit_status(replica).await, Some(0), "{stopping}");
        assert_eq!(net.log_of(0).matches("stopped").count(), stops);
    }
}

#[tokio::test]
async fn a_config_that_is_emptied_corrupt_or_removed_leaves_the_last_good_settings() {
    let mut net = Net::of(1).await;
    net.cli("cluster add --observer").await.ok();
    net.refresh();
    let path = net.home(0).config();
    let good = fs::read_to_string(&path).unwrap();
    let half = &good[..good.rfind("key = ").unwrap() + 20];
    for (text, cause) in [(Some(""), "it is empty"), (Some(half), "line"), (None, "No such file")] {
        match text {
            Some(text) => fs::write(&path, text).unwrap(),
            None => fs::remove_file(&path).unwrap(),
        }
        let warns = |warning: &String| {
            warning.starts_with("kept the last good settings") && warning.contains(cause)
        };
        net.await_node(0, cause, |status| status.warnings.iter().any(warns)).await.unwrap();
        // The observer is admitted only by that file.
        net.commit(1).await;
    }
    net.await_log(0, "kept the last good settings").await;
    fs::write(&path, good).unwrap();
    net.await_node(0, "be content", |status| status.warnings.is_empty()).await.unwrap();
}

#[tokio::test]
async fn tokens_that_are_emptied_or_removed_neither_open_the_port_nor_close_it() {
    let net = Net::planned_with(1, &[("client_tokens", "tokens")]);
    net.write_file(0, "tokens", OLD_TOKEN);
    net.start(0).await.unwrap();
    let assert_guarded = async |warning: &str| {
        net.await_log(0, warning).await;
        status_with(&net, OLD_TOKEN).await.unwrap();
        assert!(matches!(status_with(&net, NEW_TOKEN).await, Err(Error::Refused(_))));
    };
    net.write_file(0, "tokens", "");
    assert_guarded("each line must be one token").await;
    fs::remove_file(net.home(0).0.join("tokens")).unwrap();
    assert_guarded("No such file").await;
    net.configure(0, |config| config.client_tokens = None);
    assert_guarded("these settings need a restart: client_tokens").await;
}

#[tokio::test]
async fn a_key_or_genesis_that_changes_is_reported_and_a_lost_mark_is_written_anew() {
    let (net, other) = (Net::of(1).await, Net::planned_with(1, &[]));
    let (home, others) = (net.home(0), other.home(0));
    for (ours, theirs) in [(home.key(), others.key()), (home.genesis(), others.genesis())] {
        let original = fs::read(&ours).unwrap();
        fs::write(&ours, fs::read(theirs).unwrap()).unwrap();
        net.await_log(0, &format!("{} has changed", ours.display())).await;
        net.commit(0).await;
        fs::write(&ours, original).unwrap();
    }
    fs::remove_file(home.key()).unwrap();
    net.await_log(0, "a restart would fail").await;

    let mark = home.0.join("key.used");
    fs::remove_file(&mark).unwrap();
    net.commit(0).await;
    eventually("the mark is back", async || fs::read(&mark).is_ok_and(|mark| !mark.is_empty()))
        .await;
}

#[tokio::test]
async fn tokens_may_come_through_a_pipe_and_a_comment_among_them_is_no_token() {
    const RULE: &str = "####################";
    let net = Net::planned_with(1, &[("client_tokens", "tokens")]);
    let home = net.home(0).0;
    shell(&home, "mkfifo tokens").await;
    let hand_over = format!("printf '{RULE}\\n# for Alice\\n{OLD_TOKEN}' >tokens");
    let (started, _) = tokio::join!(net.start(0), shell(&home, &hand_over));
    started.unwrap();
    assert!(matches!(status_with(&net, RULE).await, Err(Error::Refused(_))));
    net.configure(0, |config| config.drain = true);
    eventually("it drains", async || status_with(&net, OLD_TOKEN).await.unwrap().problem.is_some())
        .await;
}
