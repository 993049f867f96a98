//! A text stream of any length, line by line.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::text::NO_MARK;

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
                return Ok(if line.is_empty() { None } else { Some(line) });
            }
            if std::mem::take(&mut self.after_carriage_return) && buffer[0] == b'\n' {
                self.reader.consume(1);
                continue;
            }
            let Some(end) = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r')) else {
                let length = buffer.len();
                line.extend_from_slice(buffer);
                self.reader.consume(length);
                continue;
            };
            line.extend_from_slice(&buffer[..end]);
            self.after_carriage_return = buffer[end] == b'\r';
            self.reader.consume(end + 1);
            break;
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
        match self.next_text() {
            Ok(Some(text)) => Some(Ok((self.number, text))),
            Ok(None) => None,
            Err(problem) => Some(Err(format!("line {}: {problem}", self.number))),
        }
    }
}
