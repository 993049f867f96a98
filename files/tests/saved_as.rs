//! Files as people really save them give the same result as clean ones, or a message with the cause.

use std::{fs, io::Cursor, os::unix::fs::PermissionsExt, path::Path};

use suprabft_chain::{Kept, Timestamp};
use suprabft_crypto::{SecretKey, Signer};
use suprabft_files::{
    FileError, Lines, check_recovery, printable, read_genesis, read_key, read_text,
};

/// The same lines, saved in other ways.
fn encodings(clean: &str) -> Vec<Vec<u8>> {
    let utf16 = |order: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{clean}").encode_utf16().flat_map(order).collect()
    };
    let texts = [
        format!("\u{feff}{clean}"),
        clean.replace('\n', "\r\n"),
        clean.trim_end_matches('\n').into(),
    ];
    texts
        .map(String::into_bytes)
        .into_iter()
        .chain([utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)])
        .collect()
}

fn variants(clean: &str) -> Vec<Vec<u8>> {
    [encodings(clean), encodings(&clean.replace('\n', " \t\n\n  "))].concat()
}

fn read<T>(
    reader: fn(&Path) -> Result<T, FileError>,
    bytes: impl AsRef<[u8]>,
) -> Result<T, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    reader(file.path()).map_err(|error| error.to_string())
}

fn genesis(order: [u8; 2], key_text: impl Fn(String) -> String) -> String {
    let validators = order.map(|n| {
        let key = key_text(SecretKey::from_seed([n; 32]).public().to_string());
        format!("[[validators]]\nname = \"v{n}\"\nkey = \"{key}\"\nweight = {n}\n")
    });
    format!("chain_id = \"test\"\nprotocol = \"moonshot\"\n{}", validators.concat())
}

#[test]
fn a_genesis_has_one_digest_however_it_is_written() {
    let clean = genesis([1, 2], |key| key);
    let rewritten = [
        genesis([2, 1], |key| key.to_uppercase()),
        format!("# ours\n{}", genesis([1, 2], |key| format!(" 0x{key}"))),
    ];
    let digest = read(read_genesis, &clean).unwrap().digest();
    for bytes in variants(&clean).into_iter().chain(rewritten.map(String::into_bytes)) {
        assert_eq!(read(read_genesis, bytes).unwrap().digest(), digest);
    }
}

#[test]
fn a_bad_genesis_is_refused_with_the_cause() {
    let clean = genesis([1, 2], |key| key);
    let small_order = format!("01{}", "00".repeat(31));
    for (bytes, cause) in [
        (clean.replace("weight", "wieght").into_bytes(), "line 6: unknown field `wieght`"),
        (clean.replace("weight = 1", "weight = 0").into_bytes(), "the weight of v1"),
        (clean.replace("moonshot", "raft").into_bytes(), "not \"raft\""),
        (clean.replace("weight =", "weight\u{a0}=").into_bytes(), "a no-break space (U+00A0)"),
        (format!("# ours\n{clean}").replace('\n', "\r").into_bytes(), "a carriage return alone"),
        (format!("a = [{}]", "1,".repeat(2_000_000)).into_bytes(), "far too many entries"),
        (format!("a = {}", "[".repeat(100_000)).into_bytes(), "recursion depth"),
        (genesis([1, 1], |key| key).into_bytes(), "v1 repeats"),
        (
            genesis([1, 2], |key| key[2..].into()).into_bytes(),
            "expected 64 hex digits, but found 62",
        ),
        (
            clean
                .replacen(&SecretKey::from_seed([1; 32]).public().to_string(), &small_order, 1)
                .into_bytes(),
            "not a sound",
        ),
        (
            clean.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            "UTF-16 without a byte-order mark",
        ),
    ] {
        let error = read(read_genesis, bytes).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_key_reads_the_same_however_it_is_saved_and_is_never_quoted() {
    let hex = "ab".repeat(32);
    for bytes in
        variants(&format!("{hex}\n"))
            .into_iter()
            .chain([format!("0x{}", hex.to_uppercase()).into_bytes()])
    {
        assert_eq!(read(read_key, bytes).unwrap().expose_seed(), [0xab; 32]);
    }
    assert!(!read(read_key, format!("{hex}x")).unwrap_err().contains("abab"));
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, hex)
        .and(fs::set_permissions(&file, fs::Permissions::from_mode(0o644)))
        .unwrap();
    assert!(read_key(file.path()).unwrap_err().to_string().contains("chmod 600"));
}

#[test]
fn lines_are_the_same_however_they_are_saved() {
    let lines = |bytes: Vec<u8>| {
        Lines::new(Cursor::new(bytes), 20)
            .map(|line| line.map(|l| l.1))
            .collect::<Result<Vec<_>, _>>()
    };
    let clean = " one \n\ntwo\u{a0}é\t\n \t\n\u{a0}\n";
    for bytes in encodings(clean).into_iter().chain([clean.replace('\n', "\r").into_bytes()]) {
        assert_eq!(lines(bytes).unwrap(), [" one ", "two\u{a0}é\t", "\u{a0}"]);
    }
    let lone_surrogate = b"\xff\xfea\0\n\0\x00\xd8b\0\n\0";
    assert!(lines(lone_surrogate.into()).unwrap_err().starts_with("line 2: it is not UTF-16LE"));
    assert!(lines(b"ok\ncaf\xe9\n".into()).unwrap_err().starts_with("line 2: it is not UTF-8"));
    assert!(lines(vec![b'x'; 21]).unwrap_err().contains("limit of 20 bytes"));
}

#[test]
fn printable_text_cannot_steer_a_terminal() {
    assert_eq!(
        printable(b"a\x1b[2J\n\xff \"\xc3\xa9\"\xe2\x80\xae"),
        "a\\u{1b}[2J\\n\\xff \"é\"\\u{202e}"
    );
}

#[test]
fn printable_text_keeps_the_spaces_and_marks_of_any_script() {
    let text = "1\u{a0}000 e\u{301} हिंदी 👩\u{200d}💻";
    assert_eq!(printable(text.as_bytes()), text);
}

#[test]
fn text_is_decoded_and_never_rewritten() {
    let text = "1\u{a0}000\r\nnext\rlast\n";
    assert_eq!(read(read_text, format!("\u{feff}{text}")).unwrap(), text);
}

#[test]
fn a_line_is_whole_across_the_pieces_in_which_it_is_decoded() {
    let long = "é€😀".repeat(5000);
    for bytes in encodings(&format!("{long}\n{long}\n")) {
        let lines: Result<Vec<_>, _> = Lines::new(Cursor::new(bytes), 1 << 20).collect();
        assert_eq!(lines.unwrap(), [(1, long.clone()), (2, long.clone())]);
    }
}

/// A recovery that keeps no block needs no signature, so anyone can write a file with many.
#[test]
fn a_genesis_cannot_hold_recoveries_without_end() {
    let first = read(read_genesis, genesis([1, 2], |key| key)).unwrap();
    let last = first.block().header.digest();
    let recovered = (1..=257).try_fold(first.clone(), |before, number| {
        let drafted = Timestamp(number);
        let kept = Kept { last, epochs: Vec::new(), committed: None, certified: None, drafted };
        check_recovery(&before, kept, first.committee.validators().to_vec(), first.parameters)
            .map_err(|why| format!("recovery {number}: {why}"))
    });
    assert_eq!(
        recovered.err().unwrap(),
        "recovery 257: a chain can be recovered at most 256 times"
    );
}

#[test]
fn a_no_break_space_in_a_pasted_pem_block_is_named() {
    let pasted =
        "Ann\u{a0}Lee's\n-----BEGIN\u{a0}PRIVATE KEY-----\nAAAA\n-----END PRIVATE KEY-----\n";
    let error = read(read_key, pasted).unwrap_err();
    assert!(error.contains("line 2") && error.contains("no-break space"), "{error}");
}
