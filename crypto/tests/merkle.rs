use proptest::{prelude::*, test_runner::RngSeed};
use suprabft_crypto::{Hash, merkle, sha256};

/// The recursive definition of RFC 6962, section 2.1.
fn by_definition(leaves: &[Hash]) -> Hash {
    match leaves {
        [] => sha256(&[]),
        [leaf] => sha256(&[&[0], &leaf[..]].concat()),
        _ => {
            let (left, right) = leaves.split_at(leaves.len().next_power_of_two() / 2);
            sha256(&[&[1], &by_definition(left)[..], &by_definition(right)].concat())
        }
    }
}

fn leaves(count: usize) -> Vec<Hash> {
    (0..count).map(|i| sha256(&i.to_be_bytes())).collect()
}

#[test]
fn roots_follow_the_definition_of_the_rfc() {
    for count in 0..70 {
        assert_eq!(merkle::root(leaves(count)), by_definition(&leaves(count)), "{count} leaves");
    }
}

#[test]
fn a_malformed_path_leads_nowhere() {
    let all = leaves(5);
    let good = merkle::Tree::new(all.clone()).path(vec![1, 3]);
    let root = |path: &merkle::Path| path.root([all[1], all[3]].into_iter());
    assert_eq!(root(&good), Some(by_definition(&all)));
    for positions in [vec![], vec![3, 1], vec![1, 1], vec![1, 5], vec![1]] {
        assert_eq!(root(&merkle::Path { positions, ..good.clone() }), None);
    }
    for siblings in [good.siblings[1..].to_vec(), [&good.siblings[..], &[all[0]]].concat()] {
        assert_eq!(root(&merkle::Path { siblings, ..good.clone() }), None);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_path_proves_its_leaves_and_no_others(mut chosen in prop::collection::vec(any::<bool>(), 1..60)) {
        *chosen.last_mut().unwrap() |= !chosen.contains(&true);
        let all = leaves(chosen.len());
        let positions: Vec<u32> = (0..).zip(&chosen).filter(|(_, c)| **c).map(|(i, _)| i).collect();
        let mut picked: Vec<_> = positions.iter().map(|&i| all[i as usize]).collect();
        let path = merkle::Tree::new(all.clone()).path(positions);
        prop_assert_eq!(path.root(picked.iter().copied()), Some(by_definition(&all)));
        picked[0][0] ^= 1;
        prop_assert_ne!(path.root(picked.into_iter()), Some(by_definition(&all)));
    }
}
