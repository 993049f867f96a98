//! Drawing the keys that are faulty for a whole run, and what each does wrong.

use fastrand::Rng;
use suprabft_chain::Protocol;
use suprabft_consensus::Timing;

use crate::{behaviour::Behaviour, network::up_to, sabotage::Tactic};

/// What is wrong with a key for the whole run. Together such keys hold under a third of the weight.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flaw {
    Twins,
    Traitor,
    Saboteur,
    /// A traitor that uses the saboteurs' tactics too.
    Both,
    /// It is stopped when the calm begins, so that a bare quorum must do.
    StaysDown,
    LosesDisk,
    WildClock,
}

/// Each is as likely as it is frequent here.
const FLAWS: [Flaw; 10] = [
    Flaw::Twins,
    Flaw::Twins,
    Flaw::Traitor,
    Flaw::Traitor,
    Flaw::Traitor,
    Flaw::Saboteur,
    Flaw::Both,
    Flaw::StaysDown,
    Flaw::LosesDisk,
    Flaw::WildClock,
];

pub fn tolerates(weights: &[u64], flaws: &[(usize, Flaw)]) -> bool {
    3 * flaws.iter().map(|(key, _)| weights[*key]).sum::<u64>() < weights.iter().sum()
}

pub fn one_in(n: u8, rng: &mut Rng) -> bool {
    rng.u8(..n) == 0
}

pub fn pick<T: Copy>(choices: &[T], rng: &mut Rng) -> T {
    choices[rng.usize(..choices.len())]
}

/// Flaws for as many of the first `validators` keys as the committee tolerates, or for none.
pub fn draw_flaws(weights: &[u64], validators: usize, rng: &mut Rng) -> Vec<(usize, Flaw)> {
    let mut keys: Vec<_> = (0..validators).collect();
    rng.shuffle(&mut keys);
    let mut flaws = Vec::new();
    if one_in(8, rng) {
        return flaws;
    }
    for key in keys {
        flaws.push((key, pick(&FLAWS, rng)));
        if !tolerates(weights, &flaws) {
            flaws.pop();
        }
    }
    flaws
}

pub fn draw_behaviours(protocol: Protocol, rng: &mut Rng) -> Vec<Behaviour> {
    Behaviour::against(protocol).iter().copied().filter(|_| rng.u8(..5) < 2).collect()
}

pub fn draw_tactics(rng: &mut Rng) -> Vec<Tactic> {
    let timeout = Timing::default().round_timeout;
    let all = [
        Tactic::ProposeLate(up_to(timeout, rng)),
        Tactic::Relist(rng.usize(1..20)),
        Tactic::Stuff(rng.usize(1..20)),
        Tactic::HideBlocks,
        Tactic::Hoard,
        Tactic::ShareLate(up_to(timeout, rng)),
        Tactic::Starve,
        Tactic::StarveOne,
        Tactic::Backdate,
        Tactic::Abstain,
        Tactic::Beg,
        Tactic::Vouch,
        Tactic::Deny,
        Tactic::ServeSlowly,
        Tactic::Pad,
        Tactic::LieLow,
    ];
    all.into_iter().filter(|_| one_in(3, rng)).collect()
}

pub fn keys_with(flaw: Flaw, flaws: &[(usize, Flaw)]) -> Vec<usize> {
    flaws.iter().filter(|(_, found)| *found == flaw).map(|(key, _)| *key).collect()
}
