//! What a program implements in order to be replicated.

use bytes::Bytes;
use suprabft_chain::Parameters;

use crate::{Block, Change};

/// The application's answer to a transaction or query, or its reason for failing it.
pub type Outcome = Result<Bytes, String>;

/// A failure of this replica, such as of its disk. It stops the replica.
pub type Fault = Box<dyn std::error::Error + Send + Sync>;

/// The application cannot answer for now, as when it is another process that has stopped. The client
/// tries another replica.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("this replica's application does not answer")]
pub struct NoAnswer;

/// An application's state, as a row of byte strings of at most 4 MiB each.
pub type State<'a> = Box<dyn Iterator<Item = Result<Bytes, Fault>> + Send + 'a>;

/// A deterministic program that every replica runs on the same blocks.
///
/// One thread executes blocks and calls [`commit`](Self::commit). Others call [`check`](Self::check),
/// [`estimate_reads`](Self::estimate_reads), [`query`](Self::query) and [`changes`](Self::changes) at
/// the same time.
pub trait Application: Send + Sync + 'static {
    /// Decides whether to take a transaction from a client. It should be quick.
    fn check(&self, _transaction: &Bytes) -> Result<(), String> {
        Ok(())
    }

    /// Implement this instead of [`check`](Self::check) if the application can be unavailable.
    fn try_check(&self, transaction: &Bytes) -> Result<Result<(), String>, NoAnswer> {
        Ok(self.check(transaction))
    }

    /// Whether [`check`](Self::check) may wait for a lock, a disk or another process. If it never
    /// does, the replica saves a change of thread for each call.
    fn check_may_block(&self) -> bool {
        true
    }

    /// Return false, without waiting for anything, where it is plain that
    /// [`estimate_reads`](Self::estimate_reads) would give zero. That too saves a change of thread.
    fn may_read(&self, _transaction: &Bytes) -> bool {
        true
    }

    /// About how many bytes of the state the transaction would read or return if it were executed now.
    /// A replica uses it only to slow down clients that ask for much, so it need not be exact or
    /// deterministic. Implement it if a small transaction can have a large outcome.
    fn estimate_reads(&self, _transaction: &Bytes) -> usize {
        0
    }

    /// Called before each block with the block's version and its epoch's parameters. Only an
    /// application whose rules differ between block versions needs it.
    #[doc(hidden)]
    fn choose_rules(&self, _block_version: u16, _parameters: &Parameters) {}

    /// Applies the next block, and returns one outcome of at most 1 MiB for each transaction.
    ///
    /// A faulty validator can put any bytes into a block, so a bad transaction must give an `Err`
    /// outcome. A [`Fault`] or a panic would stop every replica.
    ///
    /// A transaction's bytes may be a slice of some megabytes, so copy any small part that is kept.
    fn execute(&self, block: &Block) -> Result<Vec<Outcome>, Fault>;

    /// Whether it implements [`speculate`](Self::speculate), [`confirm`](Self::confirm) and
    /// [`discard`](Self::discard). Without them, each receipt takes one more network delay.
    fn supports_speculation(&self) -> bool {
        false
    }

    /// Executes a block that may never commit, with the same outcomes as [`execute`](Self::execute).
    /// It follows the pending blocks, if there are any, and is then pending itself. No query, commit or
    /// snapshot may show what a pending block has done. `execute` is not called while one is pending.
    fn speculate(&self, _block: &Block) -> Result<Vec<Outcome>, Fault> {
        Err("it does not implement `speculate`".into())
    }

    /// The oldest pending block has committed, and now counts as executed.
    fn confirm(&self) {}

    /// Forgets all pending blocks.
    fn discard(&self) {}

    /// What the block that was last executed or speculated has done besides its outcomes, such as a hash
    /// of the state. It is stored with them.
    fn summary(&self) -> Bytes {
        Bytes::new()
    }

    /// What validators certify of the state after that block. A root of over 64 bytes is hashed.
    fn state_root(&self) -> Bytes {
        self.summary()
    }

    /// Whether it implements [`changes`](Self::changes), so that clients can watch its keys.
    fn supports_watches(&self) -> bool {
        false
    }

    /// The keys that a block has changed, in order. Validators certify them. It is called again for old
    /// blocks, so it must depend on nothing but its arguments. A block with changes must have a summary
    /// or an outcome that is not empty, and a key with its value may have at most 1 MiB.
    fn changes(&self, _block: &Block, _outcomes: &[Outcome], _summary: &Bytes) -> Vec<Change> {
        Vec::new()
    }

    /// Stores the state together with the height of the last block executed, all or nothing.
    /// Nothing may be stored before this call. An application that lives in memory needs none.
    fn commit(&self) -> Result<(), Fault> {
        Ok(())
    }

    /// Whether [`commit`](Self::commit) must follow every block. Otherwise it is called about once
    /// a second, which saves syncs.
    fn commits_every_block(&self) -> bool {
        false
    }

    /// The last height that is known to be stored, or 0. On a start, execution goes on from the next.
    /// It is also asked after each commit, and no later block is pruned.
    fn applied_height(&self) -> u64;

    /// Answers from this replica's state, which may lag.
    fn query(&self, query: &Bytes) -> Outcome;

    /// Implement this too if queries have a path, or if the application can be unavailable.
    fn try_query(&self, path: &str, query: &Bytes) -> Result<Outcome, NoAnswer> {
        if !path.is_empty() {
            return Ok(Err("this application takes no path".into()));
        }
        Ok(self.query(query))
    }

    /// Why the application executes nothing for now, if that is so. The replica's status shows it.
    fn trouble(&self) -> Option<String> {
        None
    }

    /// Whether it implements [`snapshot`](Self::snapshot) and [`restore`](Self::restore). Without
    /// them, a replica can join only while some peer has every block that it lacks.
    fn supports_snapshots(&self) -> bool {
        false
    }

    /// The state as it is now, just after a commit. Every replica must give the same items in the
    /// same order. They are read on another thread while execution goes on, and must not show it.
    fn snapshot(&self) -> Result<State<'static>, Fault> {
        Err("it does not implement `snapshot`".into())
    }

    /// Replaces all of the state with a snapshot, and stores it with its `height`. If that is
    /// interrupted it is called again, unless [`applied_height`](Self::applied_height) is `height`.
    fn restore(&self, _height: u64, _state: State<'_>) -> Result<(), Fault> {
        Err("it does not implement `restore`".into())
    }
}
