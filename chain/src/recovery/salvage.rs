//! The most that a recovery can keep of one replica's data.

use std::collections::BTreeMap;

use crate::{
    Archive, Backing, Block, BlockDigest, Branch, Certificate, EngineState, Epoch, EpochMark,
    Genesis, Header, Kept, Round, Saved, Timestamp,
};

/// A block that has not committed here, and may have elsewhere.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certified {
    pub header: Header,
    pub backing: Backing,
    /// It is here with all its batches.
    pub is_whole: bool,
}

#[derive(Clone, Debug)]
pub struct Salvage {
    /// The last committed block.
    pub tip: Header,
    /// All that the replica knows of above the tip, the earliest round first.
    pub certified: Vec<Certified>,
    /// The tip, or the latest certified block that is whole along with all its ancestors.
    pub last: Header,
    pub backing: Backing,
    /// Not yet dated.
    pub kept: Kept,
}

impl Salvage {
    /// `saved` and `archive` are the data of a stopped replica of `genesis`.
    pub fn of<A: Archive>(
        genesis: &Genesis,
        archive: &A,
        saved: &Saved<impl EngineState>,
    ) -> Result<Self, A::Error> {
        let tip = saved.tip.clone();
        let mut epochs = Vec::new();
        for number in genesis.first_epoch().present().number.0..saved.epoch.number.0 {
            epochs.extend(archive.epoch_proof(Epoch(number))?);
        }
        let committed = archive.commit_proof(tip.height)?;

        let mut certificates = saved.voting.certificates();
        let mut headers = Vec::from_iter(saved.blocks.iter().map(|block| block.header.clone()));
        if let Some(proof) = &committed {
            certificates.push(proof.certificate.clone());
            headers.extend(proof.descendants.iter().cloned());
        }
        headers.extend(certificates.iter().map(|certificate| certificate.header.clone()));
        let headers = headers.into_iter().map(|header| (header.digest(), header)).collect();
        // What is certified in a past epoch has been kept or given up already.
        let may_have_committed = |header: &Header| {
            header.epoch == saved.epoch.number
                && !saved.epoch.is_past()
                && header.height > tip.height
        };

        let kept =
            Kept { last: tip.digest(), epochs, committed, certified: None, drafted: Timestamp(0) };
        let mut salvage = Self {
            last: tip.clone(),
            tip: tip.clone(),
            backing: Backing::Committed,
            certified: Vec::new(),
            kept,
        };
        for certificate in certificates {
            if may_have_committed(&certificate.header) {
                salvage.consider(branch_to(certificate, &tip, &headers), archive)?;
            }
        }
        if let Some(header) = saved.voting.uncertified()
            && may_have_committed(header)
        {
            let is_whole = whole_block(archive, &header.digest())?.is_some();
            let backing = Backing::OwnVote;
            salvage.certified.push(Certified { header: header.clone(), backing, is_whole });
        }
        // The certificates have come before the replica's own vote, and the sort is stable.
        salvage.certified.sort_by_key(|it| (it.header.round, it.header.digest()));
        salvage.certified.dedup_by_key(|it| it.header.digest());
        Ok(salvage)
    }

    /// Whoever has the highest should draft the new genesis. Heights would mislead: a block of a
    /// later round extends all that had committed by then, and a longer branch need not.
    pub fn rank(&self) -> (Epoch, Round, Backing) {
        (self.last.epoch, self.last.round, self.backing)
    }

    fn consider<A: Archive>(&mut self, branch: Branch, archive: &A) -> Result<(), A::Error> {
        let Certificate { header: top, .. } = &branch.certificate;
        let backing_of = |header: &Header| {
            if header == top { branch.certificate.backing() } else { Backing::Quorum }
        };
        let mut last = self.tip.clone();
        for header in branch.headers() {
            let is_whole = whole_block(archive, &header.digest())?.is_some();
            if is_whole && header.parent == last.digest() && header.mark != EpochMark::AfterLast {
                last = header.clone();
            }
            self.certified.push(Certified {
                header: header.clone(),
                backing: backing_of(header),
                is_whole,
            });
        }
        if (last.epoch, last.round, backing_of(&last)) > self.rank() {
            self.backing = backing_of(&last);
            self.kept.last = last.digest();
            self.kept.certified = Some(branch);
            self.last = last;
        }
        Ok(())
    }
}

/// It reaches down to just above the tip, or else as far as the headers are known.
fn branch_to(
    certificate: Certificate,
    tip: &Header,
    headers: &BTreeMap<BlockDigest, Header>,
) -> Branch {
    let mut ancestors = Vec::new();
    let mut lowest = &certificate.header;
    while let Some(parent) = headers.get(&lowest.parent)
        && parent.height > tip.height
    {
        ancestors.push(parent.clone());
        lowest = parent;
    }
    ancestors.reverse();
    Branch { ancestors, certificate }
}

/// The block, if the archive has it with all its batches.
pub(super) fn whole_block<A: Archive>(
    archive: &A,
    digest: &BlockDigest,
) -> Result<Option<Block>, A::Error> {
    let Some(block) = archive.block(digest)? else { return Ok(None) };
    for batch in &block.batches {
        if archive.batch(batch)?.is_none() {
            return Ok(None);
        }
    }
    Ok(Some(block))
}
