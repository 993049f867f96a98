//! The judge passes a sound history, and rejects each way of tampering with it.

use std::time::Duration;

use suprabft_client::{
    BlockDigest, TxId,
    kv::{self, Condition, Entry, Page, Txn},
};
use suprabft_crypto::codec::Codec;
use suprabft_kv::{Command, Request};
use suprabft_testbed::chaos::{Answer, History, Link, Operation, Submission, judge};

fn id(n: u8) -> TxId {
    TxId::of(&[n])
}

fn at(seconds: u8) -> Duration {
    Duration::from_secs(seconds.into())
}

/// Transaction n is alone in block n, and sent after n - 1 was answered. The last is only accepted.
fn sound() -> History {
    let submission = |n: u8| {
        let committed =
            Answer::Committed { height: n.into(), index: 0, block: BlockDigest([n; 32]) };
        Submission {
            id: id(n),
            began: at(2 * n),
            ended: at(2 * n + 1),
            answer: if n == 3 { Answer::Accepted } else { committed },
        }
    };
    History {
        submissions: (1..=3).map(submission).collect(),
        reads: vec![(2, BlockDigest([2; 32]))],
        chains: vec![(1..=3).map(link).collect(); 2],
        ..History::default()
    }
}

/// Block n has the time of n seconds.
fn link(n: u8) -> Link {
    Link { digest: BlockDigest([n; 32]), time: at(n).as_micros() as u64, ids: vec![id(n)] }
}

/// Adds a block with one operation of the store, which is sent after all before it were answered.
fn operate(history: &mut History, request: Request, outcome: impl Codec) {
    let n = history.chains[0].len() as u8 + 1;
    let (id, began, ended) = (id(n), at(2 * n), at(2 * n + 1));
    everywhere(history, |chain| chain.push(link(n)));
    history.submissions.push(Submission { id, began, ended, answer: Answer::None });
    let reply = Some((ended, outcome.encode().into()));
    history.operations.push(Operation { id, request, began, reply });
}

#[track_caller]
fn assert_rejected(because: &str, tamper: impl FnOnce(&mut History)) {
    let mut history = sound();
    tamper(&mut history);
    let verdict = judge(&history);
    assert!(
        !verdict.ok && verdict.violations.len() == 1 && verdict.violations[0].contains(because),
        "{verdict:?}"
    );
}

#[track_caller]
fn assert_passes(extend: impl FnOnce(&mut History)) {
    let mut history = sound();
    extend(&mut history);
    let verdict = judge(&history);
    assert!(verdict.ok && verdict.linearizable, "{verdict:?}");
}

fn everywhere(history: &mut History, edit: impl Fn(&mut Vec<Link>)) {
    history.chains.iter_mut().for_each(edit);
}

#[test]
fn a_sound_history_passes() {
    let verdict = judge(&sound());
    assert!(verdict.ok && verdict.acknowledged == 2 && verdict.accepted == 1, "{verdict:?}");
}

#[test]
fn a_fork_between_replicas_or_against_a_read_is_rejected() {
    assert_rejected("fork", |history| history.chains[1][2].digest = BlockDigest([9; 32]));
    assert_rejected("fork", |history| history.reads[0].1 = BlockDigest([9; 32]));
}

#[test]
fn a_lost_or_moved_transaction_is_rejected() {
    assert_rejected("lost", |history| everywhere(history, |chain| chain[0].ids.clear()));
    assert_rejected("lost", |history| everywhere(history, |chain| chain[2].ids.clear()));
    assert_rejected("lost", |history| {
        everywhere(history, |chain| (chain[0].ids, chain[1].ids) = (vec![id(1), id(2)], vec![]));
    });
}

#[test]
fn a_repeated_or_invented_transaction_is_rejected() {
    assert_rejected("twice", |history| everywhere(history, |chain| chain[2].ids.push(id(1))));
    assert_rejected("nobody sent", |history| everywhere(history, |chain| chain[2].ids.push(id(9))));
}

#[test]
fn an_order_against_real_time_is_rejected() {
    assert_rejected("real time", |history| {
        (history.submissions[0].began, history.submissions[0].ended) = (at(20), at(21))
    });
}

#[test]
fn evidence_an_exit_or_an_empty_run_is_rejected() {
    assert_rejected("evidence", |history| history.accused.push("node-1".into()));
    assert_rejected("exited", |history| history.incidents.push("node 1 exited by itself".into()));
    assert_rejected("nothing was acknowledged", |history| *history = History::default());
}

fn put_swap_and_read(history: &mut History, found: &'static str) {
    let swap = Command::Swap("k".into(), Some("old".into()), "new".into());
    let found = Entry::new("k".into(), found.into(), if found == "old" { 2 } else { 3 }, None);
    let put = Request::Single(Command::Put("k".into(), "old".into()), None);
    operate(history, put, answer(2, &[&[]]));
    operate(history, Request::Single(swap, None), answer(3, &[&[]]));
    operate(history, Request::Single(Command::Get("k".into()), None), answer(3, &[&[found]]));
}

#[test]
fn a_stale_read_is_rejected_unless_the_write_was_never_delivered() {
    assert_passes(|history| put_swap_and_read(history, "new"));
    assert_rejected("not linearizable", |history| put_swap_and_read(history, "old"));
    assert_rejected("not linearizable", |history| {
        put_swap_and_read(history, "old");
        history.operations[1].reply = None;
    });
    let without_the_swap = |history: &mut History| {
        put_swap_and_read(history, "old");
        everywhere(history, |chain| chain[4].ids.clear());
    };
    assert_rejected("is in no block", without_the_swap);
    assert_passes(|history| {
        without_the_swap(history);
        history.operations[1].reply = None;
    });
}

fn transact(history: &mut History, txn: Txn, revision: u64, found: &[&[Entry]]) {
    operate(history, Request::Txn(txn), answer(revision, found));
}

fn answer(revision: u64, found: &[&[Entry]]) -> kv::Answer {
    let mut answer = kv::Answer::default();
    (answer.ok, answer.revision) = (true, revision);
    for entries in found {
        let mut page = Page::default();
        page.entries = entries.to_vec();
        answer.results.push(page);
    }
    answer
}

fn entry(key: &'static str, revision: u64, expires_ms: Option<u64>) -> Entry {
    Entry::new(key.into(), "v".into(), revision, expires_ms.map(|ms| 1000 * ms))
}

fn list() -> Txn {
    Txn::new().then(kv::Operation::list("f/", None, 9))
}

#[test]
fn half_a_transaction_a_false_revision_and_a_false_condition_are_rejected() {
    let after_two_puts = |check: Txn, revision, listed: Vec<Entry>| {
        move |history: &mut History| {
            let put = |key| kv::Operation::put(key, "v");
            transact(history, Txn::new().then(put("f/a")).then(put("f/b")), 5, &[&[], &[]]);
            transact(history, check, revision, &[&listed]);
        }
    };
    let both = |revision| vec![entry("f/a", revision, None), entry("f/b", 5, None)];
    assert_passes(after_two_puts(list(), 6, both(5)));
    let guarded = list().when(Condition::Revision("f/a".into(), 4));
    for tamper in [
        after_two_puts(list(), 6, vec![entry("f/b", 5, None)]),
        after_two_puts(list(), 6, both(6)),
        after_two_puts(list(), 4, both(5)),
        after_two_puts(guarded, 6, both(5)),
    ] {
        assert_rejected("not linearizable", tamper);
    }
}

/// The key is put in block 4, at 4,000 ms, and looked for a second later.
#[test]
fn a_key_that_expires_early_late_or_despite_its_renewal_is_rejected() {
    let put =
        |ttl_ms| Txn::new().then(kv::Operation::put_for("f/a", "v", Duration::from_millis(ttl_ms)));
    let put_and_list = |ttl_ms, shown_end: Option<u64>| {
        move |history: &mut History| {
            transact(history, put(ttl_ms), 5, &[&[]]);
            let listed = Vec::from_iter(shown_end.map(|end| entry("f/a", 5, Some(end))));
            transact(history, list(), 6, &[&listed]);
        }
    };
    assert_passes(put_and_list(1000, None));
    assert_passes(put_and_list(1001, Some(5001)));
    assert_rejected("not linearizable", put_and_list(1001, None));
    assert_rejected("not linearizable", put_and_list(1000, Some(5000)));
    assert_rejected("not linearizable", put_and_list(1001, Some(5002)));

    let renewed = [entry("f/a", 5, Some(7000))];
    let renew_and_list = |history: &mut History, listed: &[Entry]| {
        transact(history, put(1001), 5, &[&[]]);
        let renew = kv::Operation::renew("f/a", Duration::from_secs(2));
        transact(history, Txn::new().then(renew), 5, &[&renewed]);
        transact(history, list(), 6, &[listed]);
    };
    assert_passes(|history| renew_and_list(history, &renewed));
    assert_rejected("not linearizable", |history| renew_and_list(history, &[]));
}
