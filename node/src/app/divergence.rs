//! Comparing the running digest of results with each peer's, and finding where they part.

use std::collections::BTreeMap;

use suprabft_chain::Height;
use suprabft_consensus::To;
use suprabft_crypto::PublicKey;
use suprabft_proto::ExecutionMark;

use crate::shared::Shared;

/// Digests agree up to some height and differ from the next on, so bisection finds that height.
#[derive(Clone, Copy, Default)]
struct Comparison {
    agree_at: Height,
    differ_at: Option<Height>,
}

#[derive(Default)]
pub struct Comparisons(BTreeMap<PublicKey, Comparison>);

impl Comparisons {
    /// The peers whose results differ from ours, each with the first height at which they do.
    pub fn parted(&self) -> BTreeMap<PublicKey, Height> {
        let found = |c: &Comparison| c.differ_at.filter(|height| *height == c.agree_at.next());
        self.0.iter().filter_map(|(peer, c)| Some((*peer, found(c)?))).collect()
    }

    /// Returns the height to ask about next.
    fn record(&mut self, peer: PublicKey, height: Height, same: bool) -> Option<Height> {
        let Comparison { agree_at, differ_at } = self.0.entry(peer).or_default();
        if same {
            *agree_at = height.max(*agree_at);
            differ_at.take_if(|differ_at| *differ_at <= height);
        } else {
            // The peer may have been restarted with another program.
            *agree_at = if height > *agree_at { *agree_at } else { Height(0) };
            *differ_at = Some(differ_at.map_or(height, |known| known.min(height)));
        }
        let middle = Height(agree_at.0.midpoint((*differ_at)?.0));
        Some(middle).filter(|middle| middle > agree_at)
    }
}

pub fn invite_comparison(shared: &Shared) {
    send(shared, To::All, shared.execution.height(), true);
}

pub fn compare(shared: &Shared, peer: PublicKey, theirs: ExecutionMark) {
    let (height, executed) = (Height(theirs.height), shared.execution.height());
    if theirs.wants_answer {
        return send(shared, To::One(peer), height.min(executed), false);
    }
    if height <= executed
        && let Ok(ours) = shared.execution.results.digest_at(height)
    {
        let next =
            shared.execution.comparisons.lock().record(peer, height, theirs.digest == ours[..]);
        next.into_iter().for_each(|height| send(shared, To::One(peer), height, true));
    }
}

fn send(shared: &Shared, to: To, height: Height, wants_answer: bool) {
    match shared.execution.results.digest_at(height) {
        Ok(digest) => {
            let mark =
                ExecutionMark { height: height.0, digest: digest.to_vec().into(), wants_answer };
            shared.links.send_mark(to, mark);
        }
        Err(error) => shared.fail(error),
    }
}
