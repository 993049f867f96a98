//! Results go to stdout, as text or JSON. Progress goes to stderr.

use std::{fmt::Display, io::Write};

use anyhow::Result;
use comfy_table::{Table, presets};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use suprabft_files::printable;

/// Whoever was reading stdout has stopped, as `head` does.
#[derive(Debug)]
pub struct Closed;

impl Display for Closed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("stdout is closed")
    }
}

impl std::error::Error for Closed {}

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

/// A JSON object with the field `verified` added.
#[derive(Serialize)]
pub struct Marked<T> {
    #[serde(flatten)]
    pub value: T,
    pub verified: bool,
}

impl Output {
    pub fn result<T: Display>(
        &self,
        value: &impl Serialize,
        text: impl FnOnce() -> T,
    ) -> Result<()> {
        if self.json { print(serde_json::to_string(value)?) } else { print(text()) }
    }

    /// For what replicas have said. The first line of the text says if it is unverified.
    pub fn answer(
        &self,
        value: &impl Serialize,
        verified: bool,
        text: impl FnOnce() -> String,
    ) -> Result<()> {
        self.verifiable(&Marked { value, verified }, verified, text)
    }

    /// As [`Self::answer`], for a value that has the field `verified` already.
    pub fn verifiable(
        &self,
        value: &impl Serialize,
        verified: bool,
        text: impl FnOnce() -> String,
    ) -> Result<()> {
        self.result(value, || {
            let mut text = text();
            if !verified {
                text.insert_str(text.find('\n').unwrap_or(text.len()), " (unverified)");
            }
            text
        })
    }

    /// As [`Self::answer`], where the text is the user's own data. Nothing is added to that, so it is
    /// stderr that says if it is unverified.
    pub fn data(
        &self,
        value: &impl Serialize,
        verified: bool,
        text: impl FnOnce() -> String,
    ) -> Result<()> {
        if !verified && !self.json {
            note("unverified: this is one replica's word, and may be stale");
        }
        self.result(&serde_json::to_value(Marked { value, verified })?, text)
    }

    /// For the result of a command that then fails. As JSON, it goes with the failure.
    pub fn text_only<T: Display>(&self, text: impl FnOnce() -> T) {
        if !self.json {
            _ = print(text());
        }
    }
}

pub fn print(text: impl Display) -> Result<()> {
    writeln!(std::io::stdout(), "{text}").map_err(|error| match error.kind() {
        std::io::ErrorKind::BrokenPipe => Closed.into(),
        _ => error.into(),
    })
}

pub fn note(text: impl Display) {
    _ = writeln!(std::io::stderr(), "{text}");
}

pub fn warn(text: impl Display) {
    note(format!("warning: {text}"));
}

/// A value that is a command's whole result. It keeps its line ends and tabs, which cannot be taken
/// for other output there. Only what could steer a terminal, or is not text, is escaped.
pub fn whole_value(value: &[u8]) -> String {
    let line =
        |line: &[u8]| Vec::from_iter(line.split(|byte| *byte == b'\t').map(printable)).join("\t");
    let text = Vec::from_iter(value.split(|byte| *byte == b'\n').map(line)).join("\n");
    if text.as_bytes() != value {
        note("Some bytes are shown as escapes; --json gives the exact value.");
    }
    text
}

pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(header).add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

/// It is drawn only on a terminal.
pub fn progress(length: u64, unit: &str) -> ProgressBar {
    let template = format!("{{bar:40}} {{pos}}/{{len}} {unit}, {{eta}} left");
    let style = ProgressStyle::with_template(&template).expect("the template is valid");
    ProgressBar::new(length).with_style(style).with_finish(indicatif::ProgressFinish::AndClear)
}
