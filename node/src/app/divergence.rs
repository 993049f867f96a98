//! Comparing the running digest of results with each peer's, and finding where they part.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use suprabft_chain::Height;
use suprabft_crypto::PublicKey;
use suprabft_proto::ExecutionMark;
use suprabft_storage::{Result, Results};

use crate::runtime::height::HeightWatch;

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
    results: Arc<Results>,
    executed: HeightWatch,
    by_peer: Mutex<BTreeMap<PublicKey, Bisection>>,
}

impl Comparisons {
    pub fn new(results: Arc<Results>, executed: HeightWatch) -> Self {
        Self { results, executed, by_peer: Mutex::default() }
    }

    /// The peers whose results differ from ours, each with the first height at which they do.
    pub fn parted(&self) -> BTreeMap<PublicKey, Height> {
        let by_peer = self.by_peer.lock();
        by_peer
            .iter()
            .filter_map(|(peer, found)| Some((*peer, found.first_difference()?)))
            .collect()
    }

    /// What asks a peer to compare with where we are now.
    pub fn invitation(&self) -> Result<ExecutionMark> {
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
            return Ok(Some(self.answer(height.min(executed))?));
        }
        if height > executed {
            return Ok(None);
        }
        let ours = self.results.digest_at(height)?;
        let mut by_peer = self.by_peer.lock();
        let bisection = by_peer.entry(peer).or_default();
        if theirs.digest == ours[..] {
            bisection.note_agreement(height);
        } else {
            bisection.note_difference(height);
        }
        let Some(next) = bisection.next_probe() else { return Ok(None) };
        drop(by_peer);
        Ok(Some(self.question(next)?))
    }

    fn question(&self, height: Height) -> Result<ExecutionMark> {
        Ok(ExecutionMark { wants_answer: true, ..self.answer(height)? })
    }

    fn answer(&self, height: Height) -> Result<ExecutionMark> {
        let digest = self.results.digest_at(height)?.to_vec().into();
        Ok(ExecutionMark { height: height.0, digest, wants_answer: false })
    }
}
