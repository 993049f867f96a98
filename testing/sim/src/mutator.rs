//! Blocks that an honest leader would not have made.

use std::time::Duration;

use suprabft_chain::{
    Block, Certificate, Epoch, EpochMark, Header, HeaderFields, PayloadDigest, Timestamp,
};

pub const REMEMBERED_CERTIFICATES: usize = 8;
const FAR_FUTURE: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy)]
enum BlockFlaw {
    FarFuture,
    WrongMark,
    OldParent,
}

/// Each is as likely as it is frequent here.
const FLAWS: [BlockFlaw; 4] =
    [BlockFlaw::FarFuture, BlockFlaw::WrongMark, BlockFlaw::OldParent, BlockFlaw::OldParent];

pub fn rebuilt(block: &Block, edit: impl FnOnce(&mut HeaderFields)) -> Block {
    let mut fields =
        HeaderFields { payload: PayloadDigest::of(&block.batches), ..(*block.header).clone() };
    edit(&mut fields);
    Block { header: Header::new(fields), ..block.clone() }
}

pub fn rival_of(block: &Block) -> Block {
    rebuilt(block, |header| header.time = header.time.next())
}

/// A coin that falls the same way for every peer.
pub fn is_even(time: Timestamp) -> bool {
    time.0.is_multiple_of(2)
}

/// The block with some flaw, and the one of the `old` certificates that it extends, if it does. It
/// chooses by the block's time, so that all peers get the same one and could vote for it.
pub fn flawed<'a>(
    block: &Block,
    epoch: Epoch,
    old: &'a [Certificate],
) -> (Block, Option<&'a Certificate>) {
    let choice = (block.header.time.0 / 2) as usize;
    let old = old.get(choice / FLAWS.len() % REMEMBERED_CERTIFICATES);
    match (FLAWS[choice % FLAWS.len()], old) {
        (BlockFlaw::FarFuture, _) => {
            (rebuilt(block, |header| header.time = header.time.after(FAR_FUTURE)), None)
        }
        (BlockFlaw::OldParent, Some(old)) if old.epoch == epoch => {
            let block = rebuilt(block, |header| {
                header.parent = old.header.digest();
                header.height = old.header.height.next();
            });
            (block, Some(old))
        }
        _ => {
            let mark = if block.header.mark == EpochMark::Open {
                EpochMark::AfterLast
            } else {
                EpochMark::Open
            };
            let bare = Block { header: block.header.clone(), batches: Vec::new(), change: None };
            (rebuilt(&bare, |header| header.mark = mark), None)
        }
    }
}
