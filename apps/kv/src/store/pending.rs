//! The state as of the last block that was executed, committed or not.
//!
//! It is a second table over the same database. Each block's writes are kept, and are made on the
//! committed table too once the block commits. So queries and commits never see a pending block.

use std::collections::VecDeque;

use bytes::Bytes;
use suprabft_application::{Block, Outcome};
use suprabft_storage::Result;

use super::{machine::Machine, table::Write};

struct PendingBlock {
    height: u64,
    revision: Option<u64>,
    writes: Vec<Write>,
}

pub struct Pending {
    pub machine: Machine,
    /// Oldest first.
    blocks: VecDeque<PendingBlock>,
}

impl Pending {
    pub fn after(committed: &Machine) -> Self {
        Self { machine: committed.clone(), blocks: VecDeque::new() }
    }

    pub fn execute(
        &mut self,
        block: &Block,
        serve: fn(&mut Machine, &Bytes) -> Result<Outcome>,
    ) -> Result<Vec<Outcome>> {
        let outcomes = self.machine.execute(block, serve)?;
        let Machine { height, revision, .. } = self.machine;
        let writes = self.machine.table.take_writes();
        self.blocks.push_back(PendingBlock { height, revision, writes });
        Ok(outcomes)
    }

    /// Moves the oldest block to `committed`.
    pub fn confirm(&mut self, committed: &mut Machine) {
        let Some(PendingBlock { height, revision, writes }) = self.blocks.pop_front() else {
            return;
        };
        (committed.height, committed.revision) = (height, revision);
        for write in writes {
            committed.table.apply(write);
        }
    }

    /// Once the committed table has been written to the database.
    pub fn forget_committed(&mut self) {
        self.machine.table.forget_changes();
        for write in self.blocks.iter().flat_map(|block| &block.writes) {
            self.machine.table.apply(write.clone());
        }
    }
}
