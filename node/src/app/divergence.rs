//! Comparing the running digest of results with each peer's, and finding where they part.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use suprabft_chain::Height;
use suprabft_crypto::PublicKey;
use suprabft_proto::ExecutionMark;
use suprabft_storage::{Result, Results};

use crate::{chain::Chain, runtime::height::HeightWatch};

/// Digests agree up to some height and differ from the next on, so bisection finds that height.
#[derive(Clone, Copy, Default)]
struct Bisection {
    agree_at: Height,
    differ_at: Option<Height>,
}

impl Bisection {
    fn note_agreement(&mut self, height: Height) {
        self.agree_at = self.agree_at.max(height);
        if self.differ_at.is_some_and(|differ_at| differ_at <= height) {
            self.differ_at = None;
        }
    }

    fn note_difference(&mut self, height: Height) {
        if height <= self.agree_at {
            // The peer may have been restarted with another program.
            self.agree_at = Height(0);
        }
        self.differ_at = Some(self.differ_at.unwrap_or(height).min(height));
    }

    /// Nothing below `lowest` can be compared, so a difference there is as early as can be found.
    fn stop_at(&mut self, lowest: Height) {
        if let Some(differ_at) = self.differ_at {
            self.agree_at = self.agree_at.max(lowest.min(differ_at).minus(1));
        }
    }

    /// The height to compare next, while the place is still unknown.
    fn next_probe(&self) -> Option<Height> {
        let middle = Height(self.agree_at.0.midpoint(self.differ_at?.0));
        (middle > self.agree_at).then_some(middle)
    }

    fn first_difference(&self) -> Option<Height> {
        self.differ_at.filter(|height| *height == self.agree_at.next())
    }
}

pub struct Comparisons {
    chain: Arc<Chain>,
    results: Arc<Results>,
    executed: HeightWatch,
    by_peer: Mutex<BTreeMap<PublicKey, Bisection>>,
}

impl Comparisons {
    pub fn new(chain: Arc<Chain>, results: Arc<Results>, executed: HeightWatch) -> Self {
        Self { chain, results, executed, by_peer: Mutex::default() }
    }

    /// The peers whose results differ from ours, each with the first height at which they do.
    pub fn diverged(&self) -> BTreeMap<PublicKey, Height> {
        let by_peer = self.by_peer.lock();
        by_peer
            .iter()
            .filter_map(|(peer, found)| Some((*peer, found.first_difference()?)))
            .collect()
    }

    /// What asks a peer to compare with where we are now.
    pub fn invitation(&self) -> Result<Option<ExecutionMark>> {
        self.question(self.executed.get())
    }

    /// Returns what to send back to `peer`, if anything.
    pub fn compare(
        &self,
        peer: PublicKey,
        theirs: &ExecutionMark,
    ) -> Result<Option<ExecutionMark>> {
        let height = Height(theirs.height);
        let executed = self.executed.get();
        if theirs.wants_answer {
            return self.answer(height.min(executed));
        }
        if height > executed {
            return Ok(None);
        }
        let Some(ours) = self.answer(height)? else { return Ok(None) };
        let mut by_peer = self.by_peer.lock();
        let bisection = by_peer.entry(peer).or_default();
        if theirs.digest == ours.digest {
            bisection.note_agreement(height);
        } else {
            bisection.note_difference(height);
        }
        bisection.stop_at(Height(ours.lowest.max(theirs.lowest)));
        let Some(next) = bisection.next_probe() else { return Ok(None) };
        drop(by_peer);
        self.question(next)
    }

    fn question(&self, height: Height) -> Result<Option<ExecutionMark>> {
        Ok(self.answer(height)?.map(|mark| ExecutionMark { wants_answer: true, ..mark }))
    }

    /// `None` if the digest at `height` has been pruned, even while it was read.
    fn answer(&self, height: Height) -> Result<Option<ExecutionMark>> {
        let digest = self.results.digest_at(height)?.to_vec().into();
        let lowest = self.chain.earliest().minus(1);
        if height < lowest || self.chain.is_stateless {
            return Ok(None);
        }
        Ok(Some(ExecutionMark { height: height.0, digest, wants_answer: false, lowest: lowest.0 }))
    }
}
