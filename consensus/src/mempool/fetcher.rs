//! Whom to ask for what is missing, and when to give up on one peer and ask the next.

use std::{collections::BTreeMap, time::Duration};

use foldhash::HashMap;
use suprabft_chain::{BatchDigest, BlockDigest, Committee, Height, ValidatorIndex};
use suprabft_crypto::PublicKey;

use super::{peers::Peers, servers::Servers};
use crate::{
    request::{MAX_DIGESTS, Request},
    timing::Timing,
};

/// So many batches in a row are asked of one peer, where several have them.
const PORTION: usize = 16;
/// A peer that keeps answering gets up to this many times the timeout for one that is silent.
const LONGEST_ANSWER: u32 = 8;

/// What one message answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Item {
    Batch(BatchDigest),
    Block(BlockDigest),
    Segment(Height),
}

impl Item {
    pub fn all_in(request: Request) -> Vec<Self> {
        match request {
            Request::Batches(digests) => digests.into_iter().map(Self::Batch).collect(),
            Request::Block(digest) => vec![Self::Block(digest)],
            Request::Segment(from) => vec![Self::Segment(from)],
        }
    }
}

/// Who should have an item. Others are asked once these have failed.
#[derive(Clone)]
pub enum Holders {
    /// The leader of the block that waits for our vote.
    Proposer(ValidatorIndex),
    /// Those that have signed for its block.
    Validators(Vec<ValidatorIndex>),
    /// Those that claim a chain at least this high.
    Reached(Height),
}

pub struct Want {
    pub item: Item,
    pub holders: Holders,
    /// How long it gets to arrive by itself.
    pub delay: Duration,
}

/// The search for one item.
#[derive(Default)]
struct Fetch {
    /// Since when a vote has been waiting for it, if one is.
    holds_up_since: Option<Duration>,
    /// When the last peer was asked, or else when the item was first wanted.
    since: Duration,
    /// The peer that is being waited for, and whether it should have the item.
    awaited: Option<(PublicKey, bool)>,
    asked: BTreeMap<PublicKey, Asked>,
    requests: u32,
}

#[derive(Clone, Copy)]
struct Asked {
    first_at: Duration,
    times: u32,
}

/// Who there is to ask.
pub struct Company<'a> {
    pub peers: &'a Peers,
    pub committee: &'a Committee,
    pub now: Duration,
}

pub struct Fetcher {
    /// Never iterated, so its order cannot show.
    fetches: HashMap<Item, Fetch>,
    servers: Servers,
    /// Counts what has been asked for, to spread it over the peers.
    rotation: usize,
    deadline: Duration,
}

impl Fetcher {
    pub fn new(timing: Timing) -> Self {
        Self {
            fetches: HashMap::default(),
            servers: Servers::new(timing),
            rotation: 0,
            deadline: Duration::MAX,
        }
    }

    pub fn deadline(&self) -> Duration {
        self.deadline
    }

    pub fn servers(&self) -> &Servers {
        &self.servers
    }

    /// How many requests for `item` have gone out, if one of them went to `peer`.
    pub fn requests_if_asked(&self, item: Item, peer: &PublicKey) -> Option<u32> {
        let fetch = self.fetches.get(&item)?;
        fetch.asked.contains_key(peer).then_some(fetch.requests)
    }

    pub fn holds_up_vote_since(&self, item: Item) -> Option<Duration> {
        self.fetches.get(&item)?.holds_up_since
    }

    /// Returns whether `item` was wanted.
    pub fn arrived(
        &mut self,
        item: Item,
        from: PublicKey,
        committee: &Committee,
        now: Duration,
    ) -> bool {
        let Some(fetch) = self.fetches.remove(&item) else { return false };
        if let Some(asked) = fetch.asked.get(&from) {
            self.servers.note_answer(from, now - asked.first_at, committee, now);
        }
        true
    }

    /// Replaces what is wanted, and returns the requests that are due.
    pub fn plan(&mut self, wants: Vec<Want>, company: &Company) -> Vec<(PublicKey, Request)> {
        let now = company.now;
        let mut earlier = std::mem::take(&mut self.fetches);
        self.fetches.reserve(wants.len());
        let mut requests = Vec::new();
        self.deadline = Duration::MAX;
        for Want { item, holders, delay } in wants {
            if self.fetches.contains_key(&item) {
                continue;
            }
            let mut fetch =
                earlier.remove(&item).unwrap_or(Fetch { since: now, ..Fetch::default() });
            let is_for_vote = matches!(holders, Holders::Proposer(_));
            fetch.holds_up_since = is_for_vote.then_some(fetch.holds_up_since.unwrap_or(now));
            if now >= self.due(&fetch, delay)
                && let Some(peer) = self.ask_next(&mut fetch, &holders, company)
            {
                self.rotation += if matches!(item, Item::Batch(_)) { 1 } else { PORTION };
                add_request(&mut requests, peer, item);
            }
            // If it is still due there is nobody to ask, and a peer's return wakes the replica.
            let due = self.due(&fetch, delay);
            if due > now {
                self.deadline = self.deadline.min(due);
            }
            self.fetches.insert(item, fetch);
        }
        requests
    }

    /// When to ask the next peer.
    fn due(&self, fetch: &Fetch, delay: Duration) -> Duration {
        let Some((peer, _)) = fetch.awaited else { return fetch.since + delay };
        // A peer that is working through a long request gets more time, but not without end.
        let time_limit = self.servers.time_limit(fetch.requests - 1);
        let latest = fetch.since + time_limit * LONGEST_ANSWER;
        self.servers.last_answer(&peer).clamp(fetch.since, latest) + time_limit
    }

    /// Gives up on the peer that was asked last, and chooses another.
    fn ask_next(
        &mut self,
        fetch: &mut Fetch,
        holders: &Holders,
        company: &Company,
    ) -> Option<PublicKey> {
        let Company { peers, committee, now } = *company;
        let mut present: Vec<_> = peers.present(now).collect();
        if let Holders::Reached(needed) = holders {
            present.retain(|(peer, _)| !peers.has_pruned(peer, *needed));
        }
        if present.is_empty() {
            return None;
        }
        let first = self.rotation / PORTION % present.len();
        present.rotate_left(first);
        if let Some((failed, true)) = fetch.awaited {
            self.servers.shun(failed, now);
        }
        let candidates = present.into_iter().map(|(peer, height)| match holders {
            Holders::Proposer(index) => (peer, committee.index_of(&peer) == Some(*index)),
            Holders::Validators(indices) => {
                (peer, committee.index_of(&peer).is_some_and(|index| indices.contains(&index)))
            }
            Holders::Reached(needed) => (peer, height >= *needed),
        });
        // Best is one asked least; then one that should have it; then one that has been answering.
        let (peer, should_have) = candidates.min_by_key(|(peer, should_have)| {
            let times = fetch.asked.get(peer).map_or(0, |asked| asked.times);
            (times, !should_have, self.servers.is_shunned(peer, now))
        })?;
        fetch.since = now;
        fetch.awaited = Some((peer, should_have));
        fetch.asked.entry(peer).or_insert(Asked { first_at: now, times: 0 }).times += 1;
        fetch.requests += 1;
        Some(peer)
    }
}

/// Batches that one peer is asked for in a row share a request.
fn add_request(requests: &mut Vec<(PublicKey, Request)>, peer: PublicKey, item: Item) {
    if let Item::Batch(digest) = item
        && let Some((to, Request::Batches(digests))) = requests.last_mut()
        && *to == peer
        && digests.len() < MAX_DIGESTS
    {
        digests.push(digest);
        return;
    }
    let request = match item {
        Item::Batch(digest) => Request::Batches(vec![digest]),
        Item::Block(digest) => Request::Block(digest),
        Item::Segment(from) => Request::Segment(from),
    };
    requests.push((peer, request));
}
