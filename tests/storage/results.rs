//! The history of result headers, through pruning and from a snapshot.

use std::sync::Arc;

use suprabft_chain::{BlockDigest, Epoch, Height, Peaks, ResultCertificate, ResultHeader};
use suprabft_crypto::merkle::Tree;
use suprabft_storage::{BlockResults, Results, StoredHeader};

use crate::support::Fixture;

/// The blocks below it are of version 1.
const FIRST: u64 = 5;

fn append(results: &Results, height: u64) -> ResultHeader {
    let mut history = results.history_after(Height(height - 1)).unwrap();
    let header = ResultHeader {
        epoch: Epoch(0),
        height: Height(height),
        block: BlockDigest([height as u8; 32]),
        deliveries: [1; 32],
        outcomes: [2; 32],
        changes: [3; 32],
        state: Default::default(),
        history: history.root(),
        wanted_committee: Default::default(),
    };
    let stored = StoredHeader::append(header.clone(), &mut history);
    results.put(Height(height), &BlockResults::default(), Some(&stored)).unwrap();
    header
}

/// By the certificate of the last of `all`, against a tree that has every leaf.
#[track_caller]
fn assert_proves_from(results: &Results, earliest: u64, all: &[ResultHeader]) {
    let (last, earlier) = all.split_last().unwrap();
    let tree = Tree::new(earlier.iter().map(ResultHeader::digest));
    assert_eq!(last.history.hash, tree.root());
    for (leaf, header) in (0..).zip(earlier) {
        let certificate = ResultCertificate { header: last.clone(), signatures: Arc::default() };
        let proved = results.prove_earlier(header.height, certificate).unwrap();
        let expected = (header.clone(), tree.path(vec![leaf]).siblings);
        let is_retained = header.height.0 >= earliest;
        assert_eq!(proved.and_then(|it| it.earlier), is_retained.then_some(expected));
    }
}

#[test]
fn every_retained_result_is_proved_wherever_pruning_or_a_snapshot_has_cut_the_history() {
    let chain = Fixture::new(None);
    let open = |name: &str| Results::open(&chain.path(name), chain.genesis.digest()).unwrap();
    let pruned = open("pruned");
    assert_eq!(pruned.history_after(Height(FIRST - 1)).unwrap(), Peaks::default());
    let mut all = Vec::from_iter((FIRST..FIRST + 9).map(|height| append(&pruned, height)));
    for earliest in 2..40 {
        all.push(append(&pruned, FIRST + all.len() as u64));
        pruned.prune(Height(earliest)).unwrap();
        assert_proves_from(&pruned, earliest, &all);
        assert_eq!(pruned.floor(all[all.len() - 1].height).unwrap().0, earliest.max(FIRST) - 1);
        if earliest > FIRST && earliest % 7 == 0 {
            let (joined, last) = (open(&format!("joined-{earliest}")), Height(earliest - 1));
            joined.begin_after(last, &pruned.history_after(last).unwrap()).unwrap();
            for header in &all[(earliest - FIRST) as usize..] {
                assert_eq!(append(&joined, header.height.0), *header);
            }
            assert_proves_from(&joined, earliest, &all);
        }
    }
}
