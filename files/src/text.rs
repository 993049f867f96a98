//! Reading small files. Text is UTF-8, or UTF-16 with a byte-order mark, and is never rewritten.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use crate::FileError;

/// Far above any genesis, config or proof file, and it stops a mistaken `/dev/zero`.
const MAX_FILE_BYTES: u64 = 64 << 20;
/// The TOML parser needs about 150 bytes for each space, line end or punctuation mark. A committee
/// of the largest size has fewer than 10,000 of them.
const MAX_TOML_SEPARATORS: usize = 1_000_000;
pub(crate) const NO_MARK: &str =
    "it holds zero bytes, so it is binary, or UTF-16 without a byte-order mark";
const NO_BREAK_SPACE: char = '\u{a0}';

/// Reads a small file as it is.
pub fn read_bytes(path: &Path) -> Result<Vec<u8>, FileError> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|f| f.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    match read {
        Ok(length) if length as u64 <= MAX_FILE_BYTES => Ok(bytes),
        Ok(_) => Err(FileError::new(path, "it is larger than 64 MiB; check the path")),
        Err(error) if error.kind() == io::ErrorKind::NotFound && path.is_symlink() => {
            Err(FileError::new(path, "it is a symbolic link to nothing; check the mount"))
        }
        Err(error) => Err(FileError::new(path, error)),
    }
}

/// Reads a small text file. Only its byte-order mark is left out.
pub fn read_text(path: &Path) -> Result<String, FileError> {
    let bytes = read_bytes(path)?;
    let (text, encoding, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
    let refuse = |why: &str| Err(FileError::new(path, format!("{why}; save it as UTF-8")));
    if is_malformed {
        return refuse(&format!("it is not valid {}", encoding.name()));
    }
    if text.contains('\0') {
        return refuse(NO_MARK);
    }
    Ok(text.into_owned())
}

/// Reads a file that may hold PEM. PEM parsers pass over a block with a no-break space, which
/// comes with pasting from a web page, and do not say why.
pub fn read_pem(path: &Path) -> Result<String, FileError> {
    let text = read_text(path)?;
    let mut is_in_block = false;
    for (number, line) in (1..).zip(text.lines()) {
        is_in_block |= line.contains("-----BEGIN");
        if is_in_block && line.contains(NO_BREAK_SPACE) {
            let cause = invisible_cause(&text, number);
            return Err(FileError::new(path, format!("line {number}: it is not PEM{cause}")));
        }
        is_in_block &= !line.contains("-----END");
    }
    Ok(text)
}

/// Parses a TOML file. The error is one line, with the line number.
pub fn read_toml<T: serde::de::DeserializeOwned>(path: &Path) -> Result<T, FileError> {
    parse_toml(path, &read_text(path)?)
}

/// As [`read_toml`], for the `text` that was read from `path`.
pub fn parse_toml<T: serde::de::DeserializeOwned>(path: &Path, text: &str) -> Result<T, FileError> {
    let separators = text.bytes().filter(|byte| !byte.is_ascii_alphanumeric()).count();
    if separators > MAX_TOML_SEPARATORS {
        let problem = "it has far too many entries for a suprabft file; check the path";
        return Err(FileError::new(path, problem));
    }
    toml::from_str(text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let line = 1 + before.matches('\n').count();
        let problem = format!("line {line}: {}", error.message().replace('\n', "; "));
        FileError::new(path, problem + invisible_cause(text, line))
    })
}

/// What to add to a syntax error in this `line` of `text`, if the line has a character that an
/// editor does not show. Lines count from 1.
fn invisible_cause(text: &str, line: usize) -> &'static str {
    let line = text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
    if line.contains(NO_BREAK_SPACE) {
        "; the line has a no-break space (U+00A0), so type a plain space in its place"
    } else if line.contains('\r') {
        "; a carriage return alone does not end a line, so save the file with LF or CRLF"
    } else {
        ""
    }
}
