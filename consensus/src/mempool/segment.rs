//! What is kept of a segment. A server can pad a proof with any number of later headers, and it
//! would be stored, and served to clients, for good.

use suprabft_chain::{CommitProof, Committed};

/// Blocks seldom commit through more descendants than this.
const USUAL_DESCENDANTS: usize = 16;
/// From this request on, a long proof is taken to be the only one there is.
const INSISTENT_REQUEST: u32 = 3;

/// The segment without the proofs that it can do without. `None` if it hangs on a long one, and
/// another server should be tried first. It is the answer to the last of so many `requests`.
pub fn trimmed(mut segment: Vec<Committed>, requests: u32) -> Option<Vec<Committed>> {
    let is_direct =
        |committed: &Committed| committed.proof.as_ref().is_some_and(CommitProof::is_direct);
    let descendants = segment.last()?.proof.as_ref()?.descendants.len();
    if descendants > USUAL_DESCENDANTS {
        match segment.iter().rposition(is_direct) {
            Some(last) => segment.truncate(last + 1),
            None if requests < INSISTENT_REQUEST => return None,
            None => {}
        }
    }
    let (_, earlier) = segment.split_last_mut()?;
    for committed in earlier {
        committed.proof.take_if(|proof| !proof.is_direct());
    }
    Some(segment)
}
