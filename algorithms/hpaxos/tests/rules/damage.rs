//! Damaged messages, at acceptors that take every signature, so that each gets as far as a faulty
//! quorum's would.

use std::sync::Arc;

use fastrand::Rng;
use suprabft_crypto::{PublicKey, Scheme, Signature, codec::Codec};
use suprabft_hpaxos::{
    Decision,
    internal::{AcceptorId, Body, Message},
};

use crate::{
    cast::{CAUTIOUS_AND_BOLD, Cast, instance},
    stage::Stage,
};

const RUNS: u64 = 500;
const BALLOTS: usize = 3;

struct Gullible;

impl Scheme for Gullible {
    fn verify(&self, _: &PublicKey, _: &[u8], _: &Signature) -> bool {
        true
    }

    fn is_sound(&self, _: &PublicKey) -> bool {
        true
    }
}

/// Tags, numbers and names are near the start.
fn damage(encoding: &mut [u8], random: &mut Rng) {
    let reach = if random.bool() { encoding.len() } else { encoding.len().min(32) };
    encoding[random.usize(..reach)] = if random.bool() { random.u8(..5) } else { random.u8(..) };
}

#[test]
fn no_message_or_proof_causes_a_panic_and_each_has_one_encoding() {
    let (_, signers) = suprabft_sim::keys(6, false);
    let cast = Cast::with_keys(4, CAUTIOUS_AND_BOLD, Arc::new(Gullible), signers).unwrap();
    let name = instance("d");
    let mut delivered = 0;
    for seed in 0..RUNS {
        let (mut stage, mut random) = (Stage::of(cast.clone()), Rng::with_seed(seed));
        stage.propose(stage.all(), &name, &cast.data(0, &name, "v"));
        for _ in 0..BALLOTS {
            while !stage.in_flight.is_empty() {
                let (from, to, message) = stage.in_flight.remove(0);
                if let Some(message) = pass_on(&cast, &message, &mut random) {
                    delivered += 1;
                    stage.deliver(from, to, message);
                }
            }
            stage.restart(AcceptorId(random.u8(..4)));
            stage.next_ballot();
        }
    }
    assert!(delivered > 100 * RUNS, "{delivered}");
}

/// One in four is damaged. `None` if it no longer decodes.
fn pass_on(cast: &Cast, message: &Message, random: &mut Rng) -> Option<Message> {
    if let Body::Proof(proof) = &message.body {
        let mut encoding = (message.instance.clone(), proof.clone()).encode();
        damage(&mut encoding, random);
        _ = Decision::verify(&cast.trust, &encoding);
    }
    let mut encoding = message.encode();
    if random.u8(..4) == 0 {
        damage(&mut encoding, random);
    }
    let decoded = Message::decode(encoding.clone()).ok()?;
    assert_eq!(decoded.encode(), encoding);
    // Under such a scheme, each damaged name would be one more instance.
    (decoded.instance == message.instance).then_some(decoded)
}
