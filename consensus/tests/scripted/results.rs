//! The certifier of validator 0.

use std::sync::Arc;

use suprabft_chain::{
    BlockDigest, Height, Peaks, ResultCertificate, ResultHeader, ValidatorIndex, Verifier,
};
use suprabft_consensus::results::{Certifier, Message, OwnResults};
use suprabft_crypto::{Ed25519, Signer, sha256};

use crate::validators::{EQUAL_WEIGHTS, Validators, key};

/// The results of an application whose state is always `state`.
struct Application {
    verifier: Verifier,
    state: &'static str,
}

impl Application {
    fn new(state: &'static str) -> Self {
        let verifier =
            Verifier::new(Validators::new(EQUAL_WEIGHTS).epoch, Arc::new(Ed25519::default()));
        Self { verifier, state }
    }

    fn result(&self, height: u64) -> ResultHeader {
        ResultHeader {
            epoch: self.verifier.epoch().number,
            height: Height(height),
            block: BlockDigest(sha256(&height.to_be_bytes())),
            deliveries: Default::default(),
            outcomes: Default::default(),
            changes: Default::default(),
            state: self.state.into(),
            history: Peaks::default().root(),
            wanted_committee: Default::default(),
        }
    }

    fn certificate(&self, height: u64) -> ResultCertificate {
        self.certify(self.result(height))
    }

    fn certify(&self, header: ResultHeader) -> ResultCertificate {
        let signed = self.verifier.epoch().signed_bytes(header.statement());
        let signatures = (1..4).map(ValidatorIndex).map(|index| (index, key(index).sign(&signed)));
        ResultCertificate { header, signatures: Arc::new(signatures.collect()) }
    }
}

impl OwnResults for Application {
    fn header(&self, height: Height) -> Option<ResultHeader> {
        Some(self.result(height.0))
    }

    fn verifier(&self, _: &ResultHeader) -> Option<Verifier> {
        Some(self.verifier.clone())
    }

    fn certificate_up_to(&self, height: Height) -> Option<ResultCertificate> {
        Some(self.certificate(height.0))
    }
}

fn certifier_at(executed: u64) -> Certifier {
    Certifier::new(Arc::new(key(ValidatorIndex(0))), Height(0), Height(executed))
}

/// Executes blocks 1 to 4 after a restart that has found a certificate for block 3, and gives the
/// certifier every occasion to sign.
fn heights_signed_in_a_replay(certified: &'static str, replayed: &'static str) -> Vec<u64> {
    let own = Application::new(replayed);
    let mut certifier = certifier_at(0);
    certifier.restore(Application::new(certified).certificate(3), &own);
    for height in 1..=4 {
        certifier.on_speculated(&own.result(height), &own);
        certifier.on_executed(&own.result(height), true, &own);
        certifier.tick(&own);
    }
    assert_eq!(certifier.has_diverged(), certified != replayed);
    let sent = certifier.take_effects().sends.into_iter().map(|(_, message)| message);
    sent.filter(|it| matches!(it, Message::Signed(..))).map(|it| it.header().height.0).collect()
}

#[test]
fn a_changed_application_signs_no_second_result_for_a_certified_block() {
    assert_eq!(heights_signed_in_a_replay("old", "new"), [0; 0]);
    assert_eq!(heights_signed_in_a_replay("old", "old"), [3, 4]);
}

#[test]
fn a_quorum_for_a_rival_block_that_never_committed_is_no_divergence() {
    let own = Application::new("state");
    let rival = own.certify(ResultHeader { block: BlockDigest([9; 32]), ..own.result(1) });
    let mut certifier = certifier_at(0);
    for (index, signature) in rival.signatures.iter() {
        let signed = Message::Signed(rival.header.clone(), *signature);
        certifier.on_message(key(*index).public(), signed, &own);
    }
    certifier.on_executed(&own.result(1), true, &own);
    let peer = key(ValidatorIndex(1)).public();
    certifier.on_message(peer, Message::Certificate(rival), &own);
    assert!(!certifier.has_diverged());
    assert_eq!(certifier.certified(), Height(0));

    certifier.on_message(peer, Message::Certificate(own.certificate(1)), &own);
    assert_eq!(certifier.certified(), Height(1));
}

#[test]
fn a_validator_asks_its_peers_every_fourth_tick_until_it_has_a_certificate() {
    let own = Application::new("state");
    let mut certifier = certifier_at(0);
    certifier.on_executed(&own.result(1), true, &own);
    let requests_in_eight_ticks = |certifier: &mut Certifier| {
        (0..8).for_each(|_| certifier.tick(&own));
        let sent = certifier.take_effects().sends;
        sent.iter().filter(|(_, message)| matches!(message, Message::Request(..))).count()
    };
    assert_eq!(requests_in_eight_ticks(&mut certifier), 2);
    let peer = key(ValidatorIndex(1)).public();
    certifier.on_message(peer, Message::Certificate(own.certificate(1)), &own);
    assert_eq!(requests_in_eight_ticks(&mut certifier), 0);
}

#[test]
fn a_peer_gets_only_a_few_answers_about_old_blocks_between_two_ticks() {
    let own = Application::new("state");
    let mut certifier = certifier_at(1000);
    certifier.restore(own.certificate(1000), &own);
    let answers = |certifier: &mut Certifier, peer, height| {
        for _ in 0..10 {
            let request = Message::Request(Height(0), own.result(height));
            certifier.on_message(key(ValidatorIndex(peer)).public(), request, &own);
        }
        certifier.take_effects().sends.len()
    };
    assert_eq!(answers(&mut certifier, 1, 5), 4);
    assert_eq!(answers(&mut certifier, 1, 6), 0);
    assert_eq!(answers(&mut certifier, 1, 999), 10);
    assert_eq!(answers(&mut certifier, 2, 5), 4);
    certifier.tick(&own);
    assert_eq!(answers(&mut certifier, 1, 5), 4);
}
