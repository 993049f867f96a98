//! Which votes and certificates are valid, and which are not worth checking.

use std::sync::Arc;

use suprabft_chain::{EngineState, Invalid, Kind, Qc, Round, Saved, ValidatorIndex};
use suprabft_consensus::{
    MessageVerifier, Replica, Timing, VotingState, WINDOW, moonshot,
    moonshot::{Justification, Message, Prepare, Proposal, Tc, Timeout},
};
use suprabft_crypto::Ed25519;

use crate::validators::{EQUAL_WEIGHTS, START, Validators, key};

fn verifier_at(all: &Validators, saved: Saved<VotingState>) -> MessageVerifier {
    let (signer, scheme) = (Arc::new(key(ValidatorIndex(0))), Arc::new(Ed25519::default()));
    let saved = Saved { epoch: all.epoch.clone(), ..saved };
    Replica::new(signer, scheme, Timing::default(), saved, START).verifier()
}

#[test]
fn every_signature_and_certificate_in_a_message_is_checked() {
    let all = Validators::new(EQUAL_WEIGHTS);
    let verifier = verifier_at(&all, Saved::fresh(&all.genesis));
    let check = |message: Message| verifier.verify(message.into()).err();
    let first = all.child(&all.epoch.root, 1).header;
    let qc = all.qc(&first);
    let false_qc = Qc { kind: Kind::Fallback, ..qc.clone() };
    let prepare = all.prepare(ValidatorIndex(1), Kind::Normal, &first);
    let proposal = all.proposal(&all.child(&first, 2), qc.clone());
    let timeout = all.timeout(ValidatorIndex(1), Round(2), qc.clone());
    let tc = all.tc(Round(2), qc.clone());

    for (genuine, forged) in [
        (Message::Qc(qc.clone()), Message::Qc(false_qc.clone())),
        (
            Message::Prepare(prepare.clone()),
            Message::Prepare(Prepare { signer: ValidatorIndex(2), ..prepare }),
        ),
        (
            Message::Proposal(proposal.clone()),
            Message::Proposal(Proposal {
                justification: Justification::Normal(false_qc),
                ..proposal
            }),
        ),
        (
            Message::Timeout(timeout.clone()),
            Message::Timeout(Timeout { round: Round(3), ..timeout }),
        ),
        (Message::Tc(tc.clone()), Message::Tc(Tc { round: Round(3), ..tc.clone() })),
    ] {
        assert_eq!((check(genuine), check(forged)), (None, Some(Invalid::Signature)));
    }
    assert_eq!(
        check(Message::Timeout(all.timeout(ValidatorIndex(1), Round(1), qc))),
        Some(Invalid::Lock)
    );
    assert_eq!(check(Message::Tc(Tc { qc: Qc::of_root(&all.epoch), ..tc })), Some(Invalid::Lock));
}

#[test]
fn only_votes_for_the_lock_for_the_tip_or_from_long_ago_are_skipped() {
    let all = Validators::new(EQUAL_WEIGHTS);
    let tip = all.child(&all.epoch.root, 2).header;
    let locked = all.child(&tip, 2 + WINDOW).header;
    let voting = VotingState::Moonshot(moonshot::VotingState {
        lock: all.qc(&locked),
        ..EngineState::new(&all.epoch)
    });
    let verifier =
        verifier_at(&all, Saved { tip: tip.clone(), voting, ..Saved::fresh(&all.genesis) });
    let recent_rival = all.rival(&all.epoch.root, 2).header;
    let ancient = all.child(&all.epoch.root, 1).header;
    for (header, skips) in [(tip, true), (locked, true), (ancient, true), (recent_rival, false)] {
        let prepare = Message::Prepare(all.prepare(ValidatorIndex(1), Kind::Normal, &header));
        assert_eq!(verifier.can_skip(&prepare.into()), skips);
        assert_eq!(verifier.can_skip(&Message::Qc(all.qc(&header)).into()), skips);
    }
}
