//! Following the changes of some keys. For each block, one replica proves that it has shown them all.

use bytes::Bytes;
use futures::Stream;
use suprabft_chain::{ChangesPart, CommitProof};
use suprabft_crypto::codec::Codec;
use suprabft_kv::{Change, Changes};
use suprabft_proto::{ProvedChanges, WatchChangesRequest};
use tonic::Streaming;

use crate::{
    Client, Error,
    calls::{
        blocks::MAX_BLOCK_MEMORY,
        feed::{self, Feed, next_message},
    },
    connection::Replica,
    error::{Failure, check_answer},
    trust::decode_proof,
};

const PURPOSE: &str = "a watch";
/// What a change takes in memory besides its encoding, which can be several times smaller.
const CHANGE_OVERHEAD: usize = 128;

pub fn follow(
    client: Client,
    prefix: Bytes,
    from: u64,
) -> impl Stream<Item = Result<Changes, Error>> + Send {
    async_stream::try_stream! {
        client.require_trust(PURPOSE)?;
        for await page in feed::follow(client.clone(), Watch { client, prefix }, from.max(1)) {
            yield page?;
        }
    }
}

struct Watch {
    client: Client,
    prefix: Bytes,
}

impl Feed for Watch {
    type Message = ProvedChanges;
    type Item = Changes;

    async fn open(
        &self,
        replica: &Replica,
        from: u64,
    ) -> Result<Streaming<ProvedChanges>, Failure> {
        let request = WatchChangesRequest { prefix: self.prefix.clone(), from };
        Ok(replica.rpc().watch_changes(request).await?.into_inner())
    }

    async fn read(
        &self,
        replica: &Replica,
        height: u64,
        first: ProvedChanges,
        rest: &mut Streaming<ProvedChanges>,
    ) -> Result<Changes, Failure> {
        let trust = self.client.require_trust(PURPOSE).map_err(Failure::Denied)?;
        let commit: CommitProof = decode_proof(first.commit)?;
        trust.check_commit(replica, &commit).await?;
        check_answer(commit.header.height.0 == height, "it sent the changes of another block")?;
        let result = trust.check_result(replica, &commit.header, first.result).await?;

        let mut encoding = first.part;
        let mut root = result.as_ref().map(|result| result.header().changes);
        let (mut start, mut received) = (None, 0);
        let mut found = Vec::new();
        loop {
            received += encoding.len();
            let memory = received + found.len() * CHANGE_OVERHEAD;
            check_answer(memory < MAX_BLOCK_MEMORY, "its changes are past every limit")?;
            // A copy, since a slice would keep whatever a liar has padded the message with.
            let part = ChangesPart::decode(encoding.to_vec())?;
            // Nothing certifies the root of a block of version 1.
            let expected = root.map_or_else(|| part.leaves.root(), Ok)?;
            root = Some(expected);
            start = part.verify(&expected, &self.prefix, start)?;
            found.extend(part.into_changes(&self.prefix));
            if start.is_none() {
                break;
            }
            encoding = next_message(rest).await?.part;
        }
        found.sort_unstable_by_key(|(leaf, _)| leaf.number);

        let mut page = Changes::default();
        (page.through, page.verified) = (height, result.is_some());
        for (leaf, value) in found {
            let mut change = Change::new(height, leaf.revision, leaf.key, value);
            change.has_expired = leaf.has_expired;
            page.changes.push(change);
        }
        Ok(page)
    }
}
