//! Putting a liar before an honest replica.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use suprabft_client::{Builder, Client, Genesis, Lie};

use crate::{
    calls::{Call, Known, Seen, submit_both},
    mock::Mock,
    recording::record,
    story::Story,
    truth::Truth,
};

/// Long enough for a busy machine.
const TIMEOUT: Duration = Duration::from_secs(60);

fn builder(genesis: &Genesis, endpoints: &[&str]) -> Builder {
    Client::builder(endpoints.iter().copied()).genesis(genesis.clone()).timeout(TIMEOUT)
}

/// A client with no other replica than `mock`.
pub fn client_of(truth: &Truth, mock: Mock) -> Client {
    builder(&Genesis(truth.genesis.clone()), &[&mock.serve()]).build().unwrap()
}

/// An honest replica that is running.
pub struct Honest {
    endpoint: String,
    client: Client,
    pub known: Known,
}

impl Honest {
    pub async fn start(truth: &Truth) -> Self {
        let (endpoint, genesis) = (Mock::of(&truth.story).serve(), Genesis(truth.genesis.clone()));
        let client = builder(&genesis, &[&endpoint]).build().unwrap();
        let receipts = submit_both(&client).await.unwrap();
        Self { endpoint, client, known: Known { genesis, receipts } }
    }

    pub async fn answer(&self, call: Call) -> Seen {
        call.make(&self.client, &self.known).await.unwrap()
    }

    /// Makes `call` with a new client that asks `liar` first. Returns its answer, and the reason for
    /// which it has reported the liar, if it has.
    pub async fn answer_after(&self, liar: &str, call: Call) -> (Seen, Option<String>) {
        let lies = Arc::new(Mutex::new(Vec::<Lie>::new()));
        let reports = lies.clone();
        let client = builder(&self.known.genesis, &[liar, &self.endpoint])
            .on_lie(move |lie| reports.lock().push(lie.clone()));
        let seen = call.make(&client.build().unwrap(), &self.known).await.unwrap();
        let mut lies = lies.lock();
        assert!(lies.iter().all(|lie| lie.endpoint == liar), "{call:?}: {lies:?}");
        (seen, lies.pop().map(|lie| lie.reason))
    }
}

pub async fn assert_caught(reasons: &[&str], forge: impl Fn(&Truth, &mut Story)) {
    for truth in Truth::all() {
        assert_caught_in(&truth, reasons, &forge).await;
    }
}

/// Each call must find the truth. If the forgery alters the liar's answer to it, it must also report
/// the liar, for one of the `reasons`.
pub async fn assert_caught_in(
    truth: &Truth,
    reasons: &[&str],
    forge: impl FnOnce(&Truth, &mut Story),
) {
    let mut forged = truth.story.clone();
    forge(truth, &mut forged);
    let (liar, honest) = (Mock::of(&forged).serve(), Honest::start(truth).await);
    let mut given = Vec::new();
    for call in Call::ALL {
        let (seen, reason) = honest.answer_after(&liar, call).await;
        let context = format!("{call:?}, certified {:?}", truth.certified);
        assert_eq!(seen, honest.answer(call).await, "{context}");
        let is_altered = forged.epochs != truth.story.epochs
            || call.answer(forged.answers()) != call.answer(truth.story.answers());
        assert_eq!(reason.is_some(), is_altered, "{context}: {reason:?}");
        given.extend(reason);
    }
    assert!(given.iter().all(|it| reasons.iter().any(|words| it.contains(words))), "{given:?}");
    assert!(reasons.iter().all(|words| given.iter().any(|it| it.contains(words))), "{given:?}");
    record(truth, &forged);
}
