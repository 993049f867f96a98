//! Attackers that break no rule, and only try to make the others slow.
//!
//! Each runs a real replica, and holds back, delays or pads what that sends.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use suprabft_chain::{
    Batch, BatchDigest, Block, Committed, Height, MAX_BLOCK_BATCHES, MAX_SEGMENT_BLOCKS, Protocol,
};
use suprabft_consensus::{MAX_DIGESTS, Message, Replica, Request, Timing, mempool};
use suprabft_crypto::{PublicKey, Signer};

use crate::{
    disk::Contents,
    forger::{is_support, proposed_block, repropose},
    mutator::rebuilt,
};

/// Just short of the time after which a server is given up for not answering.
const SLOWEST_ANSWER: Duration = Duration::from_millis(450);
/// A peer this far behind is catching up.
const BEHIND: u64 = 16;
/// About as many as the largest message holds.
const PADDING_HEADERS: usize = 60_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tactic {
    /// Proposes this much later than it could.
    ProposeLate(Duration),
    /// As leader, lists up to this many of its batches that have committed.
    Relist(usize),
    /// As leader, lists up to this many of its waiting batches, and nobody else's.
    Stuff(usize),
    /// Dates its blocks this much later than an honest leader would.
    Postdate(Duration),
    /// Keeps its blocks from the next leader.
    HideBlocks,
    /// Sends its batches to the next leader and its accomplices alone.
    Hoard,
    /// Sends its batches to the next leader at once, and to the others this much later.
    ShareLate(Duration),
    /// Keeps each of its batches from one honest validator, and from each in turn.
    Starve,
    /// Keeps all its batches from the same honest validator, which is too few to be trusted.
    StarveOne,
    /// Dates its batches long ago, so that a voter cannot tell them from committed ones.
    Backdate,
    /// Sends no vote for a block and no certificate, so that every honest vote is needed.
    Abstain,
    /// Asks each leader for all the batches in its block, as if their authors had not sent them.
    Beg,
    /// Says that it holds whatever it is asked about.
    Vouch,
    /// Says that it holds nothing, so that a suspected author needs every honest validator.
    Deny,
    /// Answers requests as slowly as it may.
    ServeSlowly,
    /// Sends those who are behind segments with the longest proofs that it can make.
    Pad,
    /// Behaves for as long as it is treated as slow.
    LieLow,
}

/// What an attacker knows when it sends.
pub struct View<'a> {
    pub now: Duration,
    pub replica: &'a Replica,
    pub disk: &'a Contents,
    pub honest: &'a [PublicKey],
    /// Whether some honest replica's status names it as slow.
    pub is_suspected: bool,
}

/// A message, and for how long it is held back.
pub type Delayed = (Duration, Message);

pub struct Saboteur {
    signer: Arc<dyn Signer>,
    tactics: Vec<Tactic>,
    /// Its block as the replica made it, and as the others are shown it.
    mutated: Option<(Block, Block)>,
    /// When each peer's latest answer leaves.
    answered_by: BTreeMap<PublicKey, Duration>,
}

impl Saboteur {
    pub fn new(signer: Arc<dyn Signer>, tactics: Vec<Tactic>) -> Self {
        Self { signer, tactics, mutated: None, answered_by: BTreeMap::new() }
    }

    pub fn uses(&self, tactic: Tactic) -> bool {
        self.tactics.contains(&tactic)
    }

    /// What it answers to the sender of `message`, besides what its replica does.
    pub fn hear(&self, message: &Message) -> Option<Message> {
        if let Some(block) = proposed_block(message)
            && self.uses(Tactic::Beg)
        {
            let digests = block.batches.iter().copied().take(MAX_DIGESTS).collect();
            return Some(mempool::Message::Request(Request::Batches(digests)).into());
        }
        match message {
            Message::Mempool(mempool::Message::Inquiry(digests)) if self.uses(Tactic::Vouch) => {
                Some(mempool::Message::Holding(digests.clone()).into())
            }
            _ => None,
        }
    }

    /// What `peer` gets in place of `message`.
    pub fn twist(&mut self, message: Message, peer: PublicKey, view: &View) -> Vec<Delayed> {
        let mut messages = vec![(Duration::ZERO, message)];
        if self.uses(Tactic::LieLow) && view.is_suspected {
            return messages;
        }
        for tactic in self.tactics.clone() {
            let mut twisted = Vec::new();
            for (delay, message) in messages {
                for (more, message) in self.apply(tactic, message, peer, view) {
                    twisted.push((delay + more, message));
                }
            }
            messages = twisted;
        }
        messages
    }

    fn apply(
        &mut self,
        tactic: Tactic,
        message: Message,
        peer: PublicKey,
        view: &View,
    ) -> Vec<Delayed> {
        let at_once = |message| (Duration::ZERO, message);
        if let Some(block) = proposed_block(&message)
            && let Some(shown) = self.mutator(tactic, block, view)
        {
            let forged = repropose(&self.signer, view.replica.epoch(), &message, shown);
            return forged.into_iter().map(at_once).collect();
        }
        match (tactic, &message) {
            (Tactic::Deny, Message::Mempool(mempool::Message::Holding(_))) => {
                vec![at_once(mempool::Message::Holding(Vec::new()).into())]
            }
            (Tactic::Pad, Message::Status(_)) => {
                let status = view.replica.mempool().peers().get(&peer).and_then(|seen| seen.status);
                let padded = status.and_then(|it| padded_segment(it.height.next(), view.disk));
                [message].into_iter().chain(padded).map(at_once).collect()
            }
            (Tactic::Pad, Message::Mempool(mempool::Message::Segment(segment))) => {
                let padded = padded_segment(segment[0].block.header.height, view.disk);
                vec![at_once(padded.unwrap_or(message))]
            }
            _ => match self.delay_for(tactic, &message, peer, view) {
                Some(delay) => vec![(delay, message)],
                None => Vec::new(),
            },
        }
    }

    /// `None` if the message is held back for good.
    fn delay_for(
        &mut self,
        tactic: Tactic,
        message: &Message,
        peer: PublicKey,
        view: &View,
    ) -> Option<Duration> {
        let committee = &view.replica.epoch().committee;
        let is_accomplice = !view.honest.contains(&peer);
        // By the time that a batch arrives, this is the leader who picks next.
        let rounds_ahead = match view.replica.epoch().protocol {
            Protocol::Moonshot => 2,
            Protocol::Pactus => 1,
        };
        let is_next_leader =
            peer == committee.leader_key(view.replica.status().round.plus(rounds_ahead));
        let proposed = proposed_block(message);
        let is_followed_by_peer =
            |block: &Block| peer == committee.leader_key(block.header.round.next());
        let is_favoured = is_accomplice || is_next_leader;
        let is_hoarding = matches!(tactic, Tactic::Hoard | Tactic::Starve | Tactic::StarveOne);
        match (tactic, message) {
            (Tactic::ProposeLate(delay), _) if proposed.is_some() => Some(delay),
            (Tactic::HideBlocks, _) if proposed.is_some_and(is_followed_by_peer) => None,
            (Tactic::HideBlocks, Message::Mempool(mempool::Message::Block(_))) => None,
            (Tactic::Abstain, _) if is_support(message) => None,
            (Tactic::ServeSlowly, Message::Mempool(data)) if self.is_answer(data) => {
                self.trickle(peer, view.now)
            }
            (_, Message::Mempool(mempool::Message::Reminder(_))) if is_hoarding => None,
            (_, Message::Mempool(mempool::Message::Batch(batch))) if self.is_own(batch) => {
                match tactic {
                    Tactic::Hoard if !is_favoured => None,
                    Tactic::ShareLate(delay) if !is_favoured => Some(delay),
                    Tactic::Starve if peer == victim_of(batch, view.honest) => None,
                    Tactic::StarveOne if peer == view.honest[0] => None,
                    _ => Some(Duration::ZERO),
                }
            }
            _ => Some(Duration::ZERO),
        }
    }

    fn is_own(&self, batch: &Batch) -> bool {
        batch.header.author == self.signer.public()
    }

    fn is_answer(&self, message: &mempool::Message) -> bool {
        match message {
            mempool::Message::Batch(batch) => !self.is_own(batch),
            mempool::Message::Block(_) | mempool::Message::Segment(_) => true,
            _ => false,
        }
    }

    /// Sends one answer at a time, and drops those that nobody would still wait for.
    fn trickle(&mut self, peer: PublicKey, now: Duration) -> Option<Duration> {
        let answered_by = self.answered_by.entry(peer).or_default();
        let delay = answered_by.saturating_sub(now) + SLOWEST_ANSWER;
        if delay > Timing::default().max_round_timeout {
            return None;
        }
        *answered_by = now + delay;
        Some(delay)
    }

    /// The block that `tactic` has it show, if that is another. Every peer is shown the same, so that
    /// it can be certified.
    fn mutator(&mut self, tactic: Tactic, block: &Block, view: &View) -> Option<Block> {
        match tactic {
            Tactic::Postdate(by) => {
                Some(rebuilt(block, |header| header.time = header.time.after(by)))
            }
            Tactic::Stuff(_) | Tactic::Relist(_) => Some(self.refill(tactic, block, view)),
            _ => None,
        }
    }

    fn refill(&mut self, tactic: Tactic, block: &Block, view: &View) -> Block {
        if let Some((made, shown)) = &self.mutated
            && made == block
        {
            return shown.clone();
        }
        let me = self.signer.public();
        let is_own = |digest: &&BatchDigest| view.disk.batches[*digest].batch().header.author == me;
        let (candidates, most): (Vec<_>, _) = match tactic {
            Tactic::Stuff(most) => (view.disk.held.keys().collect(), most),
            Tactic::Relist(most) => {
                let committed = view.disk.listed_at.keys();
                (committed.filter(|digest| view.disk.batches.contains_key(*digest)).collect(), most)
            }
            _ => return block.clone(),
        };
        let own = candidates.into_iter().filter(is_own).take(most.min(MAX_BLOCK_BATCHES));
        let mut shown = block.clone();
        if !block.header.closes(block.header.epoch) {
            shown = rebuilt(&Block { batches: own.copied().collect(), ..shown }, |_| {});
        }
        self.mutated = Some((block.clone(), shown.clone()));
        shown
    }
}

fn victim_of(batch: &Batch, honest: &[PublicKey]) -> PublicKey {
    honest[usize::from(batch.header.root[0]) % honest.len()]
}

/// Blocks from `from` on, each with a proof that runs all the way to the tip.
fn padded_segment(from: Height, disk: &Contents) -> Option<Message> {
    if from.plus(BEHIND) > disk.height() || from <= disk.epoch.root.height {
        return None;
    }
    let (tip, below) = disk.chain[from.0 as usize..].split_last()?;
    let length = (PADDING_HEADERS / below.len()).clamp(1, below.len().min(MAX_SEGMENT_BLOCKS));
    let mut segment = Vec::new();
    for (at, committed) in below.iter().enumerate().take(length) {
        let headers = below[at..].iter().map(|above| above.block.header.clone()).collect();
        let proof = tip.proof.clone()?.extend_down(headers);
        segment.push(Committed { block: committed.block.clone(), proof: Some(proof) });
    }
    Some(mempool::Message::Segment(segment).into())
}
