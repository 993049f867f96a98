//! What the application made of a transaction.
//!
//! Outcomes are not in the chain, so no proof covers them. The client trusts one when validators
//! with at least a third of the weight have signed it, since one of them is honest.

use std::time::Duration;

use bytes::Bytes;
use suprabft_api::outcomes_digest;
use suprabft_chain::Committee;
use suprabft_proto as proto;
use tokio::time::Instant;

use super::agreement::{Poll, Signed, agree};
use crate::{
    Client, Error, Outcome, Receipt, TxId,
    connection::{Replica, rejected_tokens},
    error::{Failure, check_answer},
    trust::Trust,
};

/// In one request.
const MAX_IDS: usize = 16_384;
const NO_AGREEMENT: &str = "the transaction committed, but validators with a third of the weight \
    did not agree on its outcome";

fn from_proto(proto::Outcome { failed, data }: proto::Outcome) -> Outcome {
    if failed { Err(suprabft_files::printable(&data)) } else { Ok(data) }
}

impl Client {
    /// Submits a transaction, and waits for the outcome that enough validators agree on. It is not
    /// sent if the client has too few endpoints for that. After [`Error::TimedOut`] it may have
    /// taken effect, and the error names its id.
    pub async fn execute(&self, data: impl Into<Bytes>) -> Result<(Receipt, Outcome), Error> {
        self.check_endpoints(self.require_trust("agreeing on an outcome")?).await?;
        let began = Instant::now();
        let receipt = self.submit(data).await?;
        // It has committed, so no error from here on may suggest that it had no effect.
        let error = match self.outcomes(&[receipt]).await {
            Ok(mut outcomes) => return Ok((receipt, outcomes.remove(0))),
            Err(error @ Error::TimedOut { .. }) => error,
            Err(other) => Error::timed_out(
                Duration::from_secs(began.elapsed().as_secs() + 1),
                other.to_string(),
            ),
        };
        Err(error.about(receipt.id))
    }

    /// Fails if too few replicas would tell this client the outcome.
    async fn check_endpoints(&self, trust: &Trust) -> Result<(), Error> {
        let replicas = self.replicas.with_witnesses();
        let are_enough = || {
            let usable = replicas.iter().filter(|replica| replica.token_rejection().is_none());
            could_agree(&trust.latest().epoch().committee, usable.count())
        };
        trust.survey().await;
        if are_enough() {
            return Ok(());
        }
        // Since the survey, the committee may have shrunk, or a replica may have been given a token.
        trust.refresh().await?;
        if are_enough() {
            return Ok(());
        }
        let shortfall = "nothing was sent, since an outcome needs validators with a third of the weight to agree";
        Err(match rejected_tokens(replicas) {
            Some(rejected) => Error::Refused(format!("{shortfall}; {rejected}")),
            None => {
                Error::Setup(format!("{shortfall}; give the client the endpoints of more of them"))
            }
        })
    }

    /// The agreed outcome of each of these committed transactions.
    pub async fn outcomes(&self, mut receipts: &[Receipt]) -> Result<Vec<Outcome>, Error> {
        let trust = self.require_trust("agreeing on an outcome")?;
        trust.survey().await;
        let mut outcomes = Vec::new();
        while !receipts.is_empty() {
            let question = Question::about(&receipts[..receipts.len().min(MAX_IDS)]);
            let agreed = agree(trust, &question).await?;
            receipts = &receipts[agreed.len()..];
            outcomes.extend(agreed.into_iter().map(from_proto));
        }
        Ok(outcomes)
    }

    /// Asks one replica's application. That is quick, but may be stale and is not verified.
    pub async fn query(&self, query: impl Into<Bytes>) -> Result<Outcome, Error> {
        self.query_path("", query).await
    }

    /// As [`Self::query`], for an ABCI application that tells its queries apart by a path.
    pub async fn query_path(&self, path: &str, query: impl Into<Bytes>) -> Result<Outcome, Error> {
        let request = proto::QueryRequest { query: query.into(), path: path.into() };
        self.replicas
            .read(async |replica| {
                let response = replica.rpc().query(request.clone()).await?.into_inner();
                Ok(from_proto(response.outcome.unwrap_or_default()))
            })
            .await
    }
}

/// Whether this many endpoints would be enough if they were those of the heaviest validators.
fn could_agree(committee: &Committee, endpoints: usize) -> bool {
    let mut weights: Vec<_> = committee.validators().iter().map(|member| member.weight.0).collect();
    weights.sort_unstable();
    weights.iter().rev().take(endpoints).sum::<u64>() >= committee.weak_quorum().0
}

struct Question {
    ids: Vec<TxId>,
    request: proto::GetOutcomesRequest,
}

impl Question {
    fn about(receipts: &[Receipt]) -> Self {
        let ids = Vec::from_iter(receipts.iter().map(|receipt| receipt.id));
        let all = Bytes::from_iter(ids.iter().flat_map(|id| id.0));
        let request = proto::GetOutcomesRequest {
            height: receipts.iter().map(|receipt| receipt.height).max().unwrap_or_default(),
            ids: all.chunks(size_of::<TxId>()).map(|id| all.slice_ref(id)).collect(),
        };
        Self { ids, request }
    }
}

/// Honest replicas cut a long answer at the same place, so whole answers can be compared.
impl Poll for Question {
    type Answer = Vec<proto::Outcome>;
    const NO_AGREEMENT: &str = NO_AGREEMENT;

    async fn ask(&self, replica: &Replica) -> Result<Signed<Self::Answer>, Failure> {
        let proto::GetOutcomesResponse { outcomes, key, epoch, signature } =
            replica.rpc().get_outcomes(self.request.clone()).await?.into_inner();
        let fits = (1..=self.ids.len()).contains(&outcomes.len());
        check_answer(fits, "it sent the wrong number of outcomes")?;
        let digest = outcomes_digest(&self.ids, &outcomes);
        Ok(Signed { answer: outcomes, digest, key, epoch, signature })
    }
}
