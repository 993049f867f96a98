//! What a block costs each validator of a healthy committee, counted rather than timed.

use std::{
    collections::HashSet,
    sync::{Arc, Mutex},
    time::Duration,
};

use serde::Serialize;
use suprabft_crypto::{PublicKey, Scheme, Signature};

use crate::{Action, Setup, World};

const DELAY: Duration = Duration::from_millis(50);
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

pub fn cost_per_block(validators: usize) -> Cost {
    let mut world =
        World::new(Setup { weights: vec![1; validators], delay: DELAY, ..Setup::default() });
    // After the keys are made, so that messages are laid out but signatures stay cheap.
    world.setup.realistic = true;
    let counting = Arc::new(Counting { scheme: world.scheme.clone(), seen: Mutex::default() });
    world.scheme = counting.clone();
    world.apply(Action::Start(0));
    world.scheme = counting.scheme.clone();
    (1..validators).for_each(|node| world.apply(Action::Start(node)));

    let mut run = |rounds: std::ops::Range<u32>| {
        for round in rounds {
            (0..validators).for_each(|node| {
                world.apply(Action::Submit(node, format!("{round:>256}{node:>256}").into()))
            });
            world.run_for(DELAY);
        }
        [
            world.height(0),
            world.traffic.0,
            world.traffic.1,
            counting.seen.lock().expect("no holder panics").len() as u64,
        ]
    };
    let (before, after) = (run(0..8), run(8..8 + ROUNDS));
    let per_block = |at: usize| (after[at] - before[at]) / (after[0] - before[0]).max(1);
    let n = validators as u64;
    Cost {
        validators,
        messages_sent: per_block(1) / n,
        bytes_sent: per_block(2) / n,
        signature_checks: per_block(3),
    }
}
