//! The delays between the places that a committee is spread over.

use std::{str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

const LONGEST_DELAY_MS: u64 = 60_000;

/// A row for each region, of its one-way delay to each, in milliseconds. Replicas are dealt to the
/// regions in turn.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Vec<u64>>")]
pub struct Regions(Vec<Vec<u64>>);

impl Regions {
    pub(crate) fn delay(&self, sender: usize, receiver: usize) -> Duration {
        let Self(rows) = self;
        Duration::from_millis(rows[sender % rows.len()][receiver % rows.len()])
    }
}

impl TryFrom<Vec<Vec<u64>>> for Regions {
    type Error = String;

    fn try_from(rows: Vec<Vec<u64>>) -> Result<Self, String> {
        if rows.is_empty() || rows.iter().any(|row| row.len() != rows.len()) {
            return Err("each row needs as many delays as there are rows".into());
        }
        if rows.iter().flatten().any(|delay| *delay > LONGEST_DELAY_MS) {
            return Err(format!("a delay is at most {LONGEST_DELAY_MS} ms"));
        }
        Ok(Self(rows))
    }
}

impl FromStr for Regions {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let row = |row: &str| row.split(',').map(|delay| delay.trim().parse()).collect();
        let rows: Result<Vec<Vec<u64>>, _> = text.split('/').map(row).collect();
        rows.map_err(|_| "expected rows of whole milliseconds, like 1,40/40,1")?.try_into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replicas_are_dealt_to_the_regions_in_turn_and_each_direction_has_its_own_delay() {
        let regions: Regions = "1, 40/45, 2".parse().unwrap();
        let delays = [(0, 2), (2, 1), (3, 0), (1, 3)].map(|(from, to)| regions.delay(from, to));
        assert_eq!(delays, [1, 40, 45, 2].map(Duration::from_millis));
    }

    #[test]
    fn a_matrix_that_is_not_a_square_of_plausible_delays_is_refused() {
        for text in ["", "1,2", "1,2/3", "1,2/3,4/", "1,-2/3,4", "1ms", "60001"] {
            assert!(text.parse::<Regions>().is_err(), "{text}");
        }
    }
}
