//! Joining from a snapshot, by the rules that the daemon uses to ask for one, trust it and
//! install it.
//!
//! The exchange itself takes no time here. Each peer that can be reached offers what it has just then,
//! so a joiner waits until a weak quorum stands at one height.

use std::{collections::BTreeSet, time::Duration};

use bytes::Bytes;
use suprabft_chain::{
    Archive, Chunker, Committed, Height, Installation, Manifest, Offers, Peaks, Remembered,
    Snapshot, SnapshotOffer, TxId, items_in,
};
use suprabft_consensus::mempool::Claims;
use suprabft_crypto::{Hash, codec::Codec, sha256};

use crate::{
    coverage::{Coverage, Path},
    node::Node,
};

pub struct Joining<'a> {
    pub nodes: &'a mut [Node],
    pub coverage: &'a mut Coverage,
    pub now: Duration,
}

pub struct Fetched {
    snapshot: Snapshot,
    /// All that any peer has sent, true or false.
    chunks: Vec<Bytes>,
    /// From block 0 up to the snapshot's.
    chain: Vec<Committed>,
}

impl Joining<'_> {
    /// `None` if the node needs no snapshot, or cannot get one now.
    pub fn fetch(self, index: usize, reachable: &[usize]) -> Option<Fetched> {
        let joiner = &self.nodes[index];
        let mempool = joiner.process.as_ref()?.replica.mempool();
        let tip = mempool.tip().height;
        let mut peers = Vec::new();
        if mempool.peers().values().any(|peer| peer.earliest > tip.next()) {
            let is_up = |peer: &Node| peer.process.as_ref().is_some_and(|it| it.backlog.is_none());
            peers.extend(reachable.iter().filter(|peer| is_up(&self.nodes[**peer])));
            peers.retain(|peer: &usize| self.nodes[*peer].key() != joiner.key());
        }
        let mut offers = Offers::new(&joiner.genesis, joiner.scheme.clone());
        for peer in &peers {
            while let Ok(Some(proof)) = self.nodes[*peer].disk.epoch_proof(offers.epoch().number) {
                offers.add_epoch(proof).expect("what a replica has stored is genuine");
            }
        }
        let process = self.nodes[index].process.as_mut()?;
        let committee = &offers.epoch().committee;
        let claims = Claims { peers: process.replica.mempool().peers(), committee, now: self.now };
        if !process.straggler.needs_snapshot(tip, &claims) {
            return None;
        }

        let mut chunks = Vec::new();
        for peer in peers.iter().map(|peer| &self.nodes[*peer]).filter(|it| it.delivered > tip) {
            let offer = make(peer, &mut chunks);
            offers.add(peer.key(), offer).expect("its block and its signature are genuine");
            if !peer.honest {
                self.coverage.hit(Path::FalseSnapshotOffered);
            }
        }
        let snapshot = offers.agreed()?;
        let source = self.nodes.iter().find(|node| node.delivered >= snapshot.height())?;
        let chain = source.disk.synced.chain[..snapshot.height().0 as usize].to_vec();
        Some(Fetched { snapshot, chunks, chain })
    }
}

/// All Byzantine nodes tell the same lie, so that their weights add up.
fn make(node: &Node, chunks: &mut Vec<Bytes>) -> SnapshotOffer {
    let remembered = node.index.iter().filter(|(id, _)| node.remembers(id));
    let ids = remembered.map(|(id, entry)| (*id, *entry).encode());
    let state = if node.honest { node.state } else { sha256(b"a false state") };
    let block = node.disk.synced.chain[node.delivered.0 as usize].block.clone();
    let manifest = Manifest {
        block: block.header.clone(),
        results: Peaks::default(),
        ids: cut(ids, chunks),
        state: cut([state.to_vec()].into_iter(), chunks),
    };
    let Ok(proof) = node.disk.commit_proof(node.delivered);
    SnapshotOffer::sign(manifest, Committed { block, proof }, &*node.signer, node.genesis.digest())
}

fn cut(items: impl Iterator<Item = Vec<u8>>, chunks: &mut Vec<Bytes>) -> Vec<Hash> {
    let mut chunker = Chunker::default();
    let mut own = Vec::from_iter(items.filter_map(|item| chunker.push(&item.into())));
    own.extend(chunker.finish());
    let digests = own.iter().map(|chunk| sha256(chunk)).collect();
    chunks.extend(own.into_iter().map(Bytes::from));
    digests
}

impl Fetched {
    pub fn height(&self) -> Height {
        self.snapshot.height()
    }

    fn items(&self, digests: &[Hash]) -> Vec<Bytes> {
        let chunk = |digest: &Hash| self.chunks.iter().find(|chunk| sha256(chunk) == *digest);
        let chunks = digests.iter().map(|digest| chunk(digest).expect("a signer has sent it"));
        chunks.cloned().flat_map(items_in).collect()
    }

    /// `node` is stopped. Returns false if its last write has taken it to the snapshot's height.
    pub fn install(&self, node: &mut Node) -> bool {
        let saved = node.disk.synced.saved();
        if saved.tip.height >= self.height() {
            return false;
        }
        let manifest = &self.snapshot.manifest;
        let decode = |item| <(TxId, Remembered)>::decode(item).expect("an honest node has made it");
        node.index = self.items(&manifest.ids).into_iter().map(decode).collect();
        node.state = Hash::decode(self.items(&manifest.state).remove(0)).expect("it is a digest");

        let mut delivered = BTreeSet::new();
        for (digest, batch) in &node.disk.synced.batches {
            if batch.ids().iter().all(|id| node.index.contains_key(id)) {
                delivered.insert(*digest);
            }
        }
        let installation =
            Installation::plan(&self.snapshot, &node.genesis, &saved, node.key(), &delivered);
        let contents = &mut node.disk.synced;
        contents.install(installation, &self.chain[saved.tip.height.0 as usize + 1..]);
        node.delivered = self.height();
        node.rule = contents.epoch_of(&manifest.block, &node.genesis).replay_rule(&manifest.block);
        true
    }
}
