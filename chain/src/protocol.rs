//! Which engine a chain runs. Its genesis file chooses that for good.

use std::{fmt, str::FromStr};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Moonshot,
    Pactus,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("this version runs the protocols \"moonshot\" and \"pactus\", not {0:?}")]
pub struct UnknownProtocol(String);

impl Protocol {
    pub const ALL: [Self; 2] = [Self::Moonshot, Self::Pactus];

    /// The genesis digest covers it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Moonshot => "moonshot",
            Self::Pactus => "pactus",
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Protocol {
    type Err = UnknownProtocol;

    fn from_str(name: &str) -> Result<Self, UnknownProtocol> {
        let known = Self::ALL.into_iter().find(|protocol| protocol.name() == name);
        known.ok_or_else(|| UnknownProtocol(name.to_owned()))
    }
}
