//! The round timer, and its timeout for each leader.

use std::time::Duration;

use suprabft_chain::{Round, ValidatorIndex};
use suprabft_consensus::{EnteredOn, Pacemaker, Slowness, Suspect, TimeoutCause, Timing};
use suprabft_crypto::Signer;

use crate::validators::{EQUAL_WEIGHTS, ROUND_TIMEOUT, Validators, key};

const ME: ValidatorIndex = ValidatorIndex(0);
const LATE: ValidatorIndex = ValidatorIndex(3);
const USUAL: Duration = ms(20);
/// Three usual rounds, and a hundredth of the timeout.
const ALLOWANCE: Duration = ms(70);
const LONGEST_TERM: Duration = ms(12_000);

const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

struct Clock {
    pacemaker: Pacemaker,
    all: Validators,
    round: Round,
    now: Duration,
}

impl Clock {
    fn new(weights: [u64; 4]) -> Self {
        let all = Validators::new(weights);
        let (round, now) = (Round(1), ms(1));
        let committee = all.epoch.committee.clone();
        let pacemaker = Pacemaker::new(Timing::default(), committee, Some(ME), round, now);
        Self { pacemaker, all, round, now }
    }

    /// Each leader has had two rounds of the usual length.
    fn warm(weights: [u64; 4]) -> Self {
        let mut clock = Self::new(weights);
        for _ in 0..2 * weights.iter().sum::<u64>() {
            clock.play(USUAL);
        }
        clock
    }

    /// A round with work from its start, and a commit at its end.
    fn play(&mut self, took: Duration) {
        self.pacemaker.note_work(self.now);
        self.pacemaker.note_under_way(self.now);
        self.end_round(took);
        self.pacemaker.note_commit();
    }

    fn end_round(&mut self, after: Duration) -> bool {
        self.now += after;
        self.round = self.round.next();
        self.pacemaker.enter_round(self.round, EnteredOn::Qc, self.now)
    }

    fn reach_turn_of(&mut self, leader: ValidatorIndex) {
        while self.all.epoch.committee.leader(self.round) != leader {
            self.play(USUAL);
        }
    }

    fn turn_of(&mut self, leader: ValidatorIndex, took: Duration) {
        self.reach_turn_of(leader);
        self.play(took);
    }

    /// The timer that work starts now.
    fn timer(&mut self) -> (Duration, TimeoutCause) {
        self.pacemaker.note_work(self.now);
        let (at, cause) = self.pacemaker.expiry();
        (at - self.now, cause)
    }

    fn suspects(&self) -> Vec<Suspect> {
        self.pacemaker.timeouts().suspects()
    }

    fn usual(&self) -> Option<Duration> {
        self.pacemaker.timeouts().usual()
    }

    fn is_short(&self, leader: ValidatorIndex, after: Duration) -> bool {
        self.pacemaker.timeouts().short_timer(leader, self.now + after).is_some()
    }
}

#[test]
fn the_timer_runs_from_the_first_work_or_else_from_the_end_of_the_rest() {
    let Clock { mut pacemaker, now, .. } = Clock::new(EQUAL_WEIGHTS);
    let rest_ends = now + Timing::default().idle_interval;
    assert_eq!((pacemaker.entered_at(), pacemaker.rest_ends()), (now, rest_ends));
    assert_eq!(pacemaker.expiry(), (rest_ends + ROUND_TIMEOUT, TimeoutCause::Timer));
    pacemaker.note_work(ms(100));
    pacemaker.note_work(ms(200));
    assert!(pacemaker.has_work() && pacemaker.expiry().0 == ms(100) + ROUND_TIMEOUT);
    pacemaker.note_idle();
    assert!(!pacemaker.has_work());
    pacemaker.note_work(rest_ends + ms(500));
    assert_eq!(pacemaker.expiry().0, rest_ends + ROUND_TIMEOUT);
}

#[test]
fn the_timer_backs_off_when_it_ends_a_round_and_a_commit_resets_it() {
    let mut clock = Clock::new(EQUAL_WEIGHTS);
    clock.pacemaker.note_fired();
    assert!(clock.end_round(ROUND_TIMEOUT) && !clock.end_round(USUAL));
    assert_eq!(clock.timer().0, ms(1500));
    clock.pacemaker.note_commit();
    assert_eq!(clock.timer().0, ROUND_TIMEOUT);
}

#[test]
fn a_timeout_is_remembered_until_its_round_is_left() {
    let mut clock = Clock::new(EQUAL_WEIGHTS);
    clock.pacemaker.note_timeout(Round(2));
    clock.end_round(USUAL);
    assert!(clock.pacemaker.has_timed_out(Round(2)) && clock.pacemaker.awaits_tc());
    clock.end_round(USUAL);
    assert!(!clock.pacemaker.has_timed_out(Round(2)) && !clock.pacemaker.awaits_tc());
}

#[test]
fn a_leader_that_was_very_late_gets_three_usual_rounds_and_is_named() {
    let mut clock = Clock::warm(EQUAL_WEIGHTS);
    clock.turn_of(LATE, ms(900));
    let slowness = Slowness::Leader { took: ms(900), usual: USUAL };
    assert_eq!(clock.suspects(), [Suspect { key: key(LATE).public(), slowness }]);
    assert_eq!(clock.timer(), (ROUND_TIMEOUT, TimeoutCause::Timer));
    clock.reach_turn_of(LATE);
    assert_eq!(clock.timer(), (3 * USUAL, TimeoutCause::SlowLeader));
}

#[test]
fn a_hiccup_within_the_grace_is_forgiven_but_not_two_in_a_row() {
    let hiccup = ALLOWANCE + ROUND_TIMEOUT / 4;
    let mut clock = Clock::warm(EQUAL_WEIGHTS);
    clock.turn_of(LATE, hiccup);
    assert!(clock.suspects().is_empty() && !clock.is_short(LATE, ms(0)));
    clock.turn_of(LATE, hiccup);
    assert!(clock.is_short(LATE, ms(0)));
}

#[test]
fn lost_time_is_repaid_in_proportion_to_the_leaders_share_and_an_outage_counts_as_one_timeout() {
    for (weights, lost, term) in [
        (EQUAL_WEIGHTS, ms(500), 12 * ms(500)),
        ([2, 2, 2, 2], ms(500), 12 * ms(500)),
        ([3, 3, 3, 1], ms(500), 30 * ms(500)),
        (EQUAL_WEIGHTS, ms(60_000), 12 * ROUND_TIMEOUT),
    ] {
        let mut clock = Clock::warm(weights);
        clock.turn_of(LATE, ALLOWANCE + lost);
        assert!(clock.is_short(LATE, term - ms(1)) && !clock.is_short(LATE, term), "{weights:?}");
    }
}

#[test]
fn behaving_does_not_shorten_the_term_and_being_cut_short_does_not_lengthen_it() {
    for took in [USUAL, 3 * USUAL, ms(500)] {
        let mut clock = Clock::warm(EQUAL_WEIGHTS);
        clock.turn_of(LATE, ALLOWANCE + ms(500));
        let repaid_at = clock.now + 12 * ms(500);
        clock.turn_of(LATE, took);
        let left = repaid_at - clock.now;
        assert!(clock.is_short(LATE, left - ms(1)) && !clock.is_short(LATE, left));
    }
}

#[test]
fn after_its_term_a_leader_is_trusted_if_it_is_on_time_and_has_no_grace_if_not() {
    for (took, stays_slow) in [(ALLOWANCE, false), (ALLOWANCE + ms(10), true)] {
        let mut clock = Clock::warm(EQUAL_WEIGHTS);
        clock.turn_of(LATE, ms(900));
        clock.now += LONGEST_TERM;
        clock.turn_of(LATE, took);
        assert_eq!(clock.is_short(LATE, ms(0)), stays_slow);
        assert_eq!(!clock.suspects().is_empty(), stays_slow);
    }
}

#[test]
fn a_round_that_was_cut_short_as_the_term_ended_is_not_taken_for_one_on_time() {
    let mut clock = Clock::warm(EQUAL_WEIGHTS);
    clock.turn_of(LATE, ALLOWANCE + ms(500));
    let repaid_at = clock.now + 12 * ms(500);
    clock.reach_turn_of(LATE);
    clock.now = repaid_at - USUAL;
    clock.play(3 * USUAL);
    assert_eq!(clock.suspects().len(), 1);
}

#[test]
fn a_round_that_the_others_cut_short_is_not_taken_for_one_on_time() {
    let mut clock = Clock::warm(EQUAL_WEIGHTS);
    clock.turn_of(LATE, ms(900));
    clock.now += LONGEST_TERM;
    clock.reach_turn_of(LATE);
    clock.pacemaker.note_work(clock.now);
    clock.pacemaker.enter_round(clock.round.next(), EnteredOn::Tc, clock.now + USUAL);
    assert_eq!(clock.suspects().len(), 1);
}

#[test]
fn a_short_timer_can_be_given_up() {
    let mut clock = Clock::warm(EQUAL_WEIGHTS);
    clock.turn_of(LATE, ms(900));
    clock.reach_turn_of(LATE);
    clock.timer();
    assert!(clock.pacemaker.has_short_timer());
    clock.pacemaker.forgo_short_timer();
    assert!(!clock.pacemaker.has_short_timer() && clock.timer().0 == ROUND_TIMEOUT);
}

#[test]
fn once_commits_have_stopped_a_slow_leader_gets_the_full_timer() {
    for (stall, cause) in [(ms(1999), TimeoutCause::SlowLeader), (ms(2000), TimeoutCause::Timer)] {
        let mut clock = Clock::warm(EQUAL_WEIGHTS);
        clock.turn_of(LATE, ms(900));
        clock.reach_turn_of(ValidatorIndex(2));
        clock.pacemaker.note_work(clock.now);
        clock.end_round(stall);
        assert_eq!(clock.timer().1, cause);
    }
}

#[test]
fn a_short_timer_is_never_longer_than_the_full_one() {
    let mut clock = Clock::warm(EQUAL_WEIGHTS);
    clock.turn_of(LATE, ms(900));
    clock.reach_turn_of(LATE);
    clock.now = clock.pacemaker.rest_ends() + ROUND_TIMEOUT - 3 * USUAL;
    assert_eq!(clock.timer(), (3 * USUAL, TimeoutCause::Timer));
}

#[test]
fn nothing_is_usual_until_a_quorum_has_led_and_the_rounds_before_are_judged_then() {
    let mut clock = Clock::new(EQUAL_WEIGHTS);
    clock.play(ms(900));
    clock.play(USUAL);
    assert_eq!((clock.usual(), clock.suspects()), (None, vec![]));
    clock.play(ms(10));
    assert!(clock.usual() == Some(USUAL) && clock.is_short(ValidatorIndex(1), ms(0)));
}

#[test]
fn what_is_usual_is_the_upper_median_of_each_leaders_slower_round_of_two() {
    let mut clock = Clock::warm(EQUAL_WEIGHTS);
    let mut cycle = |times: [u64; 4]| {
        for took in times {
            clock.play(ms(took));
        }
        clock.usual()
    };
    assert_eq!(cycle([30, 40, 900, 50]), Some(ms(50)));
    assert_eq!(cycle([1, 2, 3, 4]), Some(ms(50)));
    assert_eq!(cycle([1, 2, 3, 4]), Some(ms(3)));
}

#[test]
fn work_that_a_leader_may_not_know_of_does_not_raise_what_is_usual() {
    let mut clock = Clock::warm(EQUAL_WEIGHTS);
    for _ in 0..8 {
        clock.pacemaker.note_work(clock.now);
        clock.now += ms(500);
        clock.pacemaker.note_under_way(clock.now);
        clock.end_round(USUAL);
    }
    assert_eq!(clock.usual(), Some(USUAL));
}

#[test]
fn a_replica_judges_neither_itself_nor_a_rest_nor_rounds_that_it_skipped() {
    let mut clock = Clock::warm(EQUAL_WEIGHTS);
    clock.turn_of(ME, ms(900));
    clock.end_round(ms(5000));
    clock.pacemaker.note_work(clock.now);
    clock.pacemaker.enter_round(clock.round.plus(2), EnteredOn::Qc, clock.now + ms(900));
    assert_eq!(clock.suspects(), []);
}

#[test]
fn a_block_is_proposed_again_early_enough_for_its_round_to_be_on_time() {
    let cold = Clock::new(EQUAL_WEIGHTS);
    assert_eq!(cold.pacemaker.reproposal_due(), cold.now + ROUND_TIMEOUT / 25);
    let warm = Clock::warm(EQUAL_WEIGHTS);
    assert_eq!(warm.pacemaker.reproposal_due(), warm.now + ALLOWANCE / 2);
}
