//! The judge passes a sound history, and rejects each way of doctoring it.

use std::time::Duration;

use suprabft_client::{
    BlockDigest, TxId,
    kv::{self, Command, Condition, Entry, Page, Reply, Request, Txn},
};
use suprabft_crypto::codec::Codec;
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
    let operation = |n: u8, command, reply: Reply| Operation {
        request: Request::Plain(command),
        began: at(2 * n),
        reply: Some((at(2 * n + 1), reply.encode().into())),
    };
    History {
        submissions: (1..=3).map(submission).collect(),
        reads: vec![(2, BlockDigest([2; 32]))],
        chains: vec![
            (1..=3)
                .map(|n| Link { digest: BlockDigest([n; 32]), ids: vec![id(n)] })
                .collect();
            2
        ],
        operations: vec![
            operation(1, Command::Put("k".into(), "old".into()), Reply::Written),
            operation(
                2,
                Command::Swap("k".into(), Some("old".into()), "new".into()),
                Reply::Written,
            ),
            operation(3, Command::Get("k".into()), Reply::Found(Some("new".into()))),
        ],
        ..History::default()
    }
}

#[track_caller]
fn assert_rejected(because: &str, doctor: impl FnOnce(&mut History)) {
    let mut history = sound();
    doctor(&mut history);
    let verdict = judge(&history);
    assert!(
        !verdict.ok && verdict.violations.len() == 1 && verdict.violations[0].contains(because),
        "{verdict:?}"
    );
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

#[test]
fn a_stale_read_is_rejected_unless_the_write_may_still_be_under_way() {
    let stale = |history: &mut History| {
        history.operations[2].reply =
            Some((at(7), Reply::Found(Some("old".into())).encode().into()))
    };
    assert_rejected("not linearizable", stale);
    let mut history = sound();
    stale(&mut history);
    history.operations[1].reply = None;
    assert!(judge(&history).ok);
}

/// A transaction that puts two keys, one of them for a while, and then `check` with its answer.
fn after_two_puts(check: Txn, ok: bool, revision: u64, listed: &[(&'static str, u64)]) -> History {
    let lasting = kv::Operation::put_for("f/b", "v", Duration::from_secs(1));
    let puts = Txn::new().then(kv::Operation::put("f/a", "v")).then(lasting);
    let mut page = Page::default();
    for (key, revision) in listed {
        page.entries.push(Entry::new(
            (*key).into(),
            "v".into(),
            *revision,
            (*key == "f/b").then_some(1),
        ));
    }
    let operation = |n: u8, txn, (ok, revision, results)| {
        let mut answer = kv::Answer::default();
        (answer.ok, answer.revision, answer.results) = (ok, revision, results);
        let reply = Some((at(2 * n + 1), answer.encode().into()));
        Operation { request: Request::Txn(txn), began: at(2 * n), reply }
    };
    let first = operation(1, puts, (true, 5, vec![Page::default(); 2]));
    History { operations: vec![first, operation(2, check, (ok, revision, vec![page]))], ..sound() }
}

#[test]
fn half_a_transaction_a_false_revision_and_a_false_condition_are_rejected_but_no_expiry() {
    let list = || Txn::new().then(kv::Operation::list("f/", None, 9));
    for listed in [&[("f/a", 5), ("f/b", 5)][..], &[("f/a", 5)]] {
        assert!(judge(&after_two_puts(list(), true, 6, listed)).ok);
    }
    let guarded = list().when(Condition::Revision("f/a".into(), 4));
    for history in [
        after_two_puts(list(), true, 6, &[("f/b", 5)]),
        after_two_puts(list(), true, 6, &[("f/a", 6)]),
        after_two_puts(list(), true, 4, &[("f/a", 5)]),
        after_two_puts(guarded, true, 6, &[("f/a", 5)]),
    ] {
        assert_rejected("not linearizable", |sound| *sound = history);
    }
}
