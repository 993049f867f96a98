//! What a Byzantine node sends in place of a message about results.

use std::sync::Arc;

use fastrand::Rng;
use suprabft_chain::{ResultCertificate, ResultHeader, Verifier};
use suprabft_consensus::results::Message;
use suprabft_crypto::{Signature, Signer};

use super::application::falsified;

/// For one peer. `verifier` is that of the message's epoch.
pub fn twist(
    message: &Message,
    signer: &dyn Signer,
    verifier: &Verifier,
    rng: &mut Rng,
) -> Vec<Message> {
    let epoch = verifier.epoch();
    let sign = |header: &ResultHeader| signer.sign(&epoch.signed_bytes(header.statement()));
    let truth = message.header().clone();
    let lie = falsified(truth.clone());
    let signed_lie = Message::Signed(lie.clone(), sign(&lie));
    match rng.u8(..8) {
        0 => Vec::new(),
        1 => vec![signed_lie],
        2 => vec![message.clone(), signed_lie],
        3 => vec![signed_lie, message.clone()],
        4 => vec![Message::Signed(truth, Signature([0; 64]))],
        // A certificate in which its own signature stands for everyone's, or stands alone.
        5 => {
            let header = if rng.bool() { truth } else { lie };
            let indexes = epoch
                .committee
                .validators()
                .iter()
                .filter_map(|it| epoch.committee.index_of(&it.key));
            let mut signatures = Vec::from_iter(indexes.map(|index| (index, sign(&header))));
            if rng.bool() {
                signatures.retain(|(index, _)| {
                    Some(*index) == epoch.committee.index_of(&signer.public())
                });
            }
            vec![Message::Certificate(ResultCertificate {
                header,
                signatures: Arc::new(signatures),
            })]
        }
        _ => vec![message.clone()],
    }
}
