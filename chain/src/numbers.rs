//! Counters that must not be mistaken for one another.

use std::{fmt, time::Duration};

use serde::{Deserialize, Serialize};
use suprabft_crypto::struct_codec;

macro_rules! counter {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        pub struct $name(pub u64);

        struct_codec!($name { 0 });

        impl $name {
            /// Saturates, since peers choose the numbers in their messages.
            pub fn plus(self, n: u64) -> Self {
                Self(self.0.saturating_add(n))
            }

            pub fn minus(self, n: u64) -> Self {
                Self(self.0.saturating_sub(n))
            }

            pub fn next(self) -> Self {
                self.plus(1)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

counter!(
    /// The reign of one committee. The genesis committee's is 0.
    Epoch
);
counter!(
    /// One leader's turn. Each epoch counts from 1; its root block has round 0.
    Round
);
counter!(
    /// One attempt of Pactus's validators to agree how a round ends.
    Step
);
counter!(
    /// A block's distance from genesis.
    Height
);
counter!(
    /// Voting power.
    Weight
);
counter!(
    /// Wall-clock time, in microseconds since 1970.
    Timestamp
);

impl Step {
    pub const FIRST: Self = Self(0);
}

impl Timestamp {
    pub fn after(self, duration: Duration) -> Self {
        self.plus(duration.as_micros().try_into().unwrap_or(u64::MAX))
    }

    pub fn before(self, duration: Duration) -> Self {
        self.minus(duration.as_micros().try_into().unwrap_or(u64::MAX))
    }
}

/// A validator's position in the committee of one epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ValidatorIndex(pub u16);
struct_codec!(ValidatorIndex { 0 });
