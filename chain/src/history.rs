//! What the genesis file of a recovered chain says about the time before its latest recovery.
//!
//! Each epoch before that one is *past*. The file says where it ended, so nothing more can commit
//! in it, and what its committee signed beyond that point counts for nothing.

use std::{collections::BTreeMap, sync::Arc};

use crate::{
    BlockDigest, Committee, GenesisDigest, Header, Height, Parameters, PastWindows, Protocol,
};

/// Who held office in one epoch, and from where.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Term {
    pub genesis: GenesisDigest,
    pub protocol: Protocol,
    pub committee: Arc<Committee>,
    pub parameters: Parameters,
    pub root: Header,
    pub past_windows: PastWindows,
}

/// Empty for a chain that was never recovered.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// By the number of the epoch. The last is the one that the latest recovery began.
    pub(crate) terms: Vec<Term>,
    /// The blocks that are in the chain because the file says so: those that end a past epoch, and
    /// those that a recovery kept from its last proved block on.
    pub(crate) named: BTreeMap<Height, BlockDigest>,
    /// The digests of the file and of all that it holds, the latest first.
    pub(crate) digests: Vec<GenesisDigest>,
}

impl History {
    pub(crate) fn names(&self, header: &Header) -> bool {
        self.named.get(&header.height) == Some(&header.digest())
    }
}
