use suprabft_crypto::{Hash, mask_sha_instructions, sha256, sha256_each};

/// Past several blocks, and so past every case of the padding.
const LONGEST: usize = 700;
/// Past two of the widest groups.
const MOST: usize = 70;

fn plain(prefix: &[u8], message: &[u8]) -> Hash {
    let hash = ring::digest::digest(&ring::digest::SHA256, &[prefix, message].concat());
    hash.as_ref().try_into().unwrap()
}

#[track_caller]
fn assert_hashes(lengths: impl Iterator<Item = usize>) {
    let noise = Vec::from_iter((0..2000_u32).flat_map(|number| plain(&[], &number.to_be_bytes())));
    let messages = Vec::from_iter((0..).zip(lengths).map(|(at, length)| &noise[at..at + length]));
    for prefix in [&[][..], &[1]] {
        let expected = Vec::from_iter(messages.iter().map(|message| plain(prefix, message)));
        assert_eq!(sha256_each(prefix, &messages), expected);
    }
    for message in messages {
        assert_eq!(sha256(message), plain(&[], message));
    }
}

fn assert_all_lengths_and_counts() {
    for length in 0..=LONGEST {
        assert_hashes(std::iter::repeat_n(length, MOST / 2));
        assert_hashes((0..MOST).map(|at| length + at * 37 % 150));
    }
    for count in 0..=MOST {
        assert_hashes(std::iter::repeat_n(64, count));
        assert_hashes((0..count).map(|at| if at % 20 == 3 { 50_000 } else { at }));
    }
}

/// One test, since the mask lasts as long as the process.
#[test]
fn hashes_side_by_side_are_the_plain_ones_with_and_without_sha_instructions() {
    assert_all_lengths_and_counts();
    mask_sha_instructions();
    assert_all_lengths_and_counts();
}
