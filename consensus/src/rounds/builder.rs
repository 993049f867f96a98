//! Making the block that a leader proposes.

use std::time::Duration;

use suprabft_chain::{
    BLOCK_VERSION, Block, EpochInfo, EpochMark, Header, HeaderFields, PayloadDigest, Round,
    Timestamp, ValidatorIndex,
};

use crate::{
    engine::{Blocks, Payload},
    quantile::quantile,
    timing::Now,
};

pub struct Builder<'a, B> {
    pub epoch: &'a EpochInfo,
    pub blocks: &'a B,
    pub now: Now,
}

impl<B: Blocks> Builder<'_, B> {
    /// For a `round` that the replica leads.
    pub fn build(&self, parent: &Header, round: Round) -> Block {
        let proposer = self.epoch.committee.leader(round);
        let is_after_last = parent.closes(self.epoch.number);
        let Payload { batches, change } =
            if is_after_last { Payload::default() } else { self.blocks.payload(parent, round) };
        let mark = match &change {
            Some(signed) => EpochMark::Last(signed.change.digest()),
            None if is_after_last => EpochMark::AfterLast,
            None => EpochMark::Open,
        };
        let header = Header::new(HeaderFields {
            version: BLOCK_VERSION,
            epoch: self.epoch.number,
            round,
            height: parent.height.next(),
            parent: parent.digest(),
            proposer,
            time: self.acceptable_time(proposer).max(parent.time.next()),
            payload: PayloadDigest::of(&batches),
            mark,
        });
        Block { header, batches, change }
    }

    /// Our clock, unless those who would vote for that are no quorum; and then theirs. So no skew and
    /// no `max_clock_drift_ms` can stop the chain. While the honest are all heard from, a faulty
    /// third has no say in this.
    fn acceptable_time(&self, me: ValidatorIndex) -> Timestamp {
        let committee = &self.epoch.committee;
        let mut lags = Vec::new();
        for (index, validator) in (0..).map(ValidatorIndex).zip(committee.validators()) {
            if index == me {
                lags.push((Duration::ZERO, index));
            } else if self.now.elapsed < self.blocks.absent_from(&validator.key)
                && let Some(lag) = self.blocks.clock_lag(&validator.key)
            {
                lags.push((lag, index));
            }
        }
        match quantile(lags, committee.quorum(), committee) {
            Some(lag) if lag > self.epoch.parameters.max_clock_drift() => self.now.wall.before(lag),
            _ => self.now.wall,
        }
    }
}
