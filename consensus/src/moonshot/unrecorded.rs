//! Finding a validator's signatures in a message, and telling which of them its voting state lacks.

use suprabft_chain::{Epoch, Kind, Qc, Round, ValidatorIndex};

use super::{
    message::{Justification, Message, Tc},
    safety::{Signed, VotingState},
};

#[derive(Clone, Copy)]
enum Vote {
    Proposal(Kind),
    Prepare(Kind),
    Timeout,
}

/// See [`crate::VotingState::lowest_unrecorded`].
pub fn lowest_unrecorded(
    state: &VotingState,
    index: ValidatorIndex,
    message: &Message,
) -> Option<(Epoch, Round)> {
    let epoch = message.epoch();
    let is_unrecorded = |(vote, round): &(Vote, Round)| {
        epoch > state.lock.epoch || (*round >= state.round() && *round > last_round(state, *vote))
    };
    let votes = votes_by(index, message).into_iter().flatten();
    votes.filter(is_unrecorded).map(|(_, round)| (epoch, round)).min()
}

/// A message has at most a vote of its sender, a TC and a QC.
fn votes_by(index: ValidatorIndex, message: &Message) -> [Option<(Vote, Round)>; 3] {
    let (vote, tc, qc) = match message {
        Message::Proposal(proposal) => {
            let vote = Some(Vote::Proposal(proposal.justification.kind()));
            match &proposal.justification {
                Justification::Optimistic => (vote, None, None),
                Justification::Normal(qc) => (vote, None, Some(qc)),
                Justification::Fallback(tc) => (vote, Some(tc), Some(&tc.qc)),
            }
        }
        Message::Prepare(prepare) => (Some(Vote::Prepare(prepare.kind)), None, None),
        Message::Timeout(timeout) => (Some(Vote::Timeout), None, Some(&timeout.lock)),
        Message::Qc(qc) => (None, None, Some(qc)),
        Message::Tc(tc) => (None, Some(tc), Some(&tc.qc)),
        Message::Lacking(..) => (None, None, None),
    };
    let is_in_tc = |tc: &&Tc| tc.votes.iter().any(|vote| vote.signer == index);
    let is_in_qc = |qc: &&Qc| qc.signatures.iter().any(|(signer, _)| *signer == index);
    [
        vote.filter(|_| message.signer() == Some(index)).map(|vote| (vote, message.round())),
        tc.filter(is_in_tc).map(|tc| (Vote::Timeout, tc.round)),
        qc.filter(is_in_qc).map(|qc| (Vote::Prepare(qc.kind), qc.round())),
    ]
}

/// The last round in which `state` records such a vote, or round 0.
fn last_round(state: &VotingState, vote: Vote) -> Round {
    let last_of = |signed: &Signed, kind| match kind {
        Kind::Optimistic => signed.optimistic.as_ref().map(|header| header.round),
        Kind::Normal | Kind::Fallback => signed.main.as_ref().map(|(_, header)| header.round),
    };
    match vote {
        Vote::Proposal(kind) => last_of(&state.proposed, kind).unwrap_or_default(),
        Vote::Prepare(kind) => last_of(&state.prepared, kind).unwrap_or_default(),
        Vote::Timeout => state.timeout_round,
    }
}
