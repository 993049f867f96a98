//! Which survivor drafts a recovery.

use std::time::Duration;

use suprabft_chain::{Choice, Protocol};
use suprabft_sim::{Action, Agreement, Forgery, Setup, Vice, World, recover};

const DELTA: Duration = Duration::from_millis(50);
const LEADER: usize = 1;

#[test]
fn a_block_that_a_quorum_has_backed_is_kept_before_a_rival_that_one_survivor_has() {
    for drafters in [vec![0, 2], vec![2, 0]] {
        let mut world = World::new(Setup {
            protocol: Protocol::Pactus,
            weights: vec![1; 4],
            traitors: vec![(LEADER, vec![Vice::Puppet])],
            delay: DELTA,
            ..Setup::default()
        });
        for node in 0..4 {
            world.apply(Action::Start(node));
        }
        world.apply(Action::Submit(0, "hello".into()));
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
