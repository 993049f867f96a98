//! What the application made of a transaction.
//!
//! Outcomes are not in the chain, so no proof covers them. The client believes one when validators
//! with at least a third of the weight have signed it, since one of them is honest.

use std::{collections::HashMap, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};
use suprabft_chain::{Committee, Epoch, Statement};
use suprabft_crypto::{Hash, Scheme, codec::Codec, sha256, tagged};
use suprabft_proto as proto;
use tokio::time::{Instant, sleep, timeout};

use crate::{
    Client, Error, PublicKey, Receipt, TxId,
    connection::Replica,
    error::{Failure, believe},
    genesis::SCHEME,
    trust::Trust,
};

/// The application's answer to a transaction or query, or its reason for failing it.
pub type Outcome = Result<Bytes, String>;

/// In one request.
const MAX_IDS: usize = 16_384;
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const NO_AGREEMENT: &str = "the transaction committed, but validators with a third of the weight \
    did not agree on its outcome; give the client the endpoints of more of them";

/// What a replica signs with its answer.
pub fn outcomes_statement(ids: &[TxId], outcomes: &[proto::Outcome]) -> Statement {
    Statement::Outcomes(outcomes_digest(ids, outcomes))
}

fn outcomes_digest(ids: &[TxId], outcomes: &[proto::Outcome]) -> Hash {
    let mut layout = tagged("outcomes", &(outcomes.len() as u32));
    for (id, outcome) in ids.iter().zip(outcomes) {
        (*id, outcome.failed).put(&mut layout);
        outcome.data.put(&mut layout);
    }
    sha256(&layout)
}

fn from_proto(proto::Outcome { failed, data }: proto::Outcome) -> Outcome {
    if failed { Err(suprabft_files::printable(&data)) } else { Ok(data) }
}

impl Client {
    /// Submits a transaction, and waits for the outcome that enough validators agree on. It is not
    /// sent if the client has too few endpoints for that. After [`Error::TimedOut`] it may have
    /// taken effect, and the error names its id.
    pub async fn execute(&self, data: impl Into<Bytes>) -> Result<(Receipt, Outcome), Error> {
        let data = data.into();
        self.check_endpoints(self.require_trust("agreeing on an outcome")?).await?;
        let began = Instant::now();
        let receipt = match self.submit(data.clone()).await {
            Ok(receipt) => receipt,
            Err(Error::TimedOut { waited, reason }) => {
                let reason = format!("{reason}; the transaction is {}", TxId::of(&data));
                return Err(Error::TimedOut { waited, reason });
            }
            Err(other) => return Err(other),
        };
        // It has committed, so no error from here on may suggest that it had no effect.
        let (waited, reason) = match self.outcomes(&[receipt]).await {
            Ok(mut outcomes) => return Ok((receipt, outcomes.remove(0))),
            Err(Error::TimedOut { waited, reason }) => (waited, reason),
            Err(other) => (Duration::from_secs(began.elapsed().as_secs() + 1), other.to_string()),
        };
        Err(Error::TimedOut { waited, reason: format!("{reason}; its id is {}", receipt.id) })
    }

    async fn check_endpoints(&self, trust: &Trust) -> Result<(), Error> {
        let endpoints = self.replicas.with_witnesses().len();
        trust.survey().await;
        if could_agree(&trust.latest().epoch().committee, endpoints) {
            return Ok(());
        }
        // The committee may have shrunk since it was last read.
        trust.refresh().await?;
        if could_agree(&trust.latest().epoch().committee, endpoints) {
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
        let trust = self.require_trust("agreeing on an outcome")?;
        trust.survey().await;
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
        self.replicas
            .read(async |replica| {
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
        let honest = self.replicas.with_witnesses().iter().filter(|replica| !replica.has_lied());
        let question = Question::about(receipts);
        let mut answers: FuturesUnordered<_> =
            honest.map(|replica| ask_until_answered(trust, replica, &question)).collect();
        let mut signers = HashMap::<_, Vec<PublicKey>>::new();
        let gather = async {
            let mut failure = Error::Setup(NO_AGREEMENT.into());
            while let Some(answer) = answers.next().await {
                let SignedOutcomes { signer, digest, outcomes } = match answer {
                    Ok(signed) => signed,
                    Err(pruned) => {
                        failure = pruned.unwrap_or(failure);
                        continue;
                    }
                };
                let agreeing = signers.entry(digest).or_default();
                agreeing.push(signer);
                if is_weak_quorum(&trust.latest().epoch().committee, agreeing) {
                    return Ok(outcomes);
                }
            }
            Err(failure)
        };
        let waited = self.replicas.timeout();
        match timeout(waited, gather).await {
            Ok(agreed) => agreed,
            Err(_) => Err(Error::TimedOut { waited, reason: NO_AGREEMENT.into() }),
        }
    }
}

/// Whether this many endpoints would be enough if they were those of the heaviest validators.
fn could_agree(committee: &Committee, endpoints: usize) -> bool {
    let mut weights: Vec<_> = committee.validators().iter().map(|member| member.weight.0).collect();
    weights.sort_unstable();
    weights.iter().rev().take(endpoints).sum::<u64>() >= committee.weak_quorum().0
}

pub(super) fn is_weak_quorum(committee: &Committee, keys: &[PublicKey]) -> bool {
    let members = committee.validators().iter().filter(|member| keys.contains(&member.key));
    members.map(|member| member.weight.0).sum::<u64>() >= committee.weak_quorum().0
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

struct SignedOutcomes {
    signer: PublicKey,
    digest: Hash,
    outcomes: Vec<proto::Outcome>,
}

/// It fails only if the replica lies, or with the error of one that has pruned an outcome.
async fn ask_until_answered(
    trust: &Trust,
    replica: &Replica,
    question: &Question,
) -> Result<SignedOutcomes, Option<Error>> {
    loop {
        match ask(trust, replica, question).await {
            Ok(answer) => return Ok(answer),
            Err(Failure::Denied(pruned @ Error::Pruned(_))) => return Err(Some(pruned)),
            Err(Failure::Lied(why)) => {
                replica.mark_as_liar(why);
                return Err(None);
            }
            Err(_) => sleep(RETRY_PAUSE).await,
        }
    }
}

async fn ask(
    trust: &Trust,
    replica: &Replica,
    Question { ids, request }: &Question,
) -> Result<SignedOutcomes, Failure> {
    let proto::GetOutcomesResponse { outcomes, key, epoch, signature } =
        replica.rpc().get_outcomes(request.clone()).await?.into_inner();
    believe((1..=ids.len()).contains(&outcomes.len()), "it sent the wrong number of outcomes")?;
    let verifier = trust.verifier(replica, Epoch(epoch)).await?;
    believe(!verifier.epoch().is_past(), "it answers for the chain as it was before a recovery")?;
    let digest = outcomes_digest(ids, &outcomes);
    let bytes = verifier.epoch().signed_bytes(Statement::Outcomes(digest));
    let signer = key[..].try_into()?;
    let signature = signature[..].try_into()?;
    believe(SCHEME.verify(&signer, &bytes, &signature), "its signature is wrong")?;
    Ok(SignedOutcomes { signer, digest, outcomes })
}
