//! Checking what a block has skipped where no receipt can show it: if the first delivery is pruned,
//! or the chain has a replay window. Validators with a third of the weight must then sign for it.

use std::collections::HashMap;

use futures::{StreamExt, stream::FuturesUnordered};
use suprabft_chain::{Delivery, Epoch, Header, Statement};
use suprabft_crypto::{Hash, Scheme};
use suprabft_proto as proto;

use super::agreement::{explain_shortfall, is_weak_quorum};
use crate::{
    Error, PublicKey,
    connection::Replica,
    error::{Failure, check_answer},
    genesis::SCHEME,
    trust::Trust,
};

pub const HIDDEN: &str = "it left out a transaction that is no repeat";

pub async fn check_delivery(
    trust: &Trust,
    block: &Header,
    claimed: &Delivery,
) -> Result<(), Failure> {
    let witnesses = trust.replicas.with_witnesses().iter().filter(|replica| !replica.has_lied());
    let mut answers: FuturesUnordered<_> = witnesses.map(|it| ask(trust, it, block)).collect();
    let mut signers = HashMap::<Hash, Vec<PublicKey>>::new();
    while let Some(answer) = answers.next().await {
        let Ok((digest, signer)) = answer else { continue };
        let agreeing = signers.entry(digest).or_default();
        agreeing.push(signer);
        if is_weak_quorum(&trust.latest().epoch().committee, agreeing) {
            return check_answer(digest == claimed.digest(), HIDDEN);
        }
    }
    let shortfall = format!(
        "block {} leaves out a repeat whose first delivery is pruned or can be forgotten, and \
         validators with a third of the weight did not confirm that",
        block.height
    );
    let reason = explain_shortfall(trust, &shortfall, None).await.map_err(Failure::Denied)?;
    Err(Failure::Denied(Error::Pruned(reason)))
}

async fn ask(
    trust: &Trust,
    replica: &Replica,
    block: &Header,
) -> Result<(Hash, PublicKey), Failure> {
    let request = proto::GetDeliveryRequest { height: block.height.0 };
    let proto::GetDeliveryResponse { digest, key, epoch, signature } =
        replica.rpc().get_delivery(request).await?.into_inner();
    let digest = digest[..].try_into()?;
    let signer = key[..].try_into()?;
    let verifier = trust.verifier(replica, Epoch(epoch)).await?;
    check_answer(
        !verifier.epoch().is_past(),
        "it answers for the chain as it was before a recovery",
    )?;
    let bytes = verifier.epoch().signed_bytes(Statement::Delivery(block.digest(), digest));
    check_answer(
        SCHEME.verify(&signer, &bytes, &signature[..].try_into()?),
        "its signature is wrong",
    )?;
    Ok((digest, signer))
}
