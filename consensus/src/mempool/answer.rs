//! Answering a peer's request from the disk.

use suprabft_chain::Archive;

use super::{fetcher::Item, message::Message};

/// The message with `item`, if the archive has it. Take a request apart with [`Item::all_in`].
pub fn answer<A: Archive>(archive: &A, item: Item) -> Result<Option<Message>, A::Error> {
    Ok(match item {
        Item::Batch(digest) => archive.batch(&digest)?.map(Message::Batch),
        Item::Block(digest) => archive.block(&digest)?.map(Message::Block),
        Item::Segment(from) => archive.segment(from)?.map(Message::Segment),
    })
}
