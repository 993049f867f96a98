//! Text as editors and shells really save it: with a byte-order mark, in UTF-16, with any line end.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::Path,
};

use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::FileError;

/// Far above any genesis, config or proof file, and it stops a mistaken `/dev/zero`.
const MAX_FILE_BYTES: u64 = 64 << 20;
const NO_MARK: &str = "it holds zero bytes, so it is binary, or UTF-16 without a byte-order mark";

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
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or((encoding_rs::UTF_8, 0));
    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]) {
        Some(text) if text.contains('\0') => Err(format!("{NO_MARK}; save it as UTF-8")),
        Some(text) => Ok(text.replace("\r\n", "\n").replace('\r', "\n").replace('\u{a0}', " ")),
        None => Err(format!("it is not valid {}; save it as UTF-8", encoding.name())),
    }
    .map_err(|problem| FileError::new(path, problem))
}

/// The lines of a text stream, each with its number, trimmed and without the blank ones.
pub struct Lines {
    reader: BufReader<Box<dyn Read + Send>>,
    max_bytes: usize,
    number: u64,
    after_carriage_return: bool,
}

impl Lines {
    pub fn new(source: impl Read + Send + 'static, max_bytes: usize) -> Self {
        let utf8 =
            DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(source);
        let reader = BufReader::new(Box::new(utf8) as Box<dyn Read + Send>);
        Self { reader, max_bytes, number: 0, after_carriage_return: false }
    }

    /// Stops early at a line that is too long, so that memory stays bounded.
    fn read_line(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut line = Vec::new();
        while line.len() <= self.max_bytes {
            let buffer = self.reader.fill_buf()?;
            if buffer.is_empty() {
                return Ok(Some(line).filter(|line| !line.is_empty()));
            }
            if std::mem::take(&mut self.after_carriage_return) && buffer[0] == b'\n' {
                self.reader.consume(1);
                continue;
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            line.extend_from_slice(&buffer[..end.unwrap_or(buffer.len())]);
            self.after_carriage_return = end.is_some_and(|end| buffer[end] == b'\r');
            let used = end.map_or(buffer.len(), |end| end + 1);
            self.reader.consume(used);
            if end.is_some() {
                break;
            }
        }
        Ok(Some(line))
    }

    fn next_text(&mut self) -> Result<Option<String>, String> {
        loop {
            self.number += 1;
            let Some(line) = self.read_line().map_err(|e| e.to_string())? else { return Ok(None) };
            if line.len() > self.max_bytes {
                return Err(format!("it is longer than the limit of {} bytes", self.max_bytes));
            } else if line.contains(&0) {
                return Err(format!("{NO_MARK}; save it as UTF-8, or use --file for exact bytes"));
            }
            let text = str::from_utf8(&line)
                .map_err(|_| "it is not UTF-8; save it as UTF-8, or use --file for exact bytes")?;
            if !text.trim().is_empty() {
                return Ok(Some(text.trim().to_owned()));
            }
        }
    }
}

impl Iterator for Lines {
    type Item = Result<(u64, String), String>;

    fn next(&mut self) -> Option<Self::Item> {
        let text = self.next_text().map_err(|problem| format!("line {}: {problem}", self.number));
        text.map(|text| text.map(|text| (self.number, text))).transpose()
    }
}

/// Bytes as text that cannot steer a terminal or forge a log line.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '"' | '\'' | '\\' => text.push(c),
                _ => text.extend(c.escape_debug()),
            }
        }
        text.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")));
    }
    text
}
