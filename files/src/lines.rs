//! A text stream of any length, line by line.
//!
//! It drives `encoding_rs` itself, since `encoding_rs_io` replaces malformed bytes. They would then be
//! submitted as other data, and no error could name their line.

use std::io::{BufRead, BufReader, Read};

use encoding_rs::{Decoder, DecoderResult};

use crate::text::NO_MARK;

const CHUNK_BYTES: usize = 8 << 10;
const ADVICE: &str = "save it as UTF-8, or use --file for exact bytes";

/// The lines of a text stream, each with its number and without its line end. Lines that have
/// nothing but spaces and tabs are skipped. An error ends the stream.
pub struct Lines {
    source: BufReader<Box<dyn Read + Send>>,
    decoder: Decoder,
    /// The latest piece of text, of which `taken` bytes have gone into lines.
    chunk: String,
    taken: usize,
    after_chunk: Rest,
    max_bytes: usize,
    number: u64,
    after_carriage_return: bool,
}

/// What follows the text that has been decoded.
#[derive(Clone, Copy)]
enum Rest {
    Unread,
    Malformed,
    Nothing,
}

impl Lines {
    pub fn new(source: impl Read + Send + 'static, max_bytes: usize) -> Self {
        Self {
            source: BufReader::new(Box::new(source)),
            // It changes to UTF-16 if the stream begins with that byte-order mark.
            decoder: encoding_rs::UTF_8.new_decoder(),
            chunk: String::with_capacity(CHUNK_BYTES),
            taken: 0,
            after_chunk: Rest::Unread,
            max_bytes,
            number: 0,
            after_carriage_return: false,
        }
    }

    /// Decodes until there is text to take. Returns false at the end of the stream.
    fn fill_chunk(&mut self) -> Result<bool, String> {
        while self.taken == self.chunk.len() {
            match self.after_chunk {
                Rest::Unread => self.decode_chunk()?,
                Rest::Malformed => {
                    return Err(format!("it is not {}; {ADVICE}", self.decoder.encoding().name()));
                }
                Rest::Nothing => return Ok(false),
            }
        }
        Ok(true)
    }

    fn decode_chunk(&mut self) -> Result<(), String> {
        let bytes = self.source.fill_buf().map_err(|error| error.to_string())?;
        let is_last = bytes.is_empty();
        self.chunk.clear();
        self.taken = 0;
        let (result, read) =
            self.decoder.decode_to_string_without_replacement(bytes, &mut self.chunk, is_last);
        self.source.consume(read);
        self.after_chunk = match result {
            DecoderResult::Malformed(..) => Rest::Malformed,
            DecoderResult::InputEmpty if is_last => Rest::Nothing,
            DecoderResult::InputEmpty | DecoderResult::OutputFull => Rest::Unread,
        };
        Ok(())
    }

    /// Stops early at a line that is too long, so that memory stays bounded.
    fn read_line(&mut self) -> Result<Option<String>, String> {
        let mut line = String::new();
        while line.len() <= self.max_bytes {
            if !self.fill_chunk()? {
                return Ok(if line.is_empty() { None } else { Some(line) });
            }
            let text = &self.chunk[self.taken..];
            if std::mem::take(&mut self.after_carriage_return) && text.starts_with('\n') {
                self.taken += 1;
                continue;
            }
            let Some(end) = text.find(['\n', '\r']) else {
                line.push_str(text);
                self.taken = self.chunk.len();
                continue;
            };
            line.push_str(&text[..end]);
            self.after_carriage_return = text[end..].starts_with('\r');
            self.taken += end + 1;
            break;
        }
        Ok(Some(line))
    }

    fn next_text(&mut self) -> Result<Option<String>, String> {
        loop {
            self.number += 1;
            let Some(line) = self.read_line()? else { return Ok(None) };
            if line.len() > self.max_bytes {
                return Err(format!("it is longer than the limit of {} bytes", self.max_bytes));
            }
            if line.contains('\0') {
                return Err(format!("{NO_MARK}; {ADVICE}"));
            }
            if line.bytes().any(|byte| byte != b' ' && byte != b'\t') {
                return Ok(Some(line));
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
            Err(problem) => {
                self.taken = self.chunk.len();
                self.after_chunk = Rest::Nothing;
                Some(Err(format!("line {}: {problem}", self.number)))
            }
        }
    }
}
