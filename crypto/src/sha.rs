//! SHA-256, of one message or of many side by side.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::Hash;

/// A group goes through the lanes only if it fills this share of them, at the least. Otherwise one
/// long message among short ones would cost as much as if all were long.
const LEAST_FILL: (usize, usize) = (1, 3);
/// A message's last block has room for these too.
const PADDING_BYTES: usize = 9;
const BLOCK_BYTES: usize = 64;

static IS_MASKED: AtomicBool = AtomicBool::new(false);

/// From now on this process hashes as on an x86 processor without SHA instructions. It is for
/// benchmarks.
pub fn mask_sha_instructions() {
    IS_MASKED.store(true, Relaxed);
}

/// The SHA-256 of `bytes`.
///
/// It comes from `ring`, whose vector code is much the faster on processors without SHA
/// instructions.
pub fn sha256(bytes: &[u8]) -> Hash {
    sha256_after(&[], bytes)
}

fn sha256_after(prefix: &[u8], bytes: &[u8]) -> Hash {
    if IS_MASKED.load(Relaxed) {
        // `ring` cannot be told what to use.
        let mut hash = [Hash::default()];
        tape_sha256::backends::serial_slices(prefix, &[bytes], &mut hash);
        return hash[0];
    }
    let mut context = ring::digest::Context::new(&ring::digest::SHA256);
    context.update(prefix);
    context.update(bytes);
    context.finish().as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

/// For each of `messages`, the SHA-256 of `prefix` and that message.
///
/// Those of like length are hashed together, each in a lane of the processor's vectors or in turns
/// on its SHA unit.
pub fn sha256_each(prefix: &[u8], messages: &[&[u8]]) -> Vec<Hash> {
    // The lanes compare prefixes. An empty slice may point nowhere, and with AVX-512 `memcmp` then
    // takes longer than the hash.
    let prefix = if prefix.is_empty() { &[0][..0] } else { prefix };
    let lanes = Lanes::best();
    if messages.is_sorted_by_key(|message| blocks_of(prefix, message)) {
        return hash_in_groups(&lanes, prefix, messages);
    }
    let mut order = Vec::from_iter(0..messages.len());
    order.sort_unstable_by_key(|at| messages[*at].len());
    let sorted = Vec::from_iter(order.iter().map(|at| messages[*at]));
    let mut hashes = vec![Hash::default(); messages.len()];
    for (at, hash) in order.into_iter().zip(hash_in_groups(&lanes, prefix, &sorted)) {
        hashes[at] = hash;
    }
    hashes
}

fn blocks_of(prefix: &[u8], message: &[u8]) -> usize {
    (prefix.len() + message.len() + PADDING_BYTES).div_ceil(BLOCK_BYTES)
}

fn hash_in_groups(lanes: &Lanes, prefix: &[u8], messages: &[&[u8]]) -> Vec<Hash> {
    let mut hashes = vec![Hash::default(); messages.len()];
    for (group, hashes) in messages.chunks(lanes.width).zip(hashes.chunks_mut(lanes.width)) {
        if lanes.are_worth_using(prefix, group) {
            (lanes.hash)(prefix, group, hashes);
            continue;
        }
        for (message, hash) in group.iter().zip(hashes) {
            *hash = sha256_after(prefix, message);
        }
    }
    hashes
}

struct Lanes {
    width: usize,
    hash: fn(&[u8], &[&[u8]], &mut [Hash]),
}

impl Lanes {
    fn best() -> Self {
        if IS_MASKED.load(Relaxed) {
            return Self::without_sha_instructions();
        }
        Self { width: tape_sha256::lane_width(), hash: tape_sha256::hash_many_prefixed }
    }

    #[allow(unsafe_code)]
    fn without_sha_instructions() -> Self {
        use tape_sha256::backends;

        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw") {
            // SAFETY: the processor has what this kernel needs.
            let hash = |prefix: &_, group: &[&_], hashes: &mut _| unsafe {
                backends::avx512_16_slices(prefix, group, hashes);
            };
            return Self { width: 16, hash };
        } else if is_x86_feature_detected!("avx2") {
            // SAFETY: the same.
            let hash = |prefix: &_, group: &[&_], hashes: &mut _| unsafe {
                backends::avx2_8_slices(prefix, group, hashes);
            };
            return Self { width: 8, hash };
        }
        Self { width: 1, hash: backends::serial_slices }
    }

    fn are_worth_using(&self, prefix: &[u8], group: &[&[u8]]) -> bool {
        let blocks = group.iter().map(|message| blocks_of(prefix, message));
        let capacity = self.width * blocks.clone().max().unwrap_or(0);
        let (part, whole) = LEAST_FILL;
        group.len() > 1 && blocks.sum::<usize>() * whole >= capacity * part
    }
}
