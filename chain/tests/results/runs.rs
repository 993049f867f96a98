//! Runs of deliveries and outcomes against one entry for each transaction.

use bytes::Bytes;
use proptest::{collection::vec, prelude::*};
use suprabft_chain::{Delivery, DeliveryRun, OutcomeRun};

use crate::seeded;

/// For each transaction of each batch: whether it is a repeat, and whether a client asks about it.
fn batches() -> impl Strategy<Value = Vec<Vec<(bool, bool)>>> {
    vec(vec(any::<(bool, bool)>(), 0..7), 0..6)
}

/// For each delivered transaction: whether it failed, its data, and whether a client asks about it.
fn outcomes() -> impl Strategy<Value = Vec<(bool, Vec<u8>, bool)>> {
    vec((proptest::bool::weighted(0.2), vec(any::<u8>(), 0..2), any::<bool>()), 0..20)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn runs_give_the_indexes_of_the_delivery(batches in batches()) {
        check_deliveries(&batches);
    }

    #[test]
    fn runs_give_each_transaction_its_own_outcome(outcomes in outcomes()) {
        check_outcomes(&outcomes);
    }
}

fn check_deliveries(batches: &[Vec<(bool, bool)>]) {
    let all = || (0..).zip(batches.iter().flatten());
    let skipped = all().filter(|(_, (is_repeat, _))| *is_repeat).map(|(at, _)| at);
    let delivery = Delivery { skipped: skipped.collect() };
    let list = DeliveryRun::list(&delivery, batches.iter().map(|batch| batch.len() as u32));
    let whole = list.excerpt((0..list.items().len() as u32).collect());
    assert_eq!(whole.verify(&list.root()), Ok(()));

    let asked = all().filter(|(_, (_, is_asked))| *is_asked);
    let asked = Vec::from_iter(asked.filter_map(|(at, _)| delivery.index_at(at)));
    let some = list.covering(&asked);
    assert_eq!(some.verify(&list.root()).is_ok(), !asked.is_empty() || list.items().is_empty());

    let mut in_block = 0..;
    for (batch, transactions) in (0..).zip(batches) {
        for ((position, (_, is_asked)), at) in (0..).zip(transactions).zip(&mut in_block) {
            let (expected, found) = (delivery.index_at(at), some.index_of(batch, position));
            assert_eq!(whole.index_of(batch, position), expected);
            assert!(found == expected || found.is_none() && !is_asked, "{found:?} at {at}");
        }
        assert_eq!(whole.index_of(batch, transactions.len() as u32), None);
    }
}

fn check_outcomes(outcomes: &[(bool, Vec<u8>, bool)]) {
    let all = || (0..).zip(outcomes);
    let entries =
        all().map(|(index, (failed, data, _))| (index, *failed, Bytes::from(data.clone())));
    let entries = entries.filter(|(_, failed, data)| *failed || !data.is_empty());
    let list = OutcomeRun::list(outcomes.len() as u32, entries);
    assert_eq!(list.find(outcomes.len() as u32), None);

    let asked = Vec::from_iter(all().filter(|(_, (.., is_asked))| *is_asked).map(|(at, _)| at));
    let some = list.covering(&asked);
    assert_eq!(some.verify(&list.root()).is_ok(), !asked.is_empty() || outcomes.is_empty());

    for (index, (failed, data, is_asked)) in all() {
        let (run, found) = (list.find(index).unwrap(), some.find(index));
        assert_eq!((run.failed, &run.data[..]), (*failed, &data[..]));
        assert!(found == Some(run) || found.is_none() && !is_asked, "{found:?} at {index}");
    }
}
