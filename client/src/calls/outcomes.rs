//! What the application made of a transaction.
//!
//! Outcomes are not in the chain, so no proof covers them. The client believes one when validators
//! with at least a third of the weight have signed it, since one of them is honest.

use std::{collections::HashMap, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};
use suprabft_chain::{Epoch, Statement};
use suprabft_crypto::{Scheme, codec::Codec, sha256, tagged};
use suprabft_proto as proto;
use tokio::time::{Instant, sleep, timeout};

use crate::{
    Client, Error, PublicKey, Receipt, TxId,
    connection::replica::Replica,
    error::{Failure, believe},
    genesis::SCHEME,
    trust::Trust,
};

/// The application's answer to a transaction or query, or its reason for failing it.
pub type Outcome = Result<Bytes, String>;

const MAX_IDS: usize = 16_384;

/// What a replica signs with its answer.
pub fn outcomes_statement(ids: &[TxId], outcomes: &[proto::Outcome]) -> Statement {
    let mut layout = tagged("outcomes", &(outcomes.len() as u32));
    for (id, outcome) in ids.iter().zip(outcomes) {
        (*id, (outcome.failed, outcome.data.clone())).put(&mut layout);
    }
    Statement::Outcomes(sha256(&layout))
}

fn from_proto(proto::Outcome { failed, data }: proto::Outcome) -> Outcome {
    if failed { Err(suprabft_files::printable(&data)) } else { Ok(data) }
}

impl Client {
    /// Submits a transaction, and waits for the outcome that enough validators agree on. It is not
    /// sent if the client has too few endpoints for that. After [`Error::TimedOut`] it may have
    /// taken effect, and the error names its id.
    pub async fn execute(&self, data: impl Into<Bytes>) -> Result<(Receipt, Outcome), Error> {
        let (data, trust) = (data.into(), self.trust("agreeing on an outcome")?);
        self.check_endpoints(trust).await?;
        let began = Instant::now();
        let receipt = self.submit(data.clone()).await.map_err(|error| match error {
            Error::TimedOut { waited, reason } => {
                let reason = format!("{reason}; the transaction is {}", TxId::of(&data));
                Error::TimedOut { waited, reason }
            }
            other => other,
        })?;
        let (waited, reason) = match self.outcomes(&[receipt]).await {
            Ok(mut outcomes) => return Ok((receipt, outcomes.remove(0))),
            Err(Error::TimedOut { waited, reason }) => (waited, reason),
            Err(other) => (Duration::from_secs(began.elapsed().as_secs() + 1), other.to_string()),
        };
        Err(Error::TimedOut { waited, reason: format!("{reason}; its id is {}", receipt.id) })
    }

    /// Fails if the endpoints would be too few even if they were those of the heaviest validators.
    async fn check_endpoints(&self, trust: &Trust) -> Result<(), Error> {
        let could_agree = || {
            let committee = trust.latest().epoch().committee.clone();
            let mut weights: Vec<_> = committee.validators().iter().map(|v| v.weight.0).collect();
            weights.sort_unstable();
            let heaviest = weights.iter().rev().take(self.0.replicas.all.len());
            heaviest.sum::<u64>() >= committee.weak_quorum().0
        };
        self.survey(trust).await;
        if !could_agree() {
            // The committee may have shrunk since it was last read.
            self.current_epoch().await?;
        }
        if could_agree() {
            return Ok(());
        }
        Err(Error::Setup(
            "nothing was sent, since an outcome needs validators with a third of the weight to \
             agree; give the client the endpoints of more of them"
                .into(),
        ))
    }

    /// The agreed outcome of each of these committed transactions.
    pub async fn outcomes(&self, mut receipts: &[Receipt]) -> Result<Vec<Outcome>, Error> {
        let trust = self.trust("agreeing on an outcome")?;
        self.survey(trust).await;
        let mut outcomes = Vec::new();
        while !receipts.is_empty() {
            let agreed = self.agree(trust, &receipts[..receipts.len().min(MAX_IDS)]).await?;
            receipts = &receipts[agreed.len()..];
            outcomes.extend(agreed.into_iter().map(from_proto));
        }
        Ok(outcomes)
    }

    /// Asks one replica's application. That is quick, but may be stale and is not verified.
    pub async fn query(&self, query: impl Into<Bytes>) -> Result<Outcome, Error> {
        let request = proto::QueryRequest { query: query.into() };
        self.on_any(async |replica| {
            let response = replica.rpc().query(request.clone()).await?.into_inner();
            Ok(from_proto(response.outcome.unwrap_or_default()))
        })
        .await
    }

    /// Honest replicas cut a long answer at the same place, so whole answers can be compared.
    async fn agree(
        &self,
        trust: &Trust,
        receipts: &[Receipt],
    ) -> Result<Vec<proto::Outcome>, Error> {
        let ask = |replica| async move {
            loop {
                match self.signed_outcomes(trust, replica, receipts).await {
                    Ok(answer) => return Some(answer),
                    Err(Failure::Lied(why)) => {
                        self.catch(replica, why);
                        return None;
                    }
                    Err(_) => sleep(Duration::from_millis(100)).await,
                }
            }
        };
        let honest = self.0.replicas.all.iter().filter(|replica| !replica.has_lied());
        let mut answers: FuturesUnordered<_> = honest.map(ask).collect();
        let mut signers = HashMap::<_, Vec<PublicKey>>::new();
        let gather = async {
            while let Some(answer) = answers.next().await {
                let Some((key, outcomes)) = answer else { continue };
                let keys = signers.entry(outcomes.clone()).or_default();
                keys.push(key);
                let verifier = trust.latest();
                let committee = &verifier.epoch().committee;
                let agreeing = committee.validators().iter().filter(|v| keys.contains(&v.key));
                if agreeing.map(|v| v.weight.0).sum::<u64>() >= committee.weak_quorum().0 {
                    return Some(outcomes);
                }
            }
            None
        };
        let reason = "the transaction committed, but validators with a third of the weight did not \
                      agree on its outcome; give the client the endpoints of more of them";
        match timeout(self.0.timeout, gather).await {
            Ok(agreed) => agreed.ok_or_else(|| Error::Setup(reason.into())),
            Err(_) => Err(Error::TimedOut { waited: self.0.timeout, reason: reason.into() }),
        }
    }

    async fn signed_outcomes(
        &self,
        trust: &Trust,
        replica: &Replica,
        receipts: &[Receipt],
    ) -> Result<(PublicKey, Vec<proto::Outcome>), Failure> {
        let ids: Vec<_> = receipts.iter().map(|receipt| receipt.id).collect();
        let request = proto::GetOutcomesRequest {
            height: receipts.iter().map(|receipt| receipt.height).max().unwrap_or_default(),
            ids: ids.iter().map(|id| (*id).into()).collect(),
        };
        let proto::GetOutcomesResponse { outcomes, key, epoch, signature } =
            replica.rpc().get_outcomes(request).await?.into_inner();
        believe((1..=ids.len()).contains(&outcomes.len()), "it sent the wrong number of outcomes")?;
        let verifier = self.verifier(trust, replica, Epoch(epoch)).await?;
        let bytes = verifier.epoch().signed_bytes(outcomes_statement(&ids, &outcomes));
        let (key, signature) = (key[..].try_into()?, signature[..].try_into()?);
        believe(SCHEME.verify(&key, &bytes, &signature), "its signature is wrong")?;
        Ok((key, outcomes))
    }
}
