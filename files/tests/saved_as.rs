//! Files as people really save them give the same result as clean ones, or a message with the cause.

use std::{fs, io::Cursor, os::unix::fs::PermissionsExt, path::Path};

use suprabft_crypto::{SecretKey, Signer};
use suprabft_files::{FileError, Lines, printable, read_genesis, read_key};

fn variants(clean: &str) -> Vec<Vec<u8>> {
    let utf16 = |order: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{clean}").encode_utf16().flat_map(order).collect()
    };
    let texts = [
        format!("\u{feff}{clean}"),
        clean.replace('\n', "\r\n"),
        clean.replace('\n', " \t\n\n  "),
        clean.trim_end().into(),
    ];
    texts
        .map(String::into_bytes)
        .into_iter()
        .chain([utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)])
        .collect()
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
    for bytes in variants("one\ntwo é\nthree\n") {
        assert_eq!(lines(bytes).unwrap(), ["one", "two é", "three"]);
    }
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
