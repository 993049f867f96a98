//! Text as editors and shells really save it: with a byte-order mark, in UTF-16, with any line end.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use encoding_rs::Encoding;

use crate::FileError;

/// Far above any genesis, config or proof file, and it stops a mistaken `/dev/zero`.
const MAX_FILE_BYTES: u64 = 64 << 20;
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

/// Reads a settings, key or proof file. Its lines come back ending in `\n`.
pub fn read_text(path: &Path) -> Result<String, FileError> {
    let bytes = read_bytes(path)?;
    let (encoding, mark_length) = Encoding::for_bom(&bytes).unwrap_or((encoding_rs::UTF_8, 0));
    let refuse = |why: &str| Err(FileError::new(path, format!("{why}; save it as UTF-8")));
    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark_length..]) {
        None => refuse(&format!("it is not valid {}", encoding.name())),
        Some(text) if text.contains('\0') => refuse(NO_MARK),
        Some(text) => {
            Ok(text.replace("\r\n", "\n").replace('\r', "\n").replace(NO_BREAK_SPACE, " "))
        }
    }
}

/// Parses a TOML file. The error is one line, with the line number.
pub fn read_toml<T: serde::de::DeserializeOwned>(path: &Path) -> Result<T, FileError> {
    parse_toml(path, &read_text(path)?)
}

/// As [`read_toml`], for the `text` that was read from `path`.
pub fn parse_toml<T: serde::de::DeserializeOwned>(path: &Path, text: &str) -> Result<T, FileError> {
    toml::from_str(text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let line = 1 + before.matches('\n').count();
        FileError::new(path, format!("line {line}: {}", error.message().replace('\n', "; ")))
    })
}
