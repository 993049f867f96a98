//! Finding a validator's signatures in a message, and telling which of them its voting state lacks.

use std::slice;

use suprabft_chain::{Choice, Epoch, Round, ValidatorIndex};

use super::{certificates::RoundOutcome, message::Message, state::VotingState, vote::Signed};

/// See [`crate::VotingState::lowest_unrecorded`].
pub fn lowest_unrecorded(
    state: &VotingState,
    index: ValidatorIndex,
    message: &Message,
) -> Option<(Epoch, Round)> {
    let epoch = message.slot().epoch;
    let current = (state.slot().epoch, state.slot().round);
    let mut unrecorded = Vec::new();
    for (round, (choice, signatures)) in signatures_in(message) {
        let has_cast = state.has_cast(choice.act(), choice.step());
        let is_unrecorded = (epoch, round) > current || ((epoch, round) == current && !has_cast);
        if is_unrecorded && signatures.iter().any(|(signer, _)| *signer == index) {
            unrecorded.push((epoch, round));
        }
    }
    let has_proposed = matches!(message, Message::Proposal(_)) && message.signer() == Some(index);
    let proposed = (epoch, message.slot().round);
    if has_proposed && (proposed > current || (proposed == current && state.proposal.is_none())) {
        unrecorded.push(proposed);
    }
    unrecorded.into_iter().min()
}

/// The signatures of all votes in `message`, each with its round.
fn signatures_in(message: &Message) -> Vec<(Round, Signed<'_>)> {
    let of_this_round = match message {
        Message::Proposal(proposal) => return signatures_in_outcome(&proposal.outcome),
        Message::NextRound(outcome) => return signatures_in_outcome(outcome),
        Message::NextStep(certificate) => certificate.signatures(),
        Message::Vote(vote) => {
            let mut all = vote.cast.attached();
            all.push((vote.cast.choice(), slice::from_ref(&vote.by)));
            all
        }
    };
    of_this_round.into_iter().map(|signed| (message.slot().round, signed)).collect()
}

fn signatures_in_outcome(
    RoundOutcome { commit, change }: &RoundOutcome,
) -> Vec<(Round, Signed<'_>)> {
    let mut all = vec![(commit.round(), (commit.ballot().choice, &commit.signatures[..]))];
    if let Some(change) = change {
        all.push((change.round, (Choice::MainVoteChange(change.step), &change.signatures[..])));
    }
    all
}
