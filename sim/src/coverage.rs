//! How often each rule and recovery path fired. One that never does is one that went untested.

use std::collections::BTreeMap;

use suprabft_chain::{Act, Kind};
use suprabft_consensus::{EnteredOn, Event, Request, TimeoutCause};

use crate::ledger::Due;

/// Declares each path once, with the name under which it is reported.
macro_rules! paths {
    ($($path:ident => $name:literal,)*) => {
        #[derive(Clone, Copy)]
        pub enum Path {
            $($path,)*
        }

        impl Path {
            pub const NAMES: &[&str] = &[$($name,)*];
        }
    };
}

paths! {
    EnterOnQc => "R2 enter on a QC",
    EnterOnTc => "R2 enter on a TC",
    AskedForQcs => "R2 QCs asked for",
    TimeoutOnTc => "R2 timeout on a TC",
    OptimisticProposal => "R3 optimistic proposal",
    NormalProposal => "R4 normal proposal",
    Reproposal => "R4 optimistic block proposed again",
    FallbackProposal => "R5 fallback proposal",
    OptimisticPrepare => "R6 optimistic prepare",
    NormalPrepare => "R7 normal prepare",
    FallbackPrepare => "R8 fallback prepare",
    TimeoutByTimer => "R9 timeout by the timer",
    TimeoutAmplified => "R9 timeout on a weak quorum",
    DirectCommit => "R10 direct commit",
    AncestorCommit => "R10 commit as an ancestor",
    AbsentLeader => "absent leader skipped",
    SlowLeader => "slow leader cut short",
    FutureBlock => "block from the future skipped",
    BackOff => "timer backed off",
    TimeoutRepeated => "timeout repeated",
    Rested => "idle interval ended",
    BatchesFetched => "batches fetched",
    BlockFetched => "block fetched",
    SegmentFetched => "segment fetched",
    Reminded => "batch fetched on a reminder",
    Inquired => "holders of a batch sought",
    Recalled => "votes recalled after a restart",
    Rejoined => "rejoined after a lost disk",
    NewEpoch => "epoch changed",
    TwoPrepares => "evidence of two prepares",
    TwoProposals => "evidence of two proposals",
    ForgeryRefused => "forgery refused",
    WritesLost => "power cut lost writes",
    RepeatLeftOut => "repeat left out of a block",
    Twins => "twins ran",
    ClocksJumped => "all clocks jumped and came back",
    Recovered => "recovered",
    RecoveredAgain => "recovered again",
    CertifiedKept => "recovery kept a certified block",
    GivenUp => "recovery gave up a committed block",
    KeptFetched => "kept blocks fetched after a recovery",
    FalseDraftRefused => "forged recovery refused",
    RelistedSpared => "batch listed again spared from pruning",
    SnapshotInstalled => "joined from a snapshot",
    FalseSnapshotOffered => "false snapshot offered",
    ForgottenDelivered => "forgotten id delivered again",
    BatchExpired => "batch expired",
    LateRetryRefused => "late retry refused",
}

/// By the name of the path.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Coverage(pub BTreeMap<&'static str, u64>);

impl Coverage {
    pub(crate) fn hit(&mut self, path: Path) {
        *self.0.entry(Path::NAMES[path as usize]).or_default() += 1;
    }

    pub(crate) fn note_delivery(&mut self, block: &Due) {
        if block.redelivers {
            self.hit(Path::ForgottenDelivered);
        }
        if block.has_expired_batch {
            self.hit(Path::BatchExpired);
        }
    }

    pub fn note(&mut self, event: &Event) {
        self.hit(match event {
            Event::Entered(_, EnteredOn::Qc) => Path::EnterOnQc,
            Event::Entered(_, EnteredOn::Tc) => Path::EnterOnTc,
            Event::Proposed(Kind::Optimistic, _) => Path::OptimisticProposal,
            Event::Proposed(Kind::Normal, _) => Path::NormalProposal,
            Event::Proposed(Kind::Fallback, _) => Path::FallbackProposal,
            Event::Reproposed => Path::Reproposal,
            Event::Prepared(Kind::Optimistic, _) => Path::OptimisticPrepare,
            Event::Prepared(Kind::Normal, _) => Path::NormalPrepare,
            Event::Prepared(Kind::Fallback, _) => Path::FallbackPrepare,
            Event::TimedOut(_, TimeoutCause::Certificate) => Path::TimeoutOnTc,
            Event::TimedOut(_, TimeoutCause::Timer) => Path::TimeoutByTimer,
            Event::TimedOut(_, TimeoutCause::Amplified) => Path::TimeoutAmplified,
            Event::TimedOut(_, TimeoutCause::AbsentLeader) => Path::AbsentLeader,
            Event::TimedOut(_, TimeoutCause::SlowLeader) => Path::SlowLeader,
            Event::TimedOut(_, TimeoutCause::FutureBlock) => Path::FutureBlock,
            Event::Committed { direct: true, .. } => Path::DirectCommit,
            Event::Committed { direct: false, .. } => Path::AncestorCommit,
            Event::AskedForQcs => Path::AskedForQcs,
            Event::BackedOff => Path::BackOff,
            Event::Repeated => Path::TimeoutRepeated,
            Event::Rested => Path::Rested,
            Event::Asked(Request::Batches(_)) => Path::BatchesFetched,
            Event::Asked(Request::Block(_)) => Path::BlockFetched,
            Event::Asked(Request::Segment(_)) => Path::SegmentFetched,
            Event::Reminded => Path::Reminded,
            Event::Inquired => Path::Inquired,
            Event::Recalled => Path::Recalled,
            Event::Rejoined => Path::Rejoined,
            Event::NewEpoch(_) => Path::NewEpoch,
            Event::Evidence { act: Act::Prepare, .. } => Path::TwoPrepares,
            Event::Evidence { act: Act::Proposal, .. } => Path::TwoProposals,
            Event::Saw(_) | Event::Certified(..) | Event::Conflict(_) | Event::OverQuota(_) => {
                return;
            }
        });
    }
}
