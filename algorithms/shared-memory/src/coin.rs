//! The shared coin: a random walk of one counter, to which each process adds its own flips.

use crate::memory::Memory;

/// Where one process is in one coin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Toss {
    Flipping,
    Adding { heads: bool },
    Reading,
    Returned(bool),
}

impl Toss {
    pub fn step(self, memory: &mut impl Memory, coin: usize, flip: impl FnOnce() -> bool) -> Self {
        match self {
            // C1
            Self::Flipping => Self::Adding { heads: flip() },
            // C2
            Self::Adding { heads } => {
                memory.add(coin, if heads { 1 } else { -1 });
                Self::Reading
            }
            // C3
            Self::Reading => {
                let counter = memory.read_counter(coin);
                let barrier = memory.shape().barrier;
                if counter >= barrier {
                    Self::Returned(true)
                } else if counter <= -barrier {
                    Self::Returned(false)
                } else {
                    Self::Flipping
                }
            }
            Self::Returned(_) => self,
        }
    }
}
