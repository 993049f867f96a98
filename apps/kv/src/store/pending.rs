//! The state as of the last block that was executed, and as of the last that has committed.
//!
//! These are two tables over the same database. Blocks are executed on the first. Their writes are kept,
//! and reach the second only once the block has committed. So queries and commits never see a pending
//! block.

use std::collections::VecDeque;

use bytes::Bytes;
use suprabft_application::{Block, Outcome};
use suprabft_storage::Result;

use super::{machine::Machine, table::Write};

pub struct ExecutedBlock {
    height: u64,
    revision: Option<u64>,
    writes: Vec<Write>,
}

pub struct Confirmed {
    pub machine: Machine,
    /// Committed blocks that `machine` lacks, oldest first. They are applied only when someone reads.
    pub unapplied: Vec<ExecutedBlock>,
}

impl Confirmed {
    pub fn new(machine: Machine) -> Self {
        Self { machine, unapplied: Vec::new() }
    }

    pub fn catch_up(&mut self) {
        for ExecutedBlock { height, revision, writes } in self.unapplied.drain(..) {
            (self.machine.height, self.machine.revision) = (height, revision);
            for write in writes {
                self.machine.table.apply(write);
            }
        }
    }
}

pub struct Pending {
    pub machine: Machine,
    /// Oldest first.
    blocks: VecDeque<ExecutedBlock>,
}

impl Pending {
    pub fn after(confirmed: &Machine) -> Self {
        Self { machine: confirmed.clone(), blocks: VecDeque::new() }
    }

    pub fn execute(
        &mut self,
        block: &Block,
        serve: fn(&mut Machine, &Bytes) -> Result<Outcome>,
    ) -> Result<Vec<Outcome>> {
        let outcomes = self.machine.execute(block, serve)?;
        let Machine { height, revision, .. } = self.machine;
        let writes = self.machine.table.take_writes();
        self.blocks.push_back(ExecutedBlock { height, revision, writes });
        Ok(outcomes)
    }

    pub fn confirm(&mut self, confirmed: &mut Confirmed) {
        confirmed.unapplied.extend(self.blocks.pop_front());
    }

    /// Brings `confirmed` up to date. This table is then unusable until [`Self::finish_commit`].
    pub fn begin_commit(&mut self, confirmed: &mut Confirmed) {
        // Under load no block is pending, so this table already is what the other must become.
        if self.blocks.is_empty() {
            std::mem::swap(&mut self.machine.table, &mut confirmed.machine.table);
            for block in &mut confirmed.unapplied {
                block.writes.clear();
            }
        }
        confirmed.catch_up();
    }

    /// Once the confirmed table has been written to the database.
    pub fn finish_commit(&mut self, confirmed: &mut Confirmed) {
        confirmed.machine.table.forget_changes();
        self.machine.table = confirmed.machine.table.clone();
        for write in self.blocks.iter().flat_map(|block| &block.writes) {
            self.machine.table.apply(write.clone());
        }
    }
}
