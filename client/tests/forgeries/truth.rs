//! The real chain. It has three epochs, and the block of the story is at height 2, in the second.

use std::convert::Infallible;

use suprabft_chain::{
    CertifiedResult, EpochChange, EpochInfo, EpochMark, EpochProof, Genesis, Header, Peaks,
    Protocol, ResultHeader, history_path,
};
use suprabft_crypto::{Hash, merkle::leaf_hash};

use crate::{
    chain::{child, commit, committee, genesis},
    story::{DATA, Story, certificate},
};

/// Which header the certificate of a result proof is for.
#[derive(Clone, Copy, Debug)]
pub enum Certified {
    Directly,
    Later,
    InLaterEpoch,
}

impl Certified {
    pub const ALL: [Self; 3] = [Self::Directly, Self::Later, Self::InLaterEpoch];
}

pub struct Truth {
    pub genesis: Genesis,
    pub first: EpochInfo,
    pub second: EpochInfo,
    pub third: EpochInfo,
    pub certified: Certified,
    pub story: Story,
}

impl Truth {
    pub fn new(protocol: Protocol, certified: Certified) -> Self {
        let genesis = Genesis { protocol, ..genesis("real") };
        let first = genesis.first_epoch();
        let (first_end, second) = end(&first, &first.root, 1, 4);
        let mut story = Story::new(&second, &second.root, DATA, EpochMark::Open);
        let (second_end, third) = end(&second, story.header(), 6, 2);
        story.epochs = vec![first_end, second_end];
        let mut truth = Self { genesis, first, second, third, certified, story };
        truth.story.result = Some(truth.certify(&truth.story));
        truth
    }

    /// One for each protocol and each kind of certificate.
    pub fn all() -> impl Iterator<Item = Self> {
        let under = |protocol| Certified::ALL.map(|certified| Self::new(protocol, certified));
        Protocol::ALL.into_iter().flat_map(under)
    }

    /// What the validators would sign if `story` were true.
    pub fn certify(&self, story: &Story) -> CertifiedResult {
        match self.certified {
            Certified::Directly => certify_after(0, &self.second, story),
            Certified::Later => certify_after(1, &self.second, story),
            Certified::InLaterEpoch => certify_after(4, &self.third, story),
        }
    }
}

/// Ends `epoch` with a child of `parent`. The next committee has the keys from `first_key` on.
fn end(epoch: &EpochInfo, parent: &Header, round: u64, first_key: u8) -> (EpochProof, EpochInfo) {
    let (committee, parameters) = (committee(first_key), epoch.parameters);
    let change = EpochChange { epoch: epoch.number.next(), committee, parameters };
    let last = child(epoch, parent, round, &[], EpochMark::Last(change.digest()));
    let next = epoch.successor(&last, &change);
    (EpochProof { change, commit: commit(epoch, last, round + 1) }, next)
}

/// Has the committee of `epoch` certify a header that comes so many `blocks` after that of `story`.
pub fn certify_after(blocks: u32, epoch: &EpochInfo, story: &Story) -> CertifiedResult {
    let mut leaves = vec![leaf_hash(b"the result of block 1")];
    let header = story.result_header(&peaks(&leaves));
    let mut signed = header.clone();
    for _ in 0..blocks {
        leaves.push(signed.leaf_hash());
        let (height, history) = (signed.height.next(), peaks(&leaves).root());
        signed = ResultHeader { epoch: epoch.number, height, history, ..signed };
    }
    let node = |level: u32, last: u64| {
        let subtree = &leaves[last as usize + 1 - (1 << level)..=last as usize];
        Ok::<_, Infallible>(peaks(subtree).root().hash)
    };
    let Ok(path) = history_path(1, leaves.len() as u64, node);
    let earlier = (blocks > 0).then_some((header, path));
    CertifiedResult { certificate: certificate(epoch, signed), earlier }
}

fn peaks(leaves: &[Hash]) -> Peaks {
    let mut peaks = Peaks::default();
    for leaf in leaves {
        peaks.push(*leaf);
    }
    peaks
}
