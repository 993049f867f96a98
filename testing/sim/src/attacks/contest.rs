//! Every attack against its baseline, and the verdict on each.

use std::sync::OnceLock;

use rayon::iter::{IntoParallelIterator, ParallelIterator};
use serde::Serialize;
use suprabft_chain::Protocol;

use super::{
    catalogue::{ATTACKS, Attack, Audience, UNDEFENDED, UNDEFENDED_BY_PACTUS},
    trial::{Service, Trial},
};
use crate::action::Load;

/// What the clients of honest replicas must keep, of the run with the faulty validators stopped.
const LEAST_THROUGHPUT: f64 = 0.8;
const MOST_LATENCY: f64 = 3.0;

#[derive(Clone, Debug, Serialize)]
pub struct AttackResult {
    pub attack: &'static str,
    pub validators: usize,
    pub ok: bool,
    pub throughput_ratio: f64,
    /// Of the median.
    pub latency_ratio: f64,
    /// The throughput ratio of the honest author that fared worst.
    pub worst_author_ratio: f64,
    pub violation: Option<String>,
}

/// What the attacks on a committee of one size share. Whoever first needs a part works it out.
#[derive(Default)]
struct Arena {
    protocol: Protocol,
    validators: usize,
    batch: OnceLock<Load>,
    baseline: OnceLock<Service>,
    latecomer_baseline: OnceLock<Service>,
}

impl Arena {
    fn run(&self, audience: Audience, attack: Option<&Attack>) -> Service {
        let measure = || {
            Trial::new(self.protocol, self.validators, Audience::Validators, None)
                .half_of_capacity()
        };
        Trial::new(self.protocol, self.validators, audience, attack)
            .run(*self.batch.get_or_init(measure), attack)
    }

    fn judge(&self, attack: &Attack) -> AttackResult {
        let attacked = self.run(attack.audience, Some(attack));
        let baseline = match attack.audience {
            Audience::Validators => &self.baseline,
            Audience::Latecomer => &self.latecomer_baseline,
        };
        let baseline = baseline.get_or_init(|| self.run(attack.audience, None));

        let total = |service: &Service| service.delivered.iter().sum::<f64>();
        let throughput = total(&attacked) / total(baseline);
        let latency = attacked.median_latency.div_duration_f64(baseline.median_latency);
        let by_author = attacked.delivered.iter().zip(&baseline.delivered);
        let worst_author = by_author.map(|(kept, of)| kept / of).fold(f64::MAX, f64::min);
        let violation = attacked.violation.or(baseline.violation.clone());
        AttackResult {
            attack: attack.name,
            validators: self.validators,
            ok: worst_author >= LEAST_THROUGHPUT && latency <= MOST_LATENCY && violation.is_none(),
            throughput_ratio: hundredths(throughput),
            latency_ratio: hundredths(latency),
            worst_author_ratio: hundredths(worst_author),
            violation,
        }
    }
}

fn hundredths(ratio: f64) -> f64 {
    (ratio * 100.0).round() / 100.0
}

pub fn attack_names() -> Vec<&'static str> {
    ATTACKS.iter().chain(UNDEFENDED).map(|attack| attack.name).collect()
}

/// Without the attacks that show the limits of the defences.
pub fn defended_names(protocol: Protocol) -> Vec<&'static str> {
    let mut names: Vec<_> = ATTACKS.iter().map(|attack| attack.name).collect();
    if protocol == Protocol::Pactus {
        names.retain(|name| !UNDEFENDED_BY_PACTUS.contains(name));
    }
    names
}

/// Each attack that is named, on a committee of each of `sizes`.
pub fn run_attacks(
    protocol: Protocol,
    names: &[&str],
    sizes: &[usize],
    ran_one: impl Fn() + Sync,
) -> Vec<AttackResult> {
    let attacks: Vec<_> =
        ATTACKS.iter().chain(UNDEFENDED).filter(|attack| names.contains(&attack.name)).collect();
    let arena = |&validators| Arena { protocol, validators, ..Arena::default() };
    let arenas: Vec<_> = sizes.iter().map(arena).collect();
    let judge = |number: usize| {
        let result = arenas[number % sizes.len()].judge(attacks[number / sizes.len()]);
        ran_one();
        result
    };
    (0..attacks.len() * sizes.len()).into_par_iter().map(judge).collect()
}
