//! Runs of honest acceptors, step by step.

use std::{collections::BTreeSet, time::Duration};

use suprabft_hpaxos::internal::{AcceptorId, Acceptors, Body, Id, Refusal, Stage as VoteStage};

use crate::{
    cast::{CAUTIOUS_AND_BOLD, CLASSIC, acceptors, instance},
    stage::Stage,
};

/// The paper's rule: a value that is locked may be proposed only if a whole quorum reports having
/// echoed it, and no other may be.
fn published_rule_allows_any(quorum: Acceptors, locked: Acceptors, echoed: Acceptors) -> bool {
    (quorum & locked).is_empty() || echoed.includes(quorum)
}

#[test]
fn where_the_published_rule_stalls_for_ever_a_certificate_carries_the_lock() {
    let mut stage = Stage::new(4, CLASSIC);
    let name = instance("stall");
    let (v, w) = (stage.cast.data(0, &name, "v"), stage.cast.data(1, &name, "w"));
    stage.propose(acceptors("ad"), &name, &v);
    stage.propose(acceptors("bc"), &name, &w);
    // a leads. Its proposal misses c, and only a hears the echoes.
    stage.hop_among(stage.all());
    stage.hop(|_, to, _| to != AcceptorId(2));
    stage.hop(|_, to, _| to == AcceptorId(0));
    stage.in_flight.clear();

    let voter = |id: AcceptorId| &stage.disks[id.index()].open[&name].voter;
    let echoed = stage.all().members().filter(|id| voter(*id).echoed() == Some(&v)).collect();
    let has_lock = |id: &AcceptorId| voter(*id).locks().any(|it| it.vote.stage == VoteStage::ECHO);
    let locked = stage.all().members().filter(has_lock).collect();
    assert_eq!((echoed, locked), (acceptors("abd"), acceptors("a")));

    // d dies. With no proposal allowed nobody echoes, so every later ballot is the same.
    let left = acceptors("abc");
    assert!(published_rule_allows_any(acceptors("abd"), locked, echoed));
    assert!(!published_rule_allows_any(left, locked, echoed));

    // b leads next, and proposes v in place of its own candidate.
    stage.next_ballot();
    stage.settle_among(left);
    assert_eq!(stage.deciders(&name, 0, &v), left, "violation: a stall");
}

#[test]
fn with_all_up_a_decision_takes_its_depth_and_three_link_delays_and_waits_for_no_clock() {
    // From b alone, the value first has to reach the others.
    for (opened_at, spreading) in [("abcd", 0), ("b", 1)] {
        // Of x and y.
        let depths = [2, 1];
        let mut stage = Stage::new(4, CAUTIOUS_AND_BOLD);
        stage.wait(Duration::from_millis(1999));
        let name = instance("quick");
        let value = stage.cast.data(0, &name, "v");
        stage.propose(acceptors(opened_at), &name, &value);
        for _ in 0..depths[1] + 3 + spreading {
            assert_ne!(stage.deciders(&name, 0, &value), stage.all());
            stage.hop_among(stage.all());
        }
        assert_eq!(stage.deciders(&name, 1, &value), stage.all());
        assert_eq!(stage.deciders(&name, 0, &value), Acceptors::EMPTY);
        stage.hop_among(stage.all());
        assert_eq!(stage.deciders(&name, 0, &value), stage.all());
    }
}

#[test]
fn a_leader_waits_a_quarter_of_a_ballot_for_its_favourite_and_then_serves_another_learner() {
    let mut stage = Stage::new(4, CAUTIOUS_AND_BOLD);
    let (name, up) = (instance("wait"), acceptors("ab"));
    let value = stage.cast.data(0, &name, "v");
    stage.propose(up, &name, &value);
    stage.wait(Duration::from_millis(499));
    stage.settle_among(up);
    assert_eq!(stage.deciders(&name, 1, &value), Acceptors::EMPTY);
    stage.wait(Duration::from_millis(1));
    stage.settle_among(up);
    assert_eq!(stage.deciders(&name, 1, &value), up);

    // They go on voting for x, which gets the same value once it has a quorum.
    stage.propose(acceptors("d"), &name, &stage.cast.data(1, &name, "w"));
    stage.next_ballot();
    stage.settle_among(acceptors("abd"));
    assert_eq!(stage.deciders(&name, 0, &value), acceptors("abd"));
}

#[test]
fn a_restarted_acceptor_does_not_promise_its_ballot_again_even_if_its_clock_goes_back() {
    let mut stage = Stage::new(4, CLASSIC);
    let name = instance("restart");
    stage.next_ballot();
    stage.propose(acceptors("d"), &name, &stage.cast.data(0, &name, "v"));
    let promises = |stage: &mut Stage| {
        stage.in_flight.drain(..).filter(|(.., it)| matches!(it.body, Body::Promise(..))).count()
    };
    assert_eq!(promises(&mut stage), 1);
    stage.now -= Duration::from_secs(2);
    stage.restart(AcceptorId(3));
    stage.wait(Duration::ZERO);
    stage.next_ballot();
    assert_eq!(promises(&mut stage), 0);
    stage.next_ballot();
    assert_eq!(promises(&mut stage), 1);
}

#[test]
fn an_acceptor_whose_clock_was_far_ahead_still_asks_for_the_proof_that_it_has_missed() {
    let mut stage = Stage::new(4, CLASSIC);
    let (name, year) = (instance("jump"), Duration::from_secs(365 * 86_400));
    let value = stage.cast.data(0, &name, "v");
    stage.now += year;
    stage.propose(acceptors("d"), &name, &value);
    stage.now -= year;
    stage.propose(acceptors("abc"), &name, &value);
    stage.settle_among(acceptors("abc"));

    stage.next_ballot();
    stage.settle_among(stage.all());
    assert_eq!(stage.deciders(&name, 0, &value), stage.all());
}

#[test]
fn a_finished_instance_keeps_only_its_proofs_and_answers_a_latecomer_with_them() {
    let mut stage = Stage::new(4, CLASSIC);
    let name = instance("late");
    let (v, w) = (stage.cast.data(0, &name, "v"), stage.cast.data(1, &name, "w"));
    stage.propose(acceptors("abc"), &name, &v);
    stage.settle_among(acceptors("abc"));
    assert!(stage.disks.iter().all(|disk| disk.open.is_empty()));

    stage.restart(AcceptorId(0));
    assert_eq!(stage.propose(stage.all(), &name, &w), None);
    stage.settle_among(acceptors("ad"));
    assert_eq!(stage.deciders(&name, 0, &v), stage.all());
    assert!(stage.acceptors.iter().all(|acceptor| acceptor.open_instances() == 0));
}

#[test]
fn a_party_over_its_quota_is_refused_and_blocks_nobody_not_even_itself() {
    let mut stage = Stage::new(4, &format!("quota = 2\n{CLASSIC}"));
    let mut taken = Vec::new();
    // Each acceptor's quota fills with instances that no other has heard of.
    for id in stage.all().members() {
        for (party, number) in [(0, 0), (0, 1), (0, 2), (1, 3)] {
            let name = instance(&format!("{}-{number}", id.0));
            let value = stage.cast.data(party, &name, "v");
            let refusal = stage.propose(Acceptors::EMPTY.with(id), &name, &value);
            assert_eq!(refusal, (number == 2).then_some(Refusal::OverQuota));
            if refusal.is_none() {
                taken.push((name, value));
            }
        }
    }
    stage.restart(AcceptorId(1));
    let name = instance("one-more");
    let value = stage.cast.data(0, &name, "v");
    assert_eq!(stage.propose(acceptors("b"), &name, &value), Some(Refusal::OverQuota));

    stage.settle_among(stage.all());
    for (name, value) in &taken {
        assert_eq!(stage.deciders(name, 0, value), stage.all(), "{name}");
    }
    assert_eq!(stage.propose(stage.all(), &name, &value), None);
}

#[test]
fn messages_of_the_next_ballot_are_kept_and_those_of_later_ones_are_not() {
    for (ballots_behind, stages) in [(1, vec![VoteStage(1), VoteStage(2)]), (2, vec![])] {
        let mut stage = Stage::new(4, CLASSIC);
        let (name, slow) = (instance("skew"), AcceptorId(3));
        let value = stage.cast.data(0, &name, "v");
        let lag = Duration::from_secs(2) * ballots_behind;
        let mut for_slow = Vec::new();
        stage.propose(acceptors("abc"), &name, &value);
        while !stage.in_flight.is_empty() {
            for_slow.extend(stage.in_flight.extract_if(.., |(_, to, _)| *to == slow));
            stage.hop_among(stage.all());
        }

        stage.now -= lag;
        for (from, to, message) in for_slow {
            if !matches!(message.body, Body::Proof(_)) {
                stage.deliver(from, to, message);
            }
        }
        let votes = |stage: &Stage| {
            let bodies = stage.in_flight.iter().map(|(.., message)| &message.body);
            let stage_of = |body: &Body| match body {
                Body::Vote(vote) => Some(vote.statement.stage),
                _ => None,
            };
            Vec::from_iter(BTreeSet::from_iter(bodies.filter_map(stage_of)))
        };
        assert_eq!(votes(&stage), []);
        stage.wait(lag);
        assert_eq!(votes(&stage), stages);
    }
}
