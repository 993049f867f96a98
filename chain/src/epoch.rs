//! One committee's time in office.

use std::sync::Arc;

use crate::{
    Block, Committee, Epoch, EpochChange, GenesisDigest, Header, History, Parameters, PastWindows,
    Protocol, ReplayRule, Statement, history::Term,
};

/// Everything needed to check the signatures of one epoch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EpochInfo {
    /// The digest that its signatures cover: that of the genesis file which was then in use.
    pub genesis: GenesisDigest,
    pub protocol: Protocol,
    pub number: Epoch,
    pub committee: Arc<Committee>,
    pub parameters: Parameters,
    /// The genesis block, or the last block of the epoch before. It counts as certified in round 0.
    pub root: Header,
    pub past_windows: PastWindows,
    pub history: Arc<History>,
}

impl EpochInfo {
    /// An epoch that the genesis file of a recovered chain has on record.
    pub(crate) fn recorded(history: &Arc<History>, number: Epoch) -> Option<Self> {
        let term = history.terms.get(usize::try_from(number.0).ok()?)?;
        let Term { genesis, protocol, committee, parameters, root, past_windows } = term.clone();
        let history = history.clone();
        Some(Self { genesis, protocol, number, committee, parameters, root, past_windows, history })
    }

    pub(crate) fn term(&self) -> Term {
        let Self { genesis, protocol, committee, parameters, root, past_windows, .. } =
            self.clone();
        Term { genesis, protocol, committee, parameters, root, past_windows }
    }

    /// The epoch that begins once `last`, which carries `change`, has committed. A recovery that
    /// goes on from that very block takes the place of its change.
    pub fn successor(&self, last: &Header, change: &EpochChange) -> Self {
        self.recorded_successor().unwrap_or_else(|| Self {
            genesis: self.genesis,
            protocol: self.protocol,
            number: change.epoch,
            committee: change.committee.clone(),
            parameters: change.parameters,
            root: last.clone(),
            past_windows: self.windows_after(last),
            history: self.history.clone(),
        })
    }

    /// The next epoch, if this one ends with the commit of `block`.
    pub fn after(&self, block: &Block) -> Option<Self> {
        match &block.change {
            Some(signed) => Some(self.successor(&block.header, &signed.change)),
            None => self.recorded_successor().filter(|next| next.root == block.header),
        }
    }

    fn recorded_successor(&self) -> Option<Self> {
        Self::recorded(&self.history, self.number.next())
    }

    /// Whether it lies before the latest recovery. A replica then only fetches its blocks.
    pub fn is_past(&self) -> bool {
        self.number.next().0 < self.history.terms.len() as u64
    }

    /// Itself; or, if it is past, the epoch that the latest recovery began.
    pub fn present(&self) -> Self {
        let latest = Epoch(self.history.terms.len() as u64).minus(1);
        Self::recorded(&self.history, latest.max(self.number)).unwrap_or_else(|| self.clone())
    }

    /// Whether a recovery has left `header`, which is of this epoch, out of the chain.
    pub fn has_given_up(&self, header: &Header) -> bool {
        let Some(next) = self.recorded_successor() else { return false };
        let named = self.history.named.get(&header.height);
        header.height > next.root.height || named.is_some_and(|named| *named != header.digest())
    }

    /// For `block`, which is of this epoch.
    pub fn replay_rule(&self, block: &Header) -> ReplayRule {
        let window = self.parameters.replay_window;
        ReplayRule::new(self.past_windows, (self.number, self.root.time), window, block.time)
    }

    /// What it leaves to the epoch that follows its `last` block.
    pub(crate) fn windows_after(&self, last: &Header) -> PastWindows {
        self.replay_rule(last).windows
    }

    /// The bytes that a validator of this epoch signs to make `statement`.
    pub fn signed_bytes(&self, statement: Statement) -> Vec<u8> {
        statement.bytes(self.genesis, self.number)
    }
}
