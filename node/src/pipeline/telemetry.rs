//! Turns the protocol's events into counts, and into the story of the latest rounds.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde::Serialize;
use suprabft_chain::{Epoch, EpochInfo, Round, Seat};
use suprabft_consensus::{EnteredOn, Event, TimeoutCause};
use suprabft_storage::DeliveredBlock;

use crate::{observe::metrics::Metrics, shared::wall_clock};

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
    pub leader: Seat,
    pub stage: Stage,
    pub height: Option<u64>,
    pub transactions: usize,
    /// From the proposal to the delivery here, by two clocks.
    pub commit_ms: Option<f64>,
}

#[derive(Default)]
pub struct Telemetry {
    pub metrics: Metrics,
    rounds: Mutex<BTreeMap<(Epoch, Round), RoundStory>>,
}

impl Telemetry {
    pub fn observe(&self, events: &[Event], epoch: &EpochInfo) {
        // What comes before a change of epoch belongs to the old one.
        let current = events.iter().rposition(|event| matches!(event, Event::NewEpoch(_)));
        for event in &events[current.unwrap_or(0)..] {
            match event {
                Event::Entered(round, certificate) => {
                    self.metrics.rounds.inc();
                    self.tell(epoch, *round, Stage::Open);
                    if *certificate == EnteredOn::Tc {
                        self.tell(epoch, round.minus(1), Stage::TimedOut);
                    }
                }
                Event::Saw(header) => self.tell(epoch, header.round, Stage::Proposed),
                Event::Certified(_, header) => self.tell(epoch, header.round, Stage::Certified),
                Event::TimedOut(round, cause) => {
                    self.metrics.timeouts.get_or_create(&[("cause", label(*cause))]).inc();
                    self.tell(epoch, *round, Stage::TimedOut);
                }
                Event::Asked(_) => _ = self.metrics.fetches.inc(),
                _ => {}
            }
        }
    }

    fn tell(&self, info: &EpochInfo, round: Round, stage: Stage) {
        let (epoch, leader) = (info.number, info.committee.leader(round));
        let new = RoundStory {
            epoch,
            round,
            leader,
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

    pub fn delivered(&self, block: &DeliveredBlock) {
        let (header, count) = (&block.block.header, block.count() - block.delivery.skipped.len());
        let seconds = (count > 0).then(|| wall_clock().minus(header.time.0).0 as f64 / 1e6);
        self.metrics.transactions.inc_by(count as u64);
        // A block that was fetched to catch up has no story, and says nothing about latency.
        if let Some(story) = self.rounds.lock().get_mut(&(header.epoch, header.round)) {
            (story.stage, story.height, story.transactions) =
                (Stage::Committed, Some(header.height.0), count);
            story.commit_ms = seconds.map(|seconds| seconds * 1e3);
            seconds.inspect(|seconds| self.metrics.commit_seconds.observe(*seconds));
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
        TimeoutCause::AbsentLeader => "absent_leader",
        TimeoutCause::FutureBlock => "future_block",
        TimeoutCause::Amplified | TimeoutCause::Certificate => "peers",
    }
}
