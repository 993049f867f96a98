//! Whether the chain would go on after a change of committee, as far as the replicas can tell.

use std::time::{Duration, Instant};

use anyhow::Result;
use suprabft_chain::{Committee, EpochChange, Validator};
use suprabft_client::{Client, Status};

use crate::{failure::Kind, output::warn};

/// Members get this long to be heard, and to say that they have the blocks that had committed when
/// the review began. They say so four times in a round timeout.
const TIME_LIMIT: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub struct Review {
    /// Why the change would stop the chain, if it would.
    pub objection: Option<String>,
    pub warnings: Vec<String>,
    /// A replica holds it already, so there is no holding it back.
    is_pending: bool,
    is_anyone_behind: bool,
}

impl Review {
    pub async fn of(client: &Client, present: &Committee, change: &EpochChange) -> Self {
        let began = Instant::now();
        let mut statuses = client.statuses().await;
        let height = statuses.iter().map(|status| status.height).max().unwrap_or_default();
        loop {
            let review = Self::by(&statuses, height, present, change);
            if (review.objection.is_none() && !review.is_anyone_behind)
                || began.elapsed() > TIME_LIMIT
            {
                return review;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
            statuses = client.statuses().await;
        }
    }

    fn by(statuses: &[Status], height: u64, present: &Committee, change: &EpochChange) -> Self {
        let committee = &change.committee;
        let mut ready = Vec::new();
        let mut absences = Vec::new();
        let mut is_anyone_behind = false;
        for member in committee.validators() {
            let absence = absence(member, statuses, height, present);
            is_anyone_behind |= absence == Some(Absence::Behind);
            match absence {
                None => ready.push(member.key),
                Some(why) => absences.push(format!("{} {}", member.name, why.in_words())),
            }
        }
        let weight = committee.weigh_keys(ready);
        let absences = absences.join(", ");
        let mut objection = None;
        let mut warnings = Vec::new();
        if weight < committee.quorum() {
            objection = Some(format!(
                "the change would stop the chain: {absences}; that leaves weight {weight} of {}, \
                 and a quorum would be {}",
                committee.total_weight(),
                committee.quorum()
            ));
        } else if !absences.is_empty() {
            warnings.push(format!("the new committee starts with a fault: {absences}"));
        }
        let (before, after) = (present.faults_tolerated(), committee.faults_tolerated());
        if after < before {
            warnings
                .push(format!("the change lowers the faults tolerated from {before} to {after}"));
        }
        let digest = change.digest().to_string();
        let mut pending = statuses.iter().filter_map(|status| status.pending_change.as_ref());
        let is_pending = pending.any(|held| held.digest == digest);
        Self { objection, warnings, is_pending, is_anyone_behind }
    }

    /// Prints the warnings, with the objection among them, and returns them.
    pub fn warn(self) -> Vec<String> {
        let all: Vec<_> = self.objection.into_iter().chain(self.warnings).collect();
        for warning in &all {
            warn(warning);
        }
        all
    }

    /// As [`Self::warn`], but an objection is a failure unless `force` overrules it.
    pub fn decide(self, force: bool) -> Result<Vec<String>> {
        match &self.objection {
            Some(objection) if !force && !self.is_pending => {
                let advice = "Nothing was sent: check the keys, start those members and let them \
                              catch up, or add --force";
                Err(Kind::Refused.because(format!("{objection}. {advice}")).into())
            }
            _ => Ok(self.warn()),
        }
    }
}

/// Why a member could not vote if the change took effect now.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Absence {
    Unseen,
    Rejoining,
    Behind,
}

impl Absence {
    fn in_words(self) -> &'static str {
        match self {
            Self::Unseen => "is not running or not linked",
            Self::Rejoining => "is rejoining",
            Self::Behind => "has not caught up",
        }
    }
}

fn absence(
    member: &Validator,
    statuses: &[Status],
    height: u64,
    present: &Committee,
) -> Option<Absence> {
    // What the replicas say of the member.
    let mut heights = Vec::new();
    let mut is_rejoining = false;
    for status in statuses {
        // A newcomer's own word does not show that the others can hear it.
        if status.key == member.key && present.index_of(&member.key).is_some() {
            heights.push(status.height);
            is_rejoining |= status.role == "rejoining";
        }
        let linked = status.peers.iter().filter(|peer| peer.connected && !peer.cannot_dial);
        for peer in linked.filter(|peer| peer.key == member.key) {
            heights.push(peer.height);
            is_rejoining |= peer.rejoining;
        }
    }
    match heights.into_iter().max() {
        None => Some(Absence::Unseen),
        Some(_) if is_rejoining => Some(Absence::Rejoining),
        Some(highest) if highest < height => Some(Absence::Behind),
        Some(_) => None,
    }
}
