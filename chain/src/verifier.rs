//! Every check that needs only the epoch: signatures, quorums, digests and sizes.
//!
//! This is the costly part of handling a message, so drivers run it off the loop that votes.

use std::{collections::BTreeSet, sync::Arc};

use suprabft_crypto::{PublicKey, Scheme, Signature};

use crate::{invalid::ensure, *};

/// Votes and proposals are kept for this many rounds either side of the current one.
pub const WINDOW: u64 = 16;

/// A message that passed a [`Verifier`]. The rules take nothing else from a peer.
#[derive(Clone, Debug)]
pub struct Verified {
    pub epoch: Epoch,
    pub message: Message<HashedBatch>,
}

/// The latest blocks that a replica needs no more votes for; see [`Verifier::can_skip`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frontier {
    pub round: Round,
    pub locked: BlockDigest,
    pub committed: BlockDigest,
}

#[derive(Clone)]
pub struct Verifier {
    epoch: Arc<EpochInfo>,
    scheme: Arc<dyn Scheme>,
    pub frontier: Option<Frontier>,
}

impl Verifier {
    pub fn new(epoch: EpochInfo, scheme: Arc<dyn Scheme>) -> Self {
        Self { epoch: Arc::new(epoch), scheme, frontier: None }
    }

    pub fn for_epoch(&self, epoch: EpochInfo) -> Self {
        Self::new(epoch, self.scheme.clone())
    }

    pub fn epoch(&self) -> &Arc<EpochInfo> {
        &self.epoch
    }

    /// Whether `message` could teach the replica nothing, and so need not be checked at all.
    /// A late vote for a rival block is never skipped, since it may be evidence.
    pub fn can_skip(&self, message: &Message) -> bool {
        let Some(Frontier { round, locked, committed }) = self.frontier else { return false };
        let header = match message {
            Message::Prepare(prepare) => &prepare.header,
            Message::Qc(qc) => &qc.header,
            _ => return false,
        };
        [locked, committed].contains(&header.digest()) || header.round.plus(WINDOW) < round
    }

    pub fn verify(&self, message: Message) -> Result<Verified, Invalid> {
        let message = match message {
            Message::Proposal(p) => self.proposal(&p).map(|()| Message::Proposal(p)),
            Message::Prepare(p) => self.prepare(&p).map(|()| Message::Prepare(p)),
            Message::Timeout(t) => self.timeout(&t).map(|()| Message::Timeout(t)),
            Message::Qc(qc) => self.qc(&qc).map(|()| Message::Qc(qc)),
            Message::Tc(tc) => self.tc(&tc).map(|()| Message::Tc(tc)),
            Message::Status(status) => Ok(Message::Status(status)),
            Message::Change(c) => self.change(&c).map(|()| Message::Change(c)),
            Message::Batch(batch) => self.batch(batch).map(Message::Batch),
            Message::Reminder(list) | Message::Request(Request::Batches(list))
                if list.len() > MAX_DIGESTS =>
            {
                Err(Invalid::Contents)
            }
            Message::Reminder(digests) => Ok(Message::Reminder(digests)),
            Message::Request(request) => Ok(Message::Request(request)),
            Message::Block(block) => self.block(&block).map(|()| Message::Block(block)),
            Message::Segment(s) => self.segment(&s).map(|()| Message::Segment(s)),
        }?;
        Ok(Verified { epoch: self.epoch.number, message })
    }

    fn key(&self, seat: Seat) -> Result<&PublicKey, Invalid> {
        self.epoch.committee.get(seat).map(|validator| &validator.key).ok_or(Invalid::Signer)
    }

    fn signed(&self, key: &PublicKey, bytes: &[u8], signature: &Signature) -> Result<(), Invalid> {
        ensure(self.scheme.verify(key, bytes, signature), Invalid::Signature)
    }

    fn stated(&self, by: Seat, statement: Statement, signature: &Signature) -> Result<(), Invalid> {
        self.signed(self.key(by)?, &self.epoch.signed_bytes(statement), signature)
    }

    fn quorum(&self, seats: impl Iterator<Item = Seat> + Clone) -> Result<(), Invalid> {
        ensure(seats.clone().is_sorted_by(|a, b| a < b), Invalid::Signer)?;
        let (found, needed) = (self.epoch.committee.weigh(seats), self.epoch.committee.quorum());
        ensure(found >= needed, Invalid::Weight { found, needed })
    }

    fn stated_by_quorum(&self, what: Statement, by: &[(Seat, Signature)]) -> Result<(), Invalid> {
        self.quorum(by.iter().map(|(seat, _)| *seat))?;
        let bytes = self.epoch.signed_bytes(what);
        by.iter().try_for_each(|(seat, signature)| self.signed(self.key(*seat)?, &bytes, signature))
    }

    fn header(&self, header: &Header) -> Result<(), Invalid> {
        ensure(header.epoch == self.epoch.number, Invalid::Epoch)?;
        let led =
            header.round > Round(0) && header.proposer == self.epoch.committee.leader(header.round);
        ensure(header.version == FORMAT_VERSION && led, Invalid::Header)
    }

    pub fn block(&self, block: &Block) -> Result<(), Invalid> {
        let Block { header, batches, change } = block;
        self.header(header)?;
        ensure(batches.len() <= MAX_BLOCK_BATCHES, Invalid::Contents)?;
        ensure(BTreeSet::from_iter(batches).len() == batches.len(), Invalid::Contents)?;
        ensure(header.payload == PayloadDigest::of(batches), Invalid::Contents)?;
        match (header.mark, change) {
            (Mark::Open, None) => Ok(()),
            (Mark::AfterLast, None) if batches.is_empty() => Ok(()),
            (Mark::Last(digest), Some(c)) if digest == c.change.digest() => self.change(c),
            _ => Err(Invalid::Mark),
        }
    }

    fn proposal(&self, proposal: &Proposal) -> Result<(), Invalid> {
        let Proposal { block, justification, signature } = proposal;
        self.header(&block.header)?;
        let statement = Statement::Proposal(justification.kind(), block.digest());
        self.stated(block.header.proposer, statement, signature)?;
        self.block(block)?;
        match justification {
            Justification::Optimistic => Ok(()),
            Justification::Normal(qc) => self.qc(qc),
            Justification::Fallback(tc) => self.tc(tc),
        }
    }

    fn prepare(&self, prepare: &Prepare) -> Result<(), Invalid> {
        let Prepare { kind, header, signer, signature } = prepare;
        self.header(header)?;
        self.stated(*signer, Statement::Prepare(*kind, header.digest()), signature)
    }

    pub fn qc(&self, qc: &Qc) -> Result<(), Invalid> {
        ensure(qc.epoch == self.epoch.number, Invalid::Epoch)?;
        if qc.header == self.epoch.root {
            return ensure(qc.signatures.is_empty(), Invalid::Signer);
        }
        self.header(&qc.header)?;
        self.stated_by_quorum(Statement::Prepare(qc.kind, qc.block()), &qc.signatures)
    }

    fn timeout(&self, timeout: &Timeout) -> Result<(), Invalid> {
        let Timeout { round, lock, signer, signature } = timeout;
        self.qc(lock)?;
        ensure(lock.round() < *round, Invalid::Lock)?;
        self.stated(*signer, Statement::Timeout { round: *round, lock: lock.round() }, signature)
    }

    fn tc(&self, tc: &Tc) -> Result<(), Invalid> {
        self.qc(&tc.qc)?;
        ensure(tc.qc.round() >= tc.highest_lock_round(), Invalid::Lock)?;
        self.quorum(tc.votes.iter().map(|vote| vote.signer))?;
        tc.votes.iter().try_for_each(|vote| {
            let statement = Statement::Timeout { round: tc.round, lock: vote.lock_round };
            self.stated(vote.signer, statement, &vote.signature)
        })
    }

    pub fn change(&self, signed: &SignedChange) -> Result<(), Invalid> {
        let SignedChange { change, signatures } = signed;
        let next = self.epoch.number.next();
        ensure(change.epoch == next, Invalid::Stale { found: change.epoch, next })?;
        self.stated_by_quorum(Statement::Change(change.digest()), signatures)?;
        change.parameters.check()?;
        Ok(change.committee.check_keys(&*self.scheme)?)
    }

    pub fn batch(&self, batch: Batch) -> Result<HashedBatch, Invalid> {
        let header = &batch.header;
        let bytes = Statement::Batch(header.digest()).bytes(self.epoch.genesis, header.epoch);
        self.signed(&header.author, &bytes, &batch.signature)?;
        HashedBatch::check(batch).ok_or(Invalid::Contents)
    }

    fn segment(&self, segment: &[Committed]) -> Result<(), Invalid> {
        ensure(segment.len() <= MAX_SEGMENT_BLOCKS, Invalid::Contents)?;
        let linked = segment.is_sorted_by(|a, b| b.block.header.is_child_of(&a.block.header));
        let proved = segment.last().is_some_and(|last| last.proof.is_some());
        ensure(linked && proved, Invalid::BrokenRun)?;
        segment.iter().try_for_each(|committed| self.committed(committed))
    }

    pub fn committed(&self, Committed { block, proof }: &Committed) -> Result<(), Invalid> {
        if let Some(proof) = proof {
            ensure(proof.header == block.header, Invalid::BrokenRun)?;
            proof.verify(self)?;
        }
        self.block(block)
    }

    /// Whether `evidence` of this epoch convicts its offender.
    pub fn convicts(&self, evidence: &Evidence) -> bool {
        let Evidence { offender, act, first, second } = evidence;
        let genuine = |exhibit: &Exhibit| {
            let bytes = self.epoch.signed_bytes(act.statement(exhibit));
            self.signed(offender, &bytes, &exhibit.signature).is_ok()
        };
        act.conflicts(first, second) && genuine(first) && genuine(second)
    }
}
