//! What a replica knows from its saved state.

use std::sync::Arc;

use suprabft_chain::{
    Block, EngineState, EpochChange, EpochMark, Header, HeaderFields, Round, Saved, SignedChange,
    ValidatorIndex,
};
use suprabft_consensus::{Replica, Timing, VotingState};
use suprabft_crypto::Ed25519;

use super::harness::Harness;
use crate::validators::{EQUAL_WEIGHTS, key};

const ME: ValidatorIndex = ValidatorIndex(0);

#[test]
fn a_change_in_an_uncommitted_block_is_still_pending_after_a_restart() {
    let harness = Harness::new(EQUAL_WEIGHTS, ME);
    let epoch = harness.epoch.clone();
    let (committee, parameters) = (epoch.committee.clone(), epoch.parameters);
    let change = EpochChange { epoch: epoch.number.next(), committee, parameters };
    let open = harness.block(&epoch.root, Round(1), Vec::new()).header;
    let header =
        Header::new(HeaderFields { mark: EpochMark::Last(change.digest()), ..(*open).clone() });
    let signed = Arc::new(SignedChange { change, signatures: Vec::new() });
    let saved = Saved {
        tip: epoch.root.clone(),
        voting: VotingState::new(&epoch),
        blocks: vec![Block { header, batches: Vec::new(), change: Some(signed.clone()) }],
        batches: Vec::new(),
        epoch,
    };

    let (signer, scheme) = (Arc::new(key(ME)), Arc::new(Ed25519::default()));
    let restarted = Replica::new(signer, scheme, Timing::default(), saved, harness.now);

    assert_eq!(restarted.mempool().pending_change(), Some(&signed));
}
