//! What an attacker that cares for neither engine's rules needs to know of their messages.

use std::sync::Arc;

use suprabft_chain::{Block, EpochInfo};
use suprabft_consensus::{EngineMessage, Message, moonshot, pactus};
use suprabft_crypto::Signer;

/// `None` unless `message` is a proposal.
pub fn proposed_block(message: &Message) -> Option<&Block> {
    match message {
        Message::Engine(
            EngineMessage::Moonshot(moonshot::Message::Proposal(moonshot::Proposal {
                block, ..
            }))
            | EngineMessage::Pactus(pactus::Message::Proposal(pactus::Proposal { block, .. })),
        ) => Some(block),
        _ => None,
    }
}

/// Whether `message` helps another's block to commit.
pub fn is_support(message: &Message) -> bool {
    let Message::Engine(message) = message else { return false };
    match message {
        EngineMessage::Moonshot(message) => {
            matches!(message, moonshot::Message::Prepare(_) | moonshot::Message::Qc(_))
        }
        EngineMessage::Pactus(message) => !matches!(message, pactus::Message::Proposal(_)),
    }
}

/// `proposal` with another `block` in it, and the signer's votes for that.
pub fn repropose(
    signer: &Arc<dyn Signer>,
    epoch: &EpochInfo,
    proposal: &Message,
    block: Block,
) -> Vec<Message> {
    let signer = signer.clone();
    if let Some(moonshot::Message::Proposal(proposal)) = proposal.as_moonshot() {
        crate::moonshot::Forger { signer }.propose(epoch, block, proposal.justification.clone())
    } else if let Some(pactus::Message::Proposal(proposal)) = proposal.as_pactus() {
        crate::pactus::Forger { signer }.propose_and_precommit(epoch, block, &proposal.outcome)
    } else {
        Vec::new()
    }
}
