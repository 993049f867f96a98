//! Judging Moonshot's votes: no rivals in a round, and nothing certified against a commit.

use std::collections::{BTreeMap, BTreeSet};

use suprabft_chain::{Act, BlockDigest, Epoch, Header, HeaderFields, Kind, Round, ValidatorIndex};
use suprabft_consensus::{
    Event, Message, VotingState,
    moonshot::{self, Prepare, Proposal, Signed},
};

use crate::{
    checker::{InvariantChecker, Membership, Verdict, VotingProgress, is_stored, require},
    disk::Contents,
};

type When = (Epoch, Round);

#[derive(Default)]
pub struct MoonshotChecker {
    /// What each honest node signed in a round.
    signed: BTreeMap<(When, usize, Act), Vec<(Kind, BlockDigest)>>,
    support: BTreeMap<(BlockDigest, Kind), BTreeSet<ValidatorIndex>>,
    headers: BTreeMap<BlockDigest, Header>,
    certified: BTreeMap<When, Header>,
    decided: BTreeMap<When, Header>,
}

impl InvariantChecker for MoonshotChecker {
    fn sent(
        &mut self,
        node: usize,
        message: &Message,
        disk: &Contents,
        membership: &Membership,
    ) -> Verdict {
        let (Some(message), VotingState::Moonshot(state)) = (message.as_moonshot(), &disk.voting)
        else {
            return Ok(());
        };
        let VotingProgress { epoch, round, lock_round, timeout_round } =
            VotingProgress::of(&disk.voting);
        let remembers = |signed: &Signed, header: &Header| {
            let mut recorded = signed.optimistic.iter().chain(signed.main.iter().map(|(_, h)| h));
            (epoch, round) > (header.epoch, header.round)
                || recorded.any(|h| h == header || h.round > header.round)
        };
        let is_synced = match message {
            moonshot::Message::Prepare(Prepare { kind, header, signer, .. }) => {
                self.signs(node, Act::Prepare, *kind, header)?;
                self.prepared(*signer, *kind, header, membership)?;
                remembers(&state.prepared, header) && is_stored(header, disk)
            }
            moonshot::Message::Proposal(Proposal { block, justification, .. }) => {
                self.signs(node, Act::Proposal, justification.kind(), &block.header)?;
                remembers(&state.proposed, &block.header)
            }
            moonshot::Message::Timeout(timeout) => {
                epoch > timeout.lock.epoch
                    || (timeout_round >= timeout.round && lock_round >= timeout.lock.round())
            }
            _ => true,
        };
        require(is_synced, || format!("node {node} sent, before it was synced, {message:?}"))
    }

    fn reported(&self, node: usize, event: &Event, membership: &Membership) -> Verdict {
        let Event::Certified(kind, header) = event else { return Ok(()) };
        require(self.has_quorum(*kind, header, membership), || {
            format!("node {node} took {header:?} as certified without a quorum of {kind} prepares")
        })
    }

    fn is_certified(&self, header: &Header) -> bool {
        self.certified.get(&(header.epoch, header.round)) == Some(header)
    }

    fn has_committed(&self, header: &Header) -> bool {
        let above = self.decided.range((header.epoch, header.round)..).next();
        above.is_some_and(|(_, decided)| self.extends(decided, header))
    }
}

impl MoonshotChecker {
    fn signs(&mut self, node: usize, act: Act, kind: Kind, header: &Header) -> Verdict {
        let earlier = self.signed.entry(((header.epoch, header.round), node, act)).or_default();
        let clashes =
            earlier.iter().any(|(other, block)| match (act, kind.min(*other), kind.max(*other)) {
                (_, Kind::Normal, Kind::Fallback) => true,
                (_, Kind::Optimistic, Kind::Fallback)
                | (Act::Proposal, Kind::Optimistic, Kind::Normal) => false,
                _ => *block != header.digest(),
            });
        if !earlier.contains(&(kind, header.digest())) {
            earlier.push((kind, header.digest()));
        }
        require(!clashes, || {
            format!("honest node {node} signed a conflicting {kind} {act} for {header:?}")
        })
    }

    fn has_quorum(&self, kind: Kind, header: &Header, membership: &Membership) -> bool {
        membership
            .share(header.epoch, self.support.get(&(header.digest(), kind)))
            .is_over_two_thirds()
    }

    fn prepared(
        &mut self,
        index: ValidatorIndex,
        kind: Kind,
        header: &Header,
        membership: &Membership,
    ) -> Verdict {
        self.headers.insert(header.digest(), header.clone());
        let is_new = self.support.entry((header.digest(), kind)).or_default().insert(index);
        if !is_new || !self.has_quorum(kind, header, membership) {
            return Ok(());
        }
        let HeaderFields { epoch, round, .. } = **header;
        let first = self.certified.entry((epoch, round)).or_insert(header.clone());
        require(first == header, || {
            format!("two blocks are certified in one round: {first:?} and {header:?}")
        })?;
        let below = self.decided.range((epoch, Round(0))..(epoch, round)).next_back();
        if let Some((_, decided)) = below {
            self.require_extends(header, decided)?;
        }
        self.decide(epoch, round.minus(1))?;
        self.decide(epoch, round)
    }

    /// Only a block with a certified child in the next round binds all later rounds. One that commits
    /// as its ancestor may have had certified rivals in between.
    fn decide(&mut self, epoch: Epoch, round: Round) -> Verdict {
        let Some(block) = self.certified.get(&(epoch, round)) else { return Ok(()) };
        let child = self.certified.get(&(epoch, round.next()));
        if child.is_none_or(|child| child.parent != block.digest()) {
            return Ok(());
        }
        for (_, later) in self.certified.range((epoch, round.next())..(epoch.next(), Round(0))) {
            self.require_extends(later, block)?;
        }
        self.decided.insert((epoch, round), block.clone());
        Ok(())
    }

    fn extends(&self, block: &Header, ancestor: &Header) -> bool {
        std::iter::successors(Some(block), |header| self.headers.get(&header.parent))
            .take_while(|header| header.height >= ancestor.height)
            .any(|header| header == ancestor)
    }

    fn require_extends(&self, certified: &Header, decided: &Header) -> Verdict {
        require(self.extends(certified, decided), || {
            format!("{certified:?} is certified but does not extend the committed {decided:?}")
        })
    }
}
