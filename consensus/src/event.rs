//! What a replica reports about its own steps. Logs, metrics and the simulator's traces read these;
//! the protocol does not.

use suprabft_chain::{Act, Ballot, Epoch, Header, Height, Kind, Round, Step, pactus::Support};
use suprabft_crypto::PublicKey;

use crate::request::Request;

/// The certificate on which a round is entered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EnteredOn {
    Qc,
    Tc,
    /// Pactus's commit proof and change certificate.
    Commit,
    Change,
}

impl EnteredOn {
    /// Whether the round before has had its block accepted.
    pub fn is_success(self) -> bool {
        matches!(self, Self::Qc | Self::Commit)
    }
}

/// Why Pactus signs something.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    Propose,
    Precommit,
    /// P3: some validator is absent, or has answered otherwise.
    BackAtOnce,
    /// P3: the wait for the last precommits is over.
    BackLate,
    BackOnTimer,
    Keep,
    ChangeOnTimer,
    ChangeOnDissent,
    MainVoteChange,
    Abstain,
    /// P6: a pre-vote as the coordinator, as a copy of the coordinator's, or without that.
    Coordinate,
    Follow,
    GoUnled,
    /// P6: a Change main-vote in the step that is being left.
    MainVoteInPassing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeoutCause {
    Timer,
    /// The short timer of a leader that is being treated as slow.
    SlowLeader,
    AbsentLeader,
    /// The leader's block is dated too far ahead to be prepared before the timer fires.
    FutureBlock,
    /// A weak quorum timed out.
    Amplified,
    /// A TC arrived first.
    Certificate,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Entered(Round, EnteredOn),
    /// A leader's proposal arrived.
    Saw(Header),
    /// Moonshot's steps.
    Proposed(Kind, Header),
    /// R4 proposed the optimistic block again.
    Reproposed,
    Prepared(Kind, Header),
    Certified(Kind, Header),
    /// Pactus's steps.
    Signed(Rule, Ballot),
    EnteredStep(Round, Step),
    /// The block has a commit proof. It joins the chain once it is here in full.
    Decided(Support, Header),
    TimedOut(Round, TimeoutCause),
    Committed {
        header: Header,
        direct: bool,
    },
    NewEpoch(Epoch),
    Evidence {
        offender: PublicKey,
        act: Act,
        round: Round,
    },
    /// A proved block does not extend the chain: a third or more of the weight is faulty.
    Conflict(Height),
    /// A round had votes and no certificate for so long that QCs were asked for.
    AskedForQcs,
    /// The votes of a round that is stuck were sent again.
    Repeated,
    BackedOff,
    /// The idle interval ended with nothing to order.
    Rested,
    Asked(Request),
    /// Batches were asked for on their author's reminder.
    Reminded,
    /// Peers were asked whether they hold the batches of an author that is being treated as slow.
    Inquired,
    /// A batch was dropped, since this author has too many waiting.
    OverQuota(PublicKey),
    /// Votes from before a restart were sent again.
    Recalled,
    /// A peer has shown a signature of this key, from this round, that the voting state lacks. The
    /// replica rejoins.
    ForgotVote(Round),
    Rejoined,
}
