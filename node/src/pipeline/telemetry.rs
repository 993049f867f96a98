//! What the pipeline publishes about its work: counts, timings, and the story of the latest rounds.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use prometheus_client::metrics::{
    counter::Counter,
    family::Family,
    histogram::{Histogram, exponential_buckets},
};
use serde::Serialize;
use suprabft_chain::{Epoch, EpochInfo, Round, ValidatorIndex, pactus::Support};
use suprabft_consensus::{Event, TimeoutCause};
use suprabft_storage::DeliveredBlock;

use crate::runtime::clock::wall_clock;

const ROUNDS: usize = 64;

/// In the order in which a round's news may replace each other.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Stage {
    Open,
    Proposed,
    TimedOut,
    Certified,
    Committed,
}

#[derive(Clone, Copy, Serialize)]
pub struct RoundStory {
    pub epoch: Epoch,
    pub round: Round,
    #[serde(skip)]
    pub leader: ValidatorIndex,
    pub stage: Stage,
    pub height: Option<u64>,
    pub transactions: usize,
    /// From the proposal to the delivery here, by two clocks.
    pub commit_ms: Option<f64>,
}

pub struct Telemetry {
    pub rounds_entered: Counter,
    pub kept_blocks: Counter,
    pub steps_entered: Counter,
    /// By cause.
    pub timeouts: Family<[(&'static str, &'static str); 1], Counter>,
    pub transactions: Counter,
    pub fetches: Counter,
    pub commit_seconds: Histogram,
    pub sync_seconds: Histogram,
    /// When the write that is under way began.
    writing_since: Mutex<Option<Instant>>,
    rounds: Mutex<BTreeMap<(Epoch, Round), RoundStory>>,
}

impl Default for Telemetry {
    fn default() -> Self {
        Self {
            rounds_entered: Counter::default(),
            kept_blocks: Counter::default(),
            steps_entered: Counter::default(),
            timeouts: Family::default(),
            transactions: Counter::default(),
            fetches: Counter::default(),
            commit_seconds: Histogram::new(exponential_buckets(0.001, 2.0, 15)),
            sync_seconds: Histogram::new(exponential_buckets(0.000_125, 2.0, 15)),
            writing_since: Mutex::default(),
            rounds: Mutex::default(),
        }
    }
}

impl Telemetry {
    /// Runs `write`, and returns its result with the time that it took.
    pub(super) fn time_write<T>(&self, write: impl FnOnce() -> T) -> (T, Duration) {
        let began = Instant::now();
        *self.writing_since.lock() = Some(began);
        let result = write();
        *self.writing_since.lock() = None;
        (result, began.elapsed())
    }

    /// For how long the present write has been under way; zero if there is none.
    pub fn writing_for(&self) -> Duration {
        self.writing_since.lock().map_or(Duration::ZERO, |began| began.elapsed())
    }

    pub(super) fn observe(&self, events: &[Event], epoch: &EpochInfo) {
        // What comes before a change of epoch belongs to the old one.
        let current = events.iter().rposition(|event| matches!(event, Event::NewEpoch(_)));
        for event in &events[current.unwrap_or(0)..] {
            match event {
                Event::Entered(round, certificate) => {
                    self.rounds_entered.inc();
                    self.tell(epoch, *round, Stage::Open);
                    if !certificate.is_success() {
                        self.tell(epoch, round.minus(1), Stage::TimedOut);
                    }
                }
                Event::Saw(header) => self.tell(epoch, header.round, Stage::Proposed),
                Event::Certified(_, header) => self.tell(epoch, header.round, Stage::Certified),
                Event::Decided(support, header) => {
                    self.kept_blocks.inc_by(matches!(support, Support::Keeps(_)).into());
                    self.tell(epoch, header.round, Stage::Certified);
                }
                Event::EnteredStep(..) => _ = self.steps_entered.inc(),
                Event::TimedOut(round, cause) => {
                    self.timeouts.get_or_create(&[("cause", label(*cause))]).inc();
                    self.tell(epoch, *round, Stage::TimedOut);
                }
                Event::Asked(_) => _ = self.fetches.inc(),
                _ => {}
            }
        }
    }

    fn tell(&self, info: &EpochInfo, round: Round, stage: Stage) {
        let epoch = info.number;
        let new = RoundStory {
            epoch,
            round,
            leader: info.committee.leader(round),
            stage,
            height: None,
            transactions: 0,
            commit_ms: None,
        };
        let mut rounds = self.rounds.lock();
        let story = rounds.entry((epoch, round)).or_insert(new);
        story.stage = story.stage.max(stage);
        if rounds.len() > ROUNDS {
            rounds.pop_first();
        }
    }

    pub(super) fn delivered(&self, block: &DeliveredBlock) {
        let header = &block.block.header;
        let count = block.count() - block.delivery.skipped.len();
        self.transactions.inc_by(count as u64);
        let mut rounds = self.rounds.lock();
        // A block that was fetched to catch up has no story, and says nothing about latency.
        let Some(story) = rounds.get_mut(&(header.epoch, header.round)) else { return };
        story.stage = Stage::Committed;
        story.height = Some(header.height.0);
        story.transactions = count;
        if count > 0 {
            let latency = Duration::from_micros(wall_clock().minus(header.time.0).0);
            story.commit_ms = Some(latency.as_secs_f64() * 1e3);
            self.commit_seconds.observe(latency.as_secs_f64());
        }
    }

    /// The latest first.
    pub fn rounds(&self) -> Vec<RoundStory> {
        self.rounds.lock().values().rev().copied().collect()
    }
}

fn label(cause: TimeoutCause) -> &'static str {
    match cause {
        TimeoutCause::Timer => "timer",
        TimeoutCause::SlowLeader => "slow_leader",
        TimeoutCause::AbsentLeader => "absent_leader",
        TimeoutCause::FutureBlock => "future_block",
        TimeoutCause::Amplified | TimeoutCause::Certificate => "peers",
    }
}
