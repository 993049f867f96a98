//! What a replica signs when it reports outcomes.

use suprabft_chain::TxId;
use suprabft_crypto::{Hash, codec::Codec, sha256, tagged};
use suprabft_proto as proto;

pub fn outcomes_digest(ids: &[TxId], outcomes: &[proto::Outcome]) -> Hash {
    let mut encoding = tagged("outcomes", &(outcomes.len() as u32));
    for (id, outcome) in ids.iter().zip(outcomes) {
        (*id, outcome.failed).put(&mut encoding);
        outcome.data.put(&mut encoding);
    }
    sha256(&encoding)
}
