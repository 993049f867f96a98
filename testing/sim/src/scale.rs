//! What a block costs each validator of a healthy committee, counted rather than timed.

use std::{
    collections::HashSet,
    ops::Range,
    sync::{Arc, Mutex},
    time::Duration,
};

use serde::Serialize;
use suprabft_chain::Protocol;
use suprabft_crypto::{PublicKey, Scheme, Signature};

use crate::{
    action::Action,
    setup::Setup,
    world::{Traffic, World},
};

const DELAY: Duration = Duration::from_millis(50);
const WARM_UP_ROUNDS: u32 = 8;
const ROUNDS: u32 = 20;

/// For each validator and block, with every validator offering one 512-byte transaction a round.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Cost {
    pub validators: usize,
    pub messages_sent: u64,
    pub bytes_sent: u64,
    /// Distinct signatures, since the daemon checks each once however often it arrives.
    pub signature_checks: u64,
}

struct Counting {
    scheme: Arc<dyn Scheme>,
    seen: Mutex<HashSet<Signature>>,
}

impl Scheme for Counting {
    fn verify(&self, key: &PublicKey, message: &[u8], signature: &Signature) -> bool {
        self.seen.lock().expect("no holder panics").insert(*signature);
        self.scheme.verify(key, message, signature)
    }

    fn is_sound(&self, key: &PublicKey) -> bool {
        self.scheme.is_sound(key)
    }
}

struct Totals {
    blocks: u64,
    /// Of all nodes.
    traffic: Traffic,
    /// Of node 0.
    signatures: u64,
}

pub fn cost_per_block(protocol: Protocol, validators: usize) -> Cost {
    let weights = vec![1; validators];
    let mut world = World::new(Setup {
        protocol,
        weights,
        delay: DELAY,
        real_encodings: true,
        ..Setup::default()
    });
    // Only node 0 counts what it checks.
    let scheme = &mut world.nodes[0].scheme;
    let counting = Arc::new(Counting { scheme: scheme.clone(), seen: Mutex::default() });
    *scheme = counting.clone();
    for node in 0..validators {
        world.apply(Action::Start(node));
    }

    let mut run = |rounds: Range<u32>| {
        for round in rounds {
            for node in 0..validators {
                world.apply(Action::Submit(node, format!("{round:>256}{node:>256}").into()));
            }
            world.run_for(DELAY);
        }
        let signatures = counting.seen.lock().expect("no holder panics").len() as u64;
        Totals { blocks: world.height(0), traffic: world.traffic, signatures }
    };
    let before = run(0..WARM_UP_ROUNDS);
    let after = run(WARM_UP_ROUNDS..WARM_UP_ROUNDS + ROUNDS);
    let blocks = (after.blocks - before.blocks).max(1);
    let validator_blocks = blocks * validators as u64;
    Cost {
        validators,
        messages_sent: (after.traffic.messages - before.traffic.messages) / validator_blocks,
        bytes_sent: (after.traffic.bytes - before.traffic.bytes) / validator_blocks,
        signature_checks: (after.signatures - before.signatures) / blocks,
    }
}
