//! Believing what no proof covers, once validators with a third of the weight have signed it.

use std::{collections::HashMap, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use suprabft_chain::{Committee, Epoch, Statement};
use suprabft_crypto::{Hash, Scheme};
use tokio::time::{sleep, timeout};

use crate::{
    Error, PublicKey,
    connection::{Replica, first_problem, rejected_tokens},
    error::{Failure, check_answer},
    genesis::SCHEME,
    trust::Trust,
};

const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// A question to which all honest replicas give the same answer.
pub trait Poll: Sync {
    type Answer: Send;
    const NO_AGREEMENT: &str;

    fn ask(
        &self,
        replica: &Replica,
    ) -> impl Future<Output = Result<Signed<Self::Answer>, Failure>> + Send;
}

/// One replica's answer, whose signature is not yet checked.
pub struct Signed<T> {
    pub answer: T,
    /// Of the question and the answer.
    pub digest: Hash,
    pub key: Bytes,
    pub epoch: u64,
    pub signature: Bytes,
}

pub async fn agree<P: Poll>(trust: &Trust, poll: &P) -> Result<P::Answer, Error> {
    // Why a replica that is up has not answered, if one has said why.
    let obstacle = Mutex::new(None);
    let mut answers = FuturesUnordered::new();
    for replica in trust.replicas.with_witnesses() {
        if !replica.has_lied() {
            answers.push(ask_until_answered(trust, replica, poll, &obstacle));
        }
    }
    let mut signers = HashMap::<_, Vec<PublicKey>>::new();
    let mut pruned = None;
    let gather = async {
        while let Some(answer) = answers.next().await {
            match answer {
                Ok((signer, Signed { answer, digest, .. })) => {
                    let agreeing = signers.entry(digest).or_default();
                    agreeing.push(signer);
                    if is_weak_quorum(&trust.latest().epoch().committee, agreeing) {
                        return Some(answer);
                    }
                }
                Err(Failure::Denied(error)) => pruned = Some(error),
                Err(_) => {}
            }
        }
        None
    };
    let waited = trust.replicas.timeout();
    let has_timed_out = match timeout(waited, gather).await {
        Ok(Some(answer)) => return Ok(answer),
        Ok(None) => false,
        Err(_) => true,
    };
    drop(answers);
    if !has_timed_out && let Some(pruned) = pruned {
        return Err(pruned);
    }
    let reason = explain_shortfall(trust, P::NO_AGREEMENT, obstacle.into_inner()).await?;
    Err(if has_timed_out { Error::timed_out(waited, reason) } else { Error::Setup(reason) })
}

/// Adds the cause to `shortfall`, which says that too few validators have signed an answer. If a
/// replica rejects its token, the result is that refusal.
pub async fn explain_shortfall(
    trust: &Trust,
    shortfall: &str,
    obstacle: Option<String>,
) -> Result<String, Error> {
    let replicas = trust.replicas.with_witnesses();
    let cause = first_problem(replicas).await.or(obstacle);
    match (rejected_tokens(replicas), cause) {
        (Some(rejected), None) => Err(Error::Refused(format!("{shortfall}; {rejected}"))),
        (Some(rejected), Some(cause)) => {
            Err(Error::Refused(format!("{shortfall}; {rejected}; and {cause}")))
        }
        (None, Some(cause)) => Ok(format!("{shortfall}; {cause}")),
        (None, None) => Ok(format!("{shortfall}; give the client the endpoints of more of them")),
    }
}

pub fn is_weak_quorum(committee: &Committee, keys: &[PublicKey]) -> bool {
    let members = committee.validators().iter().filter(|member| keys.contains(&member.key));
    members.map(|member| member.weight.0).sum::<u64>() >= committee.weak_quorum().0
}

/// It fails only where asking again would not help. `Failure::Denied` then means that the replica
/// has pruned the answer.
async fn ask_until_answered<P: Poll>(
    trust: &Trust,
    replica: &Replica,
    poll: &P,
    obstacle: &Mutex<Option<String>>,
) -> Result<(PublicKey, Signed<P::Answer>), Failure> {
    loop {
        let failure = match ask(trust, replica, poll).await {
            Ok(answer) => return Ok(answer),
            Err(failure) => failure,
        };
        let note = || *obstacle.lock() = Some(format!("{}: {failure}", replica.address));
        match &failure {
            Failure::Denied(Error::Pruned(_)) => return Err(failure),
            Failure::Barred(_) if replica.token_rejection().is_some() => return Err(failure),
            Failure::Lied(why) => {
                replica.mark_as_liar(why.clone());
                return Err(failure);
            }
            Failure::Oversized => {
                note();
                return Err(failure);
            }
            Failure::Unreachable(_) | Failure::Lost(_) | Failure::Slow => {}
            Failure::Busy(_) | Failure::Denied(_) | Failure::Barred(_) | Failure::Restarted(_) => {
                note();
            }
        }
        sleep(RETRY_PAUSE).await;
    }
}

async fn ask<P: Poll>(
    trust: &Trust,
    replica: &Replica,
    poll: &P,
) -> Result<(PublicKey, Signed<P::Answer>), Failure> {
    let signed = poll.ask(replica).await?;
    let verifier = trust.verifier(replica, Epoch(signed.epoch)).await?;
    check_answer(
        !verifier.epoch().is_past(),
        "it answers for the chain as it was before a recovery",
    )?;
    let bytes = verifier.epoch().signed_bytes(Statement::Outcomes(signed.digest));
    let signer = signed.key[..].try_into()?;
    let signature = signed.signature[..].try_into()?;
    check_answer(SCHEME.verify(&signer, &bytes, &signature), "its signature is wrong")?;
    Ok((signer, signed))
}
