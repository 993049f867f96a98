//! How often each rule and recovery path fired. One that never does is one that went untested.

use std::collections::BTreeMap;

use suprabft_chain::{Act, Kind, Protocol, Step, pactus::Support};
use suprabft_consensus::{EnteredOn, Event, Request, Rule, TimeoutCause};

use crate::ledger::Due;

/// Declares each path once, with the engine that has it and the name under which it is reported.
macro_rules! paths {
    ($($engine:expr => { $($path:ident => $name:literal,)* })*) => {
        #[derive(Clone, Copy)]
        pub enum Path {
            $($($path,)*)*
        }

        const PATHS: &[(Option<Protocol>, &str)] = &[$($(($engine, $name),)*)*];
    };
}

const EITHER: Option<Protocol> = None;

paths! {
    Some(Protocol::Moonshot) => {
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
        TimeoutRepeated => "timeout repeated",
        TwoPrepares => "evidence of two prepares",
    }
    Some(Protocol::Pactus) => {
        Propose => "P1 proposal",
        Precommit => "P2 precommit",
        BackAtOnce => "P3 Back without a wait",
        BackLate => "P3 Back after the wait",
        BackOnTimer => "P3 Back on the timer",
        Keep => "P4.1 Keep",
        ChangeOnTimer => "P4.2 Change without a precommit",
        ChangeOnDissent => "P4.2 Change on dissent",
        MainVoteChange => "P5.1 main-vote Change",
        Abstain => "P5.2 Abstain",
        SecondStep => "P6 enter step 1",
        LaterStep => "P6 enter a later step",
        Coordinate => "P6 pre-vote as the coordinator",
        Follow => "P6 copy the coordinator",
        GoUnled => "P6 pre-vote without the coordinator",
        MainVoteInPassing => "P6 main-vote in passing",
        Unanimous => "P7 commit on all precommits",
        KeptAtFirst => "P7 commit on Keeps of step 0",
        KeptLater => "P7 commit on Keeps of a later step",
        ProvedAsAncestor => "P7 commit as an ancestor",
        ProposerChanged => "P8 change of proposer",
        TimerFired => "P10 round timer fired",
        TimerAmplified => "P10 timer fired by a weak quorum",
        VotesRepeated => "P10 votes repeated",
        TwoPrecommits => "P11 evidence of two precommits",
        TwoBacks => "P11 evidence of two Backs",
        TwoPreVotes => "P11 evidence of two pre-votes",
        TwoMainVotes => "P11 evidence of two main-votes",
    }
    EITHER => {
        AbsentLeader => "absent leader skipped",
        SlowLeader => "slow leader cut short",
        FutureBlock => "block from the future skipped",
        BackOff => "timer backed off",
        Rested => "idle interval ended",
        BatchesFetched => "batches fetched",
        BlockFetched => "block fetched",
        SegmentFetched => "segment fetched",
        Reminded => "batch fetched on a reminder",
        Inquired => "holders of a batch sought",
        Recalled => "votes recalled after a restart",
        Rejoined => "rejoined after a lost disk",
        NewEpoch => "epoch changed",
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
        SpeculationConfirmed => "speculation confirmed",
        SpeculationDiscarded => "speculation discarded on a fork",
        ResultCertified => "result certified",
        ResultSignedOnRequest => "result signed on request",
        ResultCertificateSent => "result certificate passed on",
        FalseResultSigned => "liar signed results",
        Diverged => "non-deterministic replica found out",
    }
}

impl Path {
    /// Of those that a run of `protocol` can take.
    pub fn names(protocol: Protocol) -> impl Iterator<Item = &'static str> {
        let is_possible =
            move |(engine, _): &&(Option<Protocol>, &str)| engine.is_none_or(|it| it == protocol);
        PATHS.iter().filter(is_possible).map(|(_, name)| *name)
    }
}

/// By the name of the path.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Coverage(pub BTreeMap<&'static str, u64>);

impl Coverage {
    pub(crate) fn hit(&mut self, path: Path) {
        *self.0.entry(PATHS[path as usize].1).or_default() += 1;
    }

    pub(crate) fn note_delivery(&mut self, block: &Due) {
        if block.redelivers {
            self.hit(Path::ForgottenDelivered);
        }
        if block.has_expired_batch {
            self.hit(Path::BatchExpired);
        }
    }

    pub fn note(&mut self, protocol: Protocol, event: &Event) {
        let of_engine = match protocol {
            Protocol::Moonshot => moonshot_path(event),
            Protocol::Pactus => pactus_path(event),
        };
        if let Some(path) = of_engine.or_else(|| shared_path(event)) {
            self.hit(path);
        }
    }
}

fn moonshot_path(event: &Event) -> Option<Path> {
    Some(match event {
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
        Event::Committed { direct: true, .. } => Path::DirectCommit,
        Event::Committed { direct: false, .. } => Path::AncestorCommit,
        Event::AskedForQcs => Path::AskedForQcs,
        Event::Repeated => Path::TimeoutRepeated,
        Event::Evidence { act: Act::Prepare, .. } => Path::TwoPrepares,
        _ => return None,
    })
}

fn pactus_path(event: &Event) -> Option<Path> {
    Some(match event {
        Event::Signed(rule, _) => match rule {
            Rule::Propose => Path::Propose,
            Rule::Precommit => Path::Precommit,
            Rule::BackAtOnce => Path::BackAtOnce,
            Rule::BackLate => Path::BackLate,
            Rule::BackOnTimer => Path::BackOnTimer,
            Rule::Keep => Path::Keep,
            Rule::ChangeOnTimer => Path::ChangeOnTimer,
            Rule::ChangeOnDissent => Path::ChangeOnDissent,
            Rule::MainVoteChange => Path::MainVoteChange,
            Rule::Abstain => Path::Abstain,
            Rule::Coordinate => Path::Coordinate,
            Rule::Follow => Path::Follow,
            Rule::GoUnled => Path::GoUnled,
            Rule::MainVoteInPassing => Path::MainVoteInPassing,
        },
        Event::EnteredStep(_, Step(1)) => Path::SecondStep,
        Event::EnteredStep(..) => Path::LaterStep,
        Event::Decided(Support::Unanimous, _) => Path::Unanimous,
        Event::Decided(Support::Keeps(Step::FIRST), _) => Path::KeptAtFirst,
        Event::Decided(..) => Path::KeptLater,
        Event::Committed { direct: false, .. } => Path::ProvedAsAncestor,
        Event::Entered(_, EnteredOn::Change) => Path::ProposerChanged,
        Event::TimedOut(_, TimeoutCause::Timer) => Path::TimerFired,
        Event::TimedOut(_, TimeoutCause::Amplified) => Path::TimerAmplified,
        Event::Repeated => Path::VotesRepeated,
        Event::Evidence { act: Act::Precommit, .. } => Path::TwoPrecommits,
        Event::Evidence { act: Act::Back, .. } => Path::TwoBacks,
        Event::Evidence { act: Act::PreVote, .. } => Path::TwoPreVotes,
        Event::Evidence { act: Act::MainVote, .. } => Path::TwoMainVotes,
        _ => return None,
    })
}

fn shared_path(event: &Event) -> Option<Path> {
    Some(match event {
        Event::TimedOut(_, TimeoutCause::AbsentLeader) => Path::AbsentLeader,
        Event::TimedOut(_, TimeoutCause::SlowLeader) => Path::SlowLeader,
        Event::TimedOut(_, TimeoutCause::FutureBlock) => Path::FutureBlock,
        Event::BackedOff => Path::BackOff,
        Event::Rested => Path::Rested,
        Event::Asked(Request::Batches(_)) => Path::BatchesFetched,
        Event::Asked(Request::Block(_)) => Path::BlockFetched,
        Event::Asked(Request::Segment(_)) => Path::SegmentFetched,
        Event::Reminded => Path::Reminded,
        Event::Inquired => Path::Inquired,
        Event::Recalled => Path::Recalled,
        Event::Rejoined => Path::Rejoined,
        Event::NewEpoch(_) => Path::NewEpoch,
        Event::Evidence { act: Act::Proposal, .. } => Path::TwoProposals,
        _ => return None,
    })
}
