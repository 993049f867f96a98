//! The mountain range against the recursive definitions of RFC 6962, section 2.1.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use suprabft_chain::{
    BLOCK_VERSION, CertifiedResult, Committee, Genesis, Header, HeaderFields, Height, HistoryRoot,
    Invalid, Parameters, Peaks, ResultCertificate, ResultHeader, ResultProof, Validator,
    ValidatorIndex, Verifier, Weight, history_path,
};
use suprabft_crypto::{Ed25519, Hash, SecretKey, Signer, sha256};

/// Past a power of two, so that every shape of up to five peaks comes up.
const BLOCKS: usize = 35;

/// The largest power of two below `length`.
fn split(length: usize) -> usize {
    length.next_power_of_two() / 2
}

fn rfc_root(digests: &[Hash]) -> Hash {
    match digests {
        [] => sha256(&[]),
        [digest] => sha256(&[&[0][..], digest].concat()),
        _ => {
            let (left, right) = digests.split_at(split(digests.len()));
            sha256(&[&[1][..], &rfc_root(left), &rfc_root(right)].concat())
        }
    }
}

fn rfc_path(number: usize, digests: &[Hash]) -> Vec<Hash> {
    if digests.len() == 1 {
        return Vec::new();
    }
    let (left, right) = digests.split_at(split(digests.len()));
    match number.checked_sub(left.len()) {
        None => [rfc_path(number, left), vec![rfc_root(right)]].concat(),
        Some(number) => [rfc_path(number, right), vec![rfc_root(left)]].concat(),
    }
}

/// A chain with one validator. Its lists are by leaf number.
struct Chain {
    key: SecretKey,
    verifier: Verifier,
    blocks: Vec<Header>,
    results: Vec<ResultHeader>,
    digests: Vec<Hash>,
    /// Before each leaf was appended.
    peaks: Vec<Peaks>,
    /// Every complete subtree, by its level and its last leaf.
    nodes: HashMap<(u32, u64), Hash>,
}

impl Chain {
    fn new(length: usize) -> Self {
        let key = SecretKey::from_seed([1; 32]);
        let validator = Validator { name: "a".into(), key: key.public(), weight: Weight(1) };
        let committee = Arc::new(Committee::new(vec![validator]).unwrap());
        let epoch = Genesis::new("history".into(), committee, Parameters::default()).first_epoch();
        let (mut blocks, mut results, mut peaks) = (Vec::new(), Vec::new(), Vec::new());
        let (mut history, mut nodes) = (Peaks::default(), HashMap::new());
        for number in 0..length as u64 {
            let (version, height) = (BLOCK_VERSION, Height(number + 1));
            let block = Header::new(HeaderFields { version, height, ..(*epoch.root).clone() });
            let result = result_of(&block, history.root());
            peaks.push(history.clone());
            let completed = [vec![result.leaf_hash()], history.push(result.leaf_hash())].concat();
            nodes.extend((0..).zip(completed).map(|(level, hash)| ((level, number), hash)));
            blocks.push(block);
            results.push(result);
        }
        let digests = results.iter().map(ResultHeader::digest).collect();
        let verifier = Verifier::new(epoch, Arc::new(Ed25519::default()));
        Self { key, verifier, blocks, results, digests, peaks, nodes }
    }

    /// What a replica knows that has only the peaks of the first `pruned` leaves.
    fn node(&self, pruned: usize, level: u32, last: u64) -> Result<Hash, (u32, u64)> {
        let known = if last < pruned as u64 {
            self.peaks[pruned].node(level, last)
        } else {
            self.nodes.get(&(level, last)).copied()
        };
        known.ok_or((level, last))
    }

    /// Proves the result `number` with `path`, and a certificate for the result `signed`.
    fn verify(&self, number: usize, signed: usize, path: Vec<Hash>) -> Result<(), Invalid> {
        let header = self.results[signed].clone();
        let signature = self.key.sign(&self.verifier.epoch().signed_bytes(header.statement()));
        let signatures = Arc::new(vec![(ValidatorIndex(0), signature)]);
        let certificate = ResultCertificate { header, signatures };
        let earlier = Some((self.results[number].clone(), path));
        let result = CertifiedResult { certificate, earlier };
        ResultProof { result, deliveries: None, outcomes: None }
            .verify(&self.blocks[number], &self.verifier)
    }
}

fn result_of(block: &Header, history: HistoryRoot) -> ResultHeader {
    ResultHeader {
        epoch: block.epoch,
        height: block.height,
        block: block.digest(),
        deliveries: [0; 32],
        outcomes: [0; 32],
        changes: [0; 32],
        state: Bytes::new(),
        history,
        wanted_committee: Bytes::new(),
    }
}

#[test]
fn the_root_is_that_of_rfc_6962_at_every_size() {
    let chain = Chain::new(300);
    for (size, peaks) in chain.peaks.iter().enumerate() {
        let expected = HistoryRoot { leaves: size as u64, hash: rfc_root(&chain.digests[..size]) };
        assert_eq!(peaks.root(), expected);
    }
}

#[test]
fn the_peaks_of_any_later_size_can_be_gathered_after_pruning() {
    let chain = Chain::new(BLOCKS);
    for size in 0..BLOCKS {
        for pruned in 0..=size {
            let peaks = Peaks::gather(size as u64, |level, last| chain.node(pruned, level, last));
            assert_eq!(peaks.as_ref(), Ok(&chain.peaks[size]), "{pruned} pruned");
        }
    }
}

#[test]
fn the_peaks_give_no_node_that_is_not_a_peak() {
    let chain = Chain::new(BLOCKS);
    for (size, peaks) in chain.peaks.iter().enumerate() {
        let mut given = 0;
        for ((level, last), hash) in &chain.nodes {
            if let Some(node) = peaks.node(*level, *last) {
                assert_eq!(node, *hash);
                given += 1;
            }
        }
        assert_eq!(given, size.count_ones());
    }
}

#[test]
fn every_path_is_that_of_rfc_6962_and_verifies_however_much_is_pruned() {
    let chain = Chain::new(BLOCKS);
    for size in 1..BLOCKS {
        for number in 0..size {
            let expected = rfc_path(number, &chain.digests[..size]);
            for pruned in 0..=number {
                let node = |level, last| chain.node(pruned, level, last);
                let path = history_path(number as u64, size as u64, node);
                assert_eq!(path.as_ref(), Ok(&expected), "{number} of {size}, {pruned} pruned");
            }
            assert_eq!(chain.verify(number, size, expected), Ok(()), "{number} of {size}");
        }
    }
}

#[test]
fn no_other_path_verifies() {
    let chain = Chain::new(12);
    for size in 1..chain.results.len() {
        let paths = Vec::from_iter((0..size).map(|at| rfc_path(at, &chain.digests[..size])));
        for number in 0..chain.results.len() {
            let mut wrong = paths.clone();
            if number < size {
                let right = wrong.remove(number);
                wrong.push([&right[..], &[[0; 32]]].concat());
                wrong.extend(right.split_last().map(|(_, shorter)| shorter.to_vec()));
            }
            for path in wrong {
                assert_eq!(chain.verify(number, size, path), Err(Invalid::Excerpt));
            }
        }
    }
}
