//! How often each rule and recovery path fired. One that never does is one that went untested.

use std::collections::BTreeMap;

use suprabft_consensus::{Act, Event, Kind, Request, TimeoutCause};

pub const PATHS: [&str; 32] = [
    "R2 enter on a QC",
    "R2 enter on a TC",
    "R2 timeout on a TC",
    "R3 optimistic proposal",
    "R4 normal proposal",
    "R4 optimistic block proposed again",
    "R5 fallback proposal",
    "R6 optimistic prepare",
    "R7 normal prepare",
    "R8 fallback prepare",
    "R9 timeout by the timer",
    "R9 timeout on a weak quorum",
    "R10 direct commit",
    "R10 commit as an ancestor",
    "absent leader skipped",
    "block from the future skipped",
    "timer backed off",
    "timeout repeated",
    "idle interval ended",
    "batches fetched",
    "block fetched",
    "segment fetched",
    "batch fetched on a reminder",
    "votes recalled after a restart",
    "rejoined after a lost disk",
    "epoch changed",
    "evidence of two prepares",
    "evidence of two proposals",
    "forgery refused",
    "power cut lost writes",
    "repeat left out of a block",
    "twins ran",
];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Coverage(pub BTreeMap<&'static str, u64>);

impl Coverage {
    pub fn hit_if(&mut self, fired: bool, path: &'static str) {
        if fired {
            *self.0.entry(path).or_default() += 1;
        }
    }

    pub fn note(&mut self, event: &Event) {
        let path = match event {
            Event::Entered { by_tc: false, .. } => "R2 enter on a QC",
            Event::Entered { by_tc: true, .. } => "R2 enter on a TC",
            Event::TimedOut(_, TimeoutCause::Certificate) => "R2 timeout on a TC",
            Event::Proposed(Kind::Optimistic, _) => "R3 optimistic proposal",
            Event::Proposed(Kind::Normal, _) => "R4 normal proposal",
            Event::Reproposed => "R4 optimistic block proposed again",
            Event::Proposed(Kind::Fallback, _) => "R5 fallback proposal",
            Event::Prepared(Kind::Optimistic, _) => "R6 optimistic prepare",
            Event::Prepared(Kind::Normal, _) => "R7 normal prepare",
            Event::Prepared(Kind::Fallback, _) => "R8 fallback prepare",
            Event::TimedOut(_, TimeoutCause::Timer) => "R9 timeout by the timer",
            Event::TimedOut(_, TimeoutCause::Amplified) => "R9 timeout on a weak quorum",
            Event::Committed { direct: true, .. } => "R10 direct commit",
            Event::Committed { direct: false, .. } => "R10 commit as an ancestor",
            Event::TimedOut(_, TimeoutCause::AbsentLeader) => "absent leader skipped",
            Event::TimedOut(_, TimeoutCause::FutureBlock) => "block from the future skipped",
            Event::BackedOff => "timer backed off",
            Event::Repeated => "timeout repeated",
            Event::Rested => "idle interval ended",
            Event::Asked(Request::Batches(_)) => "batches fetched",
            Event::Asked(Request::Block(_)) => "block fetched",
            Event::Asked(Request::Segment(_)) => "segment fetched",
            Event::Reminded => "batch fetched on a reminder",
            Event::Recalled => "votes recalled after a restart",
            Event::Rejoined => "rejoined after a lost disk",
            Event::NewEpoch(_) => "epoch changed",
            Event::Evidence { act: Act::Prepare, .. } => "evidence of two prepares",
            Event::Evidence { act: Act::Proposal, .. } => "evidence of two proposals",
            Event::Saw(_) | Event::Certified(..) | Event::Conflict(_) | Event::OverQuota(_) => {
                return;
            }
        };
        self.hit_if(true, path);
    }
}
