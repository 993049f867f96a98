//! Quorums and the leader schedule, for committees of any weights.

use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use suprabft_chain::{Committee, Round, Validator, ValidatorIndex, Weight};
use suprabft_crypto::PublicKey;

fn committee(weights: &[u64]) -> Committee {
    let validator = |(i, weight): (u8, &u64)| Validator {
        name: format!("{i:03}"),
        key: PublicKey([i; 32]),
        weight: Weight(*weight),
    };
    Committee::new((0..).zip(weights).map(validator).collect()).unwrap()
}

#[test]
fn equal_weights_lead_in_turn_and_need_more_than_two_thirds() {
    let leaders: Vec<_> = (0..6).map(|round| committee(&[1; 4]).leader(Round(round)).0).collect();
    assert_eq!(leaders, [0, 1, 2, 3, 0, 1]);
    let quorums: Vec<_> = (1..=7).map(|n| committee(&vec![1; n]).quorum().0).collect();
    assert_eq!(quorums, [1, 2, 3, 3, 4, 5, 5]);
}

#[test]
fn the_faults_tolerated_are_those_of_the_heaviest_validators() {
    let equal: Vec<_> = (1..=7).map(|n| committee(&vec![1; n]).faults_tolerated()).collect();
    assert_eq!(equal, [0, 0, 0, 1, 1, 1, 2]);
    assert_eq!(committee(&[1, 1, 1, 2]).faults_tolerated(), 0);
    assert_eq!(committee(&[1, 3, 1, 1, 1, 1, 1, 1]).faults_tolerated(), 1);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(2000) })]

    #[test]
    fn turns_are_in_proportion_to_weight(weights in vec(1..20_u64, 1..12)) {
        let (committee, mut turns) = (committee(&weights), vec![0; weights.len()]);
        (0..weights.iter().sum()).for_each(|round| turns[usize::from(committee.leader(Round(round)).0)] += 1);
        prop_assert_eq!(turns, weights);
    }

    #[test]
    fn no_faulty_third_keeps_three_honest_leaders_apart(weights in vec(1..20_u64, 1..12), order in vec(0..12_u16, 12)) {
        let (committee, mut faulty) = (committee(&weights), std::collections::BTreeSet::new());
        let total = committee.total_weight().0;
        for index in order.into_iter().map(ValidatorIndex) {
            if 3 * committee.weigh(faulty.iter().copied().chain([index])).0 < total {
                faulty.insert(index);
            }
        }
        let honest = |round| !faulty.contains(&committee.leader(Round(round)));
        prop_assert!((0..total).any(|round| (round..round + 3).all(honest)));
    }
}
