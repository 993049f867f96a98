//! `hpaxos demo`.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures::future::try_join;
use serde_json::json;
use suprabft_hpaxos::{Consent, Decision, Outcome, Proposal};
use suprabft_testbed::{AcceptorPlan, LocalAcceptors};

use super::files::describe;
use crate::{context::Context, failure::Kind, output::note, signals::interruptible};

/// Enough for a ballot whose leader is down, and some more.
const DECISION_TIME: Duration = Duration::from_secs(12);

pub async fn run(cx: &Context) -> Result<()> {
    let decisions = interruptible(tell_story()).await?;
    let brief = |decision: &Decision| {
        let Decision { instance, learner, .. } = decision;
        json!({ "instance": instance, "learner": learner, "value": decision.to_json()["value"] })
    };
    let value = json!({ "ok": true, "decisions": Vec::from_iter(decisions.iter().map(brief)) });
    cx.out.result(&value, || decisions.iter().map(describe).collect::<Vec<_>>().join("\n"))
}

async fn tell_story() -> Result<Vec<Decision>> {
    note("starting three acceptors of blue, three of red, and four of third parties");
    let program = std::env::current_exe()?;
    let mut acceptors = LocalAcceptors::new(&program, AcceptorPlan::TWO_ORGANISATIONS)?;
    acceptors.up().await?;
    let blue = acceptors.client("blue", DECISION_TIME)?;
    let red = acceptors.client("red", DECISION_TIME)?;

    note("killing third1");
    acceptors.kill("third1");
    note("red consents to order-1, and blue proposes to commit it");
    let consent = Consent::give(&acceptors.trust, &acceptors.key("red")?, "order-1")?;
    let commit = Proposal::Commit(vec![consent]);
    let commits = try_join(blue.propose("order-1", &commit, "blue"), red.learn("order-1", "red"));
    let commits = commits.await?;

    note("restarting third1, and killing third2, so that no quorum can do without third1");
    acceptors.up().await?;
    acceptors.kill("third2");
    note("red proposes to abort order-2");
    let abort = red.propose("order-2", &Proposal::Abort, "red");
    let aborts = try_join(blue.learn("order-2", "blue"), abort).await?;

    note("red tries to go back on order-1, and gets the proof of its commit");
    let retry = red.propose("order-1", &Proposal::Abort, "red").await?;
    let outcomes = [&commits.0, &commits.1, &retry, &aborts.0, &aborts.1].map(|it| &it.outcome);
    let (commit, abort) = (&Outcome::Commit, &Outcome::Abort);
    ensure!(
        outcomes == [commit, commit, commit, abort, abort],
        Kind::Violation
            .because(format!("the learners have decided {outcomes:?}"))
            .with_result(json!({ "ok": false }))
    );
    note("every proof holds under the trust file; cleaning up");
    Ok(vec![commits.0, commits.1, aborts.0, aborts.1])
}
