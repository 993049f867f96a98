//! One replica cannot mislead the client about where a committee's time ended.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use suprabft_chain::{Epoch, EpochChange, EpochMark, EpochProof, SignedChange};
use suprabft_client::{BlockRef, Builder, Client, Error};
use suprabft_crypto::codec::Codec;
use suprabft_proto as proto;
use tokio::time::{interval, timeout};

use crate::{
    chain::{child, commit, committee, genesis},
    mock::Mock,
};

const CHAIN: &str = "real";
/// Past the 250 ms that a survey gives every replica, and well within the 1.5 s for most of them.
const FAR_AWAY: Duration = Duration::from_millis(400);
const SURVEY_INTERVAL: Duration = Duration::from_secs(60);
const POLL_PERIOD: Duration = Duration::from_millis(500);

/// The first committee retires with the block at height 1.
fn retirement() -> EpochProof {
    let first = genesis(CHAIN).first_epoch();
    let change =
        EpochChange { epoch: Epoch(1), committee: committee(4), parameters: first.parameters };
    let last = child(&first, &first.root, 1, &[], EpochMark::Last(change.digest()));
    EpochProof { change, commit: commit(&first, last, 2) }
}

fn aware_of_the_retirement() -> Mock {
    Mock { epochs: Arc::new(Mutex::new(vec![retirement()])), ..Mock::default() }
}

/// Hides the retirement, and serves a block at height 2 that the first committee signed.
fn heir_to_the_retired_keys() -> Mock {
    let first = genesis(CHAIN).first_epoch();
    let parent = child(&first, &first.root, 1, &[], EpochMark::Open);
    let header = child(&first, &parent, 2, &[], EpochMark::Open);
    let part = proto::BlockPart {
        header: Some(proto::BlockHeader {
            height: header.height.0,
            epoch: header.epoch.0,
            round: header.round.0,
            digest: header.digest().into(),
            parent: header.parent.into(),
            time: header.time.0,
            version: header.version.into(),
        }),
        proof: Some(proto::Proof::moonshot(commit(&first, header, 3).encode())),
        last: true,
        ..proto::BlockPart::default()
    };
    Mock { block: vec![part], ..Mock::default() }
}

fn verifying(endpoints: impl IntoIterator<Item = String>) -> Builder {
    Client::builder(endpoints).genesis(suprabft_client::Genesis(genesis(CHAIN)))
}

fn assert_caught_as_retired(error: Option<Error>) {
    let is_caught = matches!(&error, Some(Error::Lied(lie)) if lie.reason.contains("had retired"));
    assert!(is_caught, "{error:?}");
}

#[tokio::test]
async fn a_false_height_for_a_change_is_caught_and_the_true_one_returned() {
    let EpochProof { change, commit } = retirement();
    let height = commit.header.height.0;
    let liar = Mock { change_height: height + 1, ..aware_of_the_retirement() }.serve();
    let honest = Mock { change_height: height, ..aware_of_the_retirement() }.serve();
    let caught = Arc::new(Mutex::new(Vec::new()));
    let reports = caught.clone();
    let client = verifying([liar.clone(), honest])
        .on_lie(move |lie| reports.lock().push(lie.endpoint.clone()))
        .build()
        .unwrap();

    let answer = client.submit_change(&SignedChange { change, signatures: Vec::new() }).await;

    assert_eq!(answer, Ok(height));
    assert_eq!(*caught.lock(), [liar]);
}

#[tokio::test]
async fn a_near_liar_cannot_hide_a_retirement_that_a_distant_majority_knows_of() {
    let distant = || Mock { latency: FAR_AWAY, ..aware_of_the_retirement() }.serve();
    let liar = heir_to_the_retired_keys().serve();
    let client = verifying([liar]).witnesses([distant(), distant()]).build().unwrap();
    assert_caught_as_retired(client.block(BlockRef::Latest).await.err());
}

#[tokio::test]
#[ignore = "long: it waits for a minute"]
async fn a_client_that_lives_long_learns_of_a_retirement_after_its_first_survey() {
    let witness = Mock::default();
    let known_to_witness = witness.epochs.clone();
    let liar = heir_to_the_retired_keys().serve();
    let client = verifying([liar]).witnesses([witness.serve()]).build().unwrap();
    client.block(BlockRef::Latest).await.expect("nobody knows better yet");

    known_to_witness.lock().push(retirement());
    let first_error = async {
        let mut polls = interval(POLL_PERIOD);
        loop {
            polls.tick().await;
            if let Err(error) = client.block(BlockRef::Latest).await {
                return error;
            }
        }
    };
    assert_caught_as_retired(timeout(SURVEY_INTERVAL * 3 / 2, first_error).await.ok());
}

#[tokio::test]
async fn a_replica_that_never_answers_the_survey_leaves_time_for_the_one_that_does() {
    let stopped = Mock { latency: Duration::from_secs(3600), ..Mock::default() }.serve();
    let client = verifying([heir_to_the_retired_keys().serve(), stopped]);
    let client = client.timeout(Duration::from_secs(3)).build().unwrap();
    client.block(BlockRef::Latest).await.unwrap();
}
