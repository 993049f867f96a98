//! What one process shows the others, and how that fits in a word.

use crate::Error;

const PREFERENCE_BITS: u32 = 2;
const NONE: u64 = 0;
const ZERO: u64 = 1;
const ONE: u64 = 2;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Round(pub u64);

impl Round {
    pub const FIRST: Self = Self(1);
    const LAST: Self = Self(u64::MAX >> PREFERENCE_BITS);

    pub fn next(self) -> Result<Self, Error> {
        if self == Self::LAST { Err(Error::RoundOverflow) } else { Ok(Self(self.0 + 1)) }
    }
}

/// The default is that of a process that has not started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Register {
    pub round: Round,
    pub preference: Option<bool>,
}

impl Register {
    pub(crate) fn pack(self) -> u64 {
        let preference = match self.preference {
            None => NONE,
            Some(false) => ZERO,
            Some(true) => ONE,
        };
        self.round.0 << PREFERENCE_BITS | preference
    }

    pub(crate) fn unpack(word: u64) -> Self {
        let preference = match word % (1 << PREFERENCE_BITS) {
            NONE => None,
            other => Some(other == ONE),
        };
        Self { round: Round(word >> PREFERENCE_BITS), preference }
    }
}

#[cfg(test)]
mod tests {
    use super::{Error, Register, Round};

    #[test]
    fn every_round_that_can_be_reached_fits_a_word_and_the_next_is_an_error() {
        for round in [Round::default(), Round::FIRST, Round::LAST] {
            for preference in [None, Some(false), Some(true)] {
                let register = Register { round, preference };
                assert_eq!(Register::unpack(register.pack()), register);
            }
        }
        assert_eq!(Register::unpack(0), Register::default());
        assert_eq!(Round::LAST.next(), Err(Error::RoundOverflow));
    }
}
