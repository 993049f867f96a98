//! A run as lines that a person can follow.

use std::{collections::BTreeSet, fmt, time::Duration};

use suprabft_chain::{Choice, Header, Height, pactus::Support};
use suprabft_consensus::{EnteredOn, Event, Request, Rule, TimeoutCause};

use crate::action::Action;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    Action(Action),
    Event(usize, Event),
    Snapshot(usize, Height),
}

/// It keeps nothing until it is enabled.
#[derive(Default)]
pub struct Trace {
    enabled: bool,
    pub entries: Vec<(Duration, Entry)>,
}

impl Trace {
    pub fn enable(&mut self) {
        self.enabled = true;
    }

    pub fn add(&mut self, now: Duration, entry: Entry) {
        if self.enabled {
            self.entries.push((now, entry));
        }
    }

    /// Takes the entries as lines. Nodes that do the same thing at the same moment share one.
    pub fn take_lines(&mut self, wanted: impl Fn(&Entry) -> bool) -> Vec<String> {
        let entries: Vec<_> = self.entries.drain(..).filter(|(_, entry)| wanted(entry)).collect();
        let mut lines = Vec::new();
        for moment in entries.chunk_by(|a, b| a.0 == b.0) {
            let seconds = moment[0].0.as_secs_f64();
            for (text, nodes) in by_text(moment) {
                let nodes = nodes.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
                lines.push(format!("{seconds:>8.3}s  {nodes:<9} {text}"));
            }
        }
        lines
    }
}

/// Each distinct text, in order of first appearance, with the nodes that it is about.
fn by_text(entries: &[(Duration, Entry)]) -> Vec<(String, BTreeSet<usize>)> {
    let mut groups: Vec<(String, BTreeSet<usize>)> = Vec::new();
    for (_, entry) in entries {
        let text = entry.to_string();
        let node = match entry {
            Entry::Event(node, _) | Entry::Snapshot(node, _) => Some(*node),
            Entry::Action(_) => None,
        };
        match groups.iter_mut().find(|(same, _)| *same == text) {
            Some((_, nodes)) => nodes.extend(node),
            None => groups.push((text, BTreeSet::from_iter(node))),
        }
    }
    groups
}

fn block(header: &Header) -> String {
    format!("{:.4} (round {}, height {})", header.digest(), header.round, header.height)
}

fn vote(choice: Choice) -> String {
    match choice {
        Choice::Proposal(block) => format!("propose {block:.4}"),
        Choice::Precommit(block) => format!("precommit {block:.4}"),
        Choice::Back(block) => format!("back {block:.4}"),
        Choice::Keep(step, block) => format!("pre-vote Keep {block:.4} in step {step}"),
        Choice::PreVoteChange(step) => format!("pre-vote Change in step {step}"),
        Choice::MainVoteChange(step) => format!("main-vote Change in step {step}"),
        Choice::Abstain(step) => format!("main-vote Abstain in step {step}"),
    }
}

/// Empty for a vote that can have only one.
fn reason(rule: Rule) -> &'static str {
    match rule {
        Rule::BackAtOnce => ", as not all will precommit",
        Rule::BackLate => ", after the wait",
        Rule::BackOnTimer => ", on the timer",
        Rule::ChangeOnDissent => ", as a weak quorum dissents",
        Rule::Coordinate => ", as the coordinator",
        Rule::Follow => ", as the coordinator did",
        Rule::GoUnled => ", without the coordinator",
        Rule::MainVoteInPassing => ", in passing",
        _ => "",
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let event = match self {
            Self::Action(action) => return write!(f, "{action:?}"),
            Self::Snapshot(_, height) => {
                return write!(f, "join from a snapshot of height {height}");
            }
            Self::Event(_, event) => event,
        };
        match event {
            Event::Entered(round, EnteredOn::Qc) => write!(f, "enter round {round} on a QC"),
            Event::Entered(round, EnteredOn::Tc) => write!(f, "enter round {round} on a TC"),
            Event::Entered(round, EnteredOn::Commit) => {
                write!(f, "enter round {round} on a commit")
            }
            Event::Entered(round, EnteredOn::Change) => {
                write!(f, "enter round {round} on a CHANGE")
            }
            Event::EnteredStep(_, step) => write!(f, "enter step {step}"),
            Event::Signed(rule, ballot) => write!(f, "{}{}", vote(ballot.choice), reason(*rule)),
            Event::Decided(Support::Keeps(step), header) => {
                write!(f, "prove {:.4} by the Keeps of step {step}", header.digest())
            }
            Event::Decided(_, header) => {
                write!(f, "prove {:.4} by all precommits", header.digest())
            }
            Event::Proposed(kind, header) => write!(f, "propose {kind} {}", block(header)),
            Event::Reproposed => write!(f, "repeat the optimistic block"),
            Event::Saw(header) => write!(f, "see {}", block(header)),
            Event::Prepared(kind, header) => write!(f, "prepare {kind} {:.4}", header.digest()),
            Event::Certified(kind, header) => write!(f, "certify {kind} {:.4}", header.digest()),
            Event::TimedOut(round, cause) => {
                let why = match cause {
                    TimeoutCause::Timer => "the timer fired",
                    TimeoutCause::SlowLeader => "its leader has been slow",
                    TimeoutCause::AbsentLeader => "its leader is absent",
                    TimeoutCause::FutureBlock => "its block is from the future",
                    TimeoutCause::Amplified => "a weak quorum did",
                    TimeoutCause::Certificate => "it has a TC",
                };
                write!(f, "time out round {round}, as {why}")
            }
            Event::Committed { header, .. } => write!(f, "COMMIT {}", block(header)),
            Event::NewEpoch(epoch) => write!(f, "begin epoch {epoch}"),
            Event::Evidence { act, round, .. } => {
                write!(f, "hold evidence of a double {act} in round {round}")
            }
            Event::Conflict(height) => write!(f, "see a conflicting proof at height {height}"),
            Event::Repeated => write!(f, "repeat the votes"),
            Event::BackedOff => write!(f, "back off the timer"),
            Event::Rested => write!(f, "end the idle interval"),
            Event::Asked(Request::Batches(digests)) => {
                write!(f, "ask for batches: {}", digests.len())
            }
            Event::Asked(Request::Block(digest)) => write!(f, "ask for block {digest:.4}"),
            Event::Asked(Request::Segment(from)) => {
                write!(f, "ask for the chain from height {from}")
            }
            Event::Reminded => write!(f, "ask for batches on a reminder"),
            Event::Inquired => write!(f, "ask who holds a suspected author's batches"),
            Event::OverQuota(_) => write!(f, "refuse a batch past its author's quota"),
            Event::Recalled => write!(f, "send again the votes from before the restart"),
            Event::ForgotVote(round) => {
                write!(f, "see a forgotten vote of its own from round {round}")
            }
            Event::Rejoined => write!(f, "rejoin"),
            Event::AskedForQcs => write!(f, "ask for QCs"),
        }
    }
}
