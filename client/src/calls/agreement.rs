//! Believing what no proof covers, once validators with a third of the weight have signed it.

use std::{collections::HashMap, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};
use suprabft_chain::{Committee, Epoch, Statement};
use suprabft_crypto::{Hash, Scheme};
use tokio::time::{sleep, timeout};

use crate::{
    Error, PublicKey,
    connection::Replica,
    error::{Failure, believe},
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
    let mut answers = FuturesUnordered::new();
    for replica in trust.replicas.with_witnesses() {
        if !replica.has_lied() {
            answers.push(ask_until_answered(trust, replica, poll));
        }
    }
    let mut signers = HashMap::<_, Vec<PublicKey>>::new();
    let gather = async {
        let mut failure = Error::Setup(P::NO_AGREEMENT.into());
        while let Some(answer) = answers.next().await {
            let (signer, Signed { answer, digest, .. }) = match answer {
                Ok(signed) => signed,
                Err(pruned) => {
                    failure = pruned.unwrap_or(failure);
                    continue;
                }
            };
            let agreeing = signers.entry(digest).or_default();
            agreeing.push(signer);
            if is_weak_quorum(&trust.latest().epoch().committee, agreeing) {
                return Ok(answer);
            }
        }
        Err(failure)
    };
    let waited = trust.replicas.timeout();
    match timeout(waited, gather).await {
        Ok(agreed) => agreed,
        Err(_) => Err(Error::TimedOut { waited, reason: P::NO_AGREEMENT.into() }),
    }
}

pub fn is_weak_quorum(committee: &Committee, keys: &[PublicKey]) -> bool {
    let members = committee.validators().iter().filter(|member| keys.contains(&member.key));
    members.map(|member| member.weight.0).sum::<u64>() >= committee.weak_quorum().0
}

/// It fails only if the replica lies, or with the error of one that has pruned the answer.
async fn ask_until_answered<P: Poll>(
    trust: &Trust,
    replica: &Replica,
    poll: &P,
) -> Result<(PublicKey, Signed<P::Answer>), Option<Error>> {
    loop {
        match ask(trust, replica, poll).await {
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

async fn ask<P: Poll>(
    trust: &Trust,
    replica: &Replica,
    poll: &P,
) -> Result<(PublicKey, Signed<P::Answer>), Failure> {
    let signed = poll.ask(replica).await?;
    let verifier = trust.verifier(replica, Epoch(signed.epoch)).await?;
    believe(!verifier.epoch().is_past(), "it answers for the chain as it was before a recovery")?;
    let bytes = verifier.epoch().signed_bytes(Statement::Outcomes(signed.digest));
    let signer = signed.key[..].try_into()?;
    let signature = signed.signature[..].try_into()?;
    believe(SCHEME.verify(&signer, &bytes, &signature), "its signature is wrong")?;
    Ok((signer, signed))
}
