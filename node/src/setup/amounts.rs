//! Settings that are a size, or either a size or a duration.

use std::{fmt, str::FromStr, time::Duration};

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

const LEAST_TIME: Duration = Duration::from_secs(1);
const LEAST_BYTES: u64 = 1_000_000;

/// A number of bytes, which is written with a unit such as `MB` or `GiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Size(pub u64);

impl TryFrom<String> for Size {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.trim();
        match ByteSize::from_str(text) {
            Ok(size) if text.ends_with(['B', 'b']) => Ok(Self(size.as_u64())),
            _ => Err("expected a size with its unit, like 500MB or 2GiB"),
        }
    }
}

impl From<Size> for String {
    /// Exactly, and in the largest unit that allows that.
    fn from(Size(bytes): Size) -> Self {
        let units = [
            ("TiB", bytesize::TIB),
            ("TB", bytesize::TB),
            ("GiB", bytesize::GIB),
            ("GB", bytesize::GB),
            ("MiB", bytesize::MIB),
            ("MB", bytesize::MB),
        ];
        let fits = units.into_iter().find(|(_, unit)| bytes > 0 && bytes.is_multiple_of(*unit));
        let (name, unit) = fits.unwrap_or(("B", 1));
        format!("{}{name}", bytes / unit)
    }
}

impl fmt::Display for Size {
    /// Rounded, for people.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        ByteSize(self.0).display().si().fmt(f)
    }
}

/// How much of the chain's history a replica keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Retain {
    #[default]
    All,
    Time(Duration),
    Bytes(u64),
}

impl TryFrom<String> for Retain {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        const EXPECTED: &str = "retain is `all`, a duration like 30days, or a size like 50GB";
        let text = text.trim();
        if text.eq_ignore_ascii_case("all") {
            return Ok(Self::All);
        }
        // Months to the parser, and megabytes to many people.
        if text.ends_with('M') {
            return Err(EXPECTED);
        }
        match (Size::try_from(text.to_owned()), humantime::parse_duration(text)) {
            (Ok(Size(bytes)), _) if bytes >= LEAST_BYTES => Ok(Self::Bytes(bytes)),
            (_, Ok(time)) if time >= LEAST_TIME => Ok(Self::Time(time)),
            (Err(_), Err(_)) => Err(EXPECTED),
            _ => Err("retain must be at least 1s or 1MB"),
        }
    }
}

impl From<Retain> for String {
    fn from(retain: Retain) -> Self {
        match retain {
            Retain::All => "all".into(),
            Retain::Time(time) => humantime::format_duration(time).to_string(),
            Retain::Bytes(bytes) => Size(bytes).into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::Retain;

    #[test]
    fn retain_is_read_as_it_is_meant_and_written_so_that_it_reads_the_same() {
        for (text, meant) in [
            ("All", Retain::All),
            ("10m", Retain::Time(Duration::from_secs(600))),
            (" 30days ", Retain::Time(Duration::from_secs(30 * 86_400))),
            ("50GB", Retain::Bytes(50_000_000_000)),
            ("1.5 gib", Retain::Bytes(3 << 29)),
            ("1234567B", Retain::Bytes(1_234_567)),
        ] {
            assert_eq!(Retain::try_from(text.to_owned()), Ok(meant), "{text}");
            assert_eq!(Retain::try_from(String::from(meant)), Ok(meant), "{text}");
        }
    }

    #[test]
    fn a_retain_that_could_be_misread_or_would_keep_nothing_is_refused() {
        for text in ["", "10", "0", "50M", "50G", "-1GB", "1,5GB", "0s", "10ms", "0GB", "5kB"] {
            assert!(Retain::try_from(text.to_owned()).is_err(), "{text}");
        }
    }
}
