//! Drawing a loss of keys and disks that only a recovery can repair, and the committee that goes on.

use fastrand::Rng;

use crate::{
    action::{Action, Stop},
    flaws::{Flaw, one_in, tolerates},
    recovery::{Agreement, recover},
    world::World,
};

/// Anyone who survives may draft. Returns whether the one who did is without a flaw.
pub fn strike(world: &mut World, flaws: &[(usize, Flaw)], rng: &mut Rng) -> bool {
    let agreement = draw(world, flaws, rng);
    let drafter = recover(world, &agreement);
    is_sound(drafter, world, flaws)
}

/// Nobody with a flaw may draft, and those who were left out before may come back.
pub fn strike_again(world: &mut World, flaws: &[(usize, Flaw)], rng: &mut Rng) {
    let mut agreement = draw(world, flaws, rng);
    agreement.drafters.retain(|node| is_sound(*node, world, flaws));
    recover(world, &agreement);
}

fn is_sound(node: usize, world: &World, flaws: &[(usize, Flaw)]) -> bool {
    world.nodes[node].honest && flaws.iter().all(|(key, _)| *key != node)
}

fn draw(world: &mut World, flaws: &[(usize, Flaw)], rng: &mut Rng) -> Agreement {
    let keys = world.setup.weights.len();
    let can_lead = |key: &usize| is_sound(*key, world, flaws) && !world.nodes[*key].is_left_out;
    let sure = rng.choice(Vec::from_iter((0..keys).filter(can_lead))).expect("most are sound");

    let mut weights = vec![0; keys];
    weights[sure] = rng.u64(1..=3);
    let mut surviving_keys = vec![world.nodes[sure].key()];
    for key in (0..keys).filter(|key| *key != sure) {
        if one_in(3, rng) {
            continue;
        }
        surviving_keys.push(world.nodes[key].key());
        weights[key] = rng.u64(..=3);
    }
    while !tolerates(&weights, flaws) {
        weights[sure] += 1;
    }

    let mut survivors = Vec::from_iter(0..world.nodes.len());
    survivors.retain(|node| surviving_keys.contains(&world.nodes[*node].key()));
    let all_disks_go = one_in(4, rng);
    for node in &survivors {
        if all_disks_go || one_in(5, rng) {
            world.apply(Action::Stop(*node, Stop::DiskLoss));
        }
    }
    let mut drafters = survivors.clone();
    drafters.retain(|node| !world.nodes[*node].is_left_out);
    Agreement { weights, survivors, drafters }
}
