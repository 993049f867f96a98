//! What must hold for any bytes that are read as a proof of a result, or as messages about results.

use std::sync::Arc;

use bytes::Bytes;
use suprabft_chain::{
    ChangesPart, Height, ResultCertificate, ResultHeader, ResultProof, TxId, Verifier,
};
use suprabft_client::{Genesis, Proof};
use suprabft_consensus::results::{Certifier, Message, OwnResults};
use suprabft_crypto::{Ed25519, codec::Codec};

use super::{
    Gullible, canonical,
    sample::{KEYS, SAMPLE, TRANSACTIONS, key},
};

/// The prefix whose changes are watched.
pub const PREFIX: &[u8] = b"p/";

/// A result proof, a part of changes, or the encoding in a proof file. Each may be valid only for what
/// the sample chain has done.
pub fn result_proof(data: &[u8]) {
    if let Some(proof) = canonical(data) {
        check_result(&proof);
    }
    if let Some(part) = canonical(data) {
        check_changes(part);
    }
    check_file(data);
}

fn check_result(proof: &ResultProof) {
    let block = &SAMPLE.blocks[0];
    // A faulty quorum can sign any lists, so these must not panic on unverified ones either.
    _ = proof.verify(block, &Verifier::new(SAMPLE.epoch.clone(), Arc::new(Gullible)));
    let index_of = |position| proof.deliveries.as_ref()?.index_of(0, position);
    let numbers = Vec::from_iter((0..=TRANSACTIONS.len() as u32).chain([u32::MAX]));
    let indexes = Vec::from_iter(numbers.iter().map(|position| index_of(*position)));
    let outcomes = Vec::from_iter(numbers.iter().map(|index| proof.outcome(*index).ok()));

    let verifier = Verifier::new(SAMPLE.epoch.clone(), Arc::new(Ed25519::default()));
    if proof.verify(block, &verifier).is_err() {
        return;
    }
    assert_eq!(*proof.header(), SAMPLE.results[0]);
    for ((number, index), outcome) in numbers.into_iter().zip(indexes).zip(outcomes) {
        let is_in_block = (number as usize) < TRANSACTIONS.len();
        assert!(index.is_none() || is_in_block && index == SAMPLE.delivery.index_at(number));
        assert!(outcome.is_none() || outcome == SAMPLE.outcomes.find(number));
    }
}

fn check_changes(part: ChangesPart) {
    // For a block of version 1, the replica chooses the root too.
    if let Ok(root) = part.leaves.root() {
        for start in [None, part.leaves.path.positions.first().copied()] {
            _ = part.verify(&root, PREFIX, start);
        }
    }
    if part.verify(&SAMPLE.changes.root(), PREFIX, None) != Ok(None) {
        return;
    }
    let mut expected = Vec::from_iter(KEYS.map(Bytes::from));
    expected.retain(|key| key.starts_with(PREFIX));
    expected.sort();
    let found = part.into_changes(PREFIX).map(|(leaf, value)| (leaf.key, value));
    assert!(found.eq(expected.into_iter().map(|key| (key.clone(), Some(key)))));
}

/// Returns whether the proof is valid.
pub fn check_file(data: &[u8]) -> bool {
    let (id, encoding) = (TxId::of(TRANSACTIONS[0].as_bytes()), hex::encode(data));
    let text = format!(r#"{{"id":"{id}","height":1,"moonshot":"{encoding}"}}"#);
    let Ok(proof) = text.parse::<Proof>() else { return false };
    assert_eq!(proof.to_string(), text);
    let Ok((proven, executed)) = proof.verify_outcome(&Genesis(SAMPLE.genesis.clone())) else {
        return false;
    };
    assert_eq!((proven.block, proven.index), (SAMPLE.blocks[0].digest(), Some(0)));
    assert_eq!(executed, Some((TRANSACTIONS[0].into(), Ok("hi".into()))));
    true
}

impl OwnResults for Gullible {
    fn header(&self, height: Height) -> Option<ResultHeader> {
        SAMPLE.results.iter().find(|result| result.height == height).cloned()
    }

    fn verifier(&self, _: &ResultHeader) -> Option<Verifier> {
        Some(Verifier::new(SAMPLE.epoch.clone(), Arc::new(Gullible)))
    }

    fn certificate_up_to(&self, _: Height) -> Option<ResultCertificate> {
        None
    }
}

/// Messages end to end, from each peer in turn, while the replica executes the sample chain. None may
/// panic it, or make it show or sign a result other than its own.
pub fn result_messages(data: &[u8]) {
    let mut certifier = Certifier::new(Arc::new(key(0)), Height(0), Height(0));
    let mut unexecuted = SAMPLE.results.iter();
    let mut rest = Bytes::copy_from_slice(data);
    for peer in SAMPLE.epoch.committee.validators()[1..].iter().cycle() {
        let before = rest.clone();
        let Ok(message) = Message::take(&mut rest) else { return };
        assert_eq!(message.encode(), before[..before.len() - rest.len()]);
        if message.is_within_limits() {
            certifier.on_message(peer.key, message, &Gullible);
        }
        if let Some(ours) = unexecuted.next() {
            certifier.on_executed(ours, true, &Gullible);
        }
        certifier.tick(&Gullible);
        let effects = certifier.take_effects();
        let sent = effects.sends.iter().map(|(_, message)| message.header());
        let shown = effects.certificates.iter().map(|certificate| &certificate.header);
        assert!(sent.chain(shown).all(|header| SAMPLE.results.contains(header)));
    }
}
