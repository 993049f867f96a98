//! What a recovery keeps of a round that was under way.

use std::time::Duration;

use suprabft_chain::{Choice, Protocol};
use suprabft_sim::{Action, Agreement, Behaviour, Forgery, Setup, World, recover};

const DELTA: Duration = Duration::from_millis(50);
const LEADER: usize = 1;

/// Node 0 has just taken a transaction.
fn with_puppet(puppet: usize) -> World {
    let mut world = World::new(Setup {
        protocol: Protocol::Pactus,
        weights: vec![1; 4],
        traitors: vec![(puppet, vec![Behaviour::Puppet])],
        delay: DELTA,
        ..Setup::default()
    });
    for node in 0..4 {
        world.apply(Action::Start(node));
    }
    world.apply(Action::Submit(0, "hello".into()));
    world
}

#[test]
fn survivors_speak_up_for_a_block_that_has_committed_on_their_precommits_alone() {
    let mut world = with_puppet(3);
    world.run_for(DELTA);
    world.apply(Action::Cut { from: vec![0], to: vec![1, 2] });
    world.run_for(2 * DELTA);
    let precommit = Choice::Precommit(world.known_blocks(3)[0].digest());
    world.apply(Action::Forge(3, Forgery::Vote(precommit), vec![0]));
    world.run_for(DELTA);
    assert_eq!([world.height(0), world.height(1), world.height(2)], [1, 0, 0]);

    let survivors = vec![1, 2];
    let agreement = Agreement { weights: vec![0, 1, 1, 0], drafters: survivors.clone(), survivors };
    recover(&mut world, &agreement);
    assert_eq!(world.violation(), None);
}

#[test]
fn a_block_that_a_quorum_has_backed_is_kept_before_a_rival_that_one_survivor_has() {
    for drafters in [vec![0, 2], vec![2, 0]] {
        let mut world = with_puppet(LEADER);
        world.run_for(4 * DELTA);
        world.apply(Action::Partition(vec![vec![0], vec![1, 2, 3]]));
        let [rival, kept] = [0, 1].map(|at| world.known_blocks(LEADER)[at].digest());
        let forge = |world: &mut World, choice, peers: &[usize]| {
            world.apply(Action::Forge(LEADER, Forgery::Vote(choice), peers.to_vec()));
            world.run_for(30 * DELTA);
        };
        world.apply(Action::Forge(LEADER, Forgery::Vote(Choice::Proposal(rival)), vec![0]));
        world.apply(Action::Forge(LEADER, Forgery::Vote(Choice::Precommit(rival)), vec![0]));
        forge(&mut world, Choice::Proposal(kept), &[2, 3]);
        forge(&mut world, Choice::Back(kept), &[2, 3]);
        assert_eq!([world.height(0), world.height(2)], [0, 0]);

        let agreement = Agreement { weights: vec![1, 0, 1, 0], survivors: vec![0, 2], drafters };
        assert_eq!(recover(&mut world, &agreement), 2);
        assert_eq!(world.violation(), None);
    }
}
