//! One random run: a committee, a storm of faults, and then a calm in which everything must commit.

use std::{panic, time::Duration};

use fastrand::Rng;
use strum::VariantArray;
use suprabft_chain::TxId;
use suprabft_consensus::Timing;

use crate::{
    action::{Action, Stop},
    byzantine::Vice,
    coverage::{Coverage, Path},
    network::{Weather, up_to},
    sabotage::Tactic,
    setup::Setup,
    world::World,
};

const HOUR_MS: i64 = 3_600_000;
/// A node stays this far away even in the calm, so a round must still fit into the timer.
const LONGEST_DISTANCE: Duration = Duration::from_millis(150);
/// One seed in this many runs with real signatures and layouts.
const REALISTIC_EVERY: u64 = 200;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    pub violation: Option<String>,
    pub coverage: Coverage,
    /// From the calm until every honest node had delivered all that any had accepted.
    pub recovery: Duration,
    pub blocks: u64,
}

/// What is wrong with a key for the whole run. Together such keys hold under a third of the weight.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Flaw {
    Twins,
    Traitor,
    Saboteur,
    /// A traitor that uses the saboteurs' tactics too.
    Both,
    /// It is stopped when the calm begins, so that a bare quorum must do.
    StaysDown,
    LosesDisk,
    WildClock,
}

/// Each is as likely as it is frequent here.
const FLAWS: [Flaw; 10] = [
    Flaw::Twins,
    Flaw::Twins,
    Flaw::Traitor,
    Flaw::Traitor,
    Flaw::Traitor,
    Flaw::Saboteur,
    Flaw::Both,
    Flaw::StaysDown,
    Flaw::LosesDisk,
    Flaw::WildClock,
];

struct Scenario {
    rng: Rng,
    world: World,
    flaws: Vec<(usize, Flaw)>,
    submitted: u32,
}

/// The most round timeouts that recovery may take: a timer at its cap of ten for each faulty
/// leader in a row and for the round under way, and ten more for fetching and repeats.
fn recovery_limit(faulty_turns: u64) -> Duration {
    Timing::default().round_timeout * (10 * (faulty_turns as u32 + 2))
}

pub fn run_seed(seed: u64, nodes: Option<usize>) -> Outcome {
    Scenario::new(seed, nodes).run()
}

/// Every step of the run of `seed`, in words.
pub fn trace_seed(seed: u64, nodes: Option<usize>) -> Vec<String> {
    let mut scenario = Scenario::new(seed, nodes);
    scenario.world.trace.enable();
    scenario.run();
    let mut lines = vec![format!("{:?}", scenario.world.setup)];
    lines.append(&mut scenario.world.trace.take_lines(|_| true));
    lines
}

fn tolerates(weights: &[u64], flaws: &[(usize, Flaw)]) -> bool {
    3 * flaws.iter().map(|(key, _)| weights[*key]).sum::<u64>() < weights.iter().sum()
}

fn one_in(n: u8, rng: &mut Rng) -> bool {
    rng.u8(..n) == 0
}

fn pick<T: Copy>(choices: &[T], rng: &mut Rng) -> T {
    choices[rng.usize(..choices.len())]
}

/// Flaws for as many of the first `validators` keys as the committee tolerates, or for none.
fn draw_flaws(weights: &[u64], validators: usize, rng: &mut Rng) -> Vec<(usize, Flaw)> {
    let mut keys: Vec<_> = (0..validators).collect();
    rng.shuffle(&mut keys);
    let mut flaws = Vec::new();
    if one_in(8, rng) {
        return flaws;
    }
    for key in keys {
        flaws.push((key, pick(&FLAWS, rng)));
        if !tolerates(weights, &flaws) {
            flaws.pop();
        }
    }
    flaws
}

fn draw_vices(rng: &mut Rng) -> Vec<Vice> {
    Vice::VARIANTS.iter().copied().filter(|_| rng.u8(..5) < 2).collect()
}

fn draw_tactics(rng: &mut Rng) -> Vec<Tactic> {
    let timeout = Timing::default().round_timeout;
    let all = [
        Tactic::ProposeLate(up_to(timeout, rng)),
        Tactic::Relist(rng.usize(1..20)),
        Tactic::Stuff(rng.usize(1..20)),
        Tactic::HideBlocks,
        Tactic::Hoard,
        Tactic::ShareLate(up_to(timeout, rng)),
        Tactic::Starve,
        Tactic::StarveOne,
        Tactic::Backdate,
        Tactic::Abstain,
        Tactic::Beg,
        Tactic::Vouch,
        Tactic::Deny,
        Tactic::ServeSlowly,
        Tactic::Pad,
        Tactic::LieLow,
    ];
    all.into_iter().filter(|_| one_in(3, rng)).collect()
}

fn keys_with(flaw: Flaw, flaws: &[(usize, Flaw)]) -> Vec<usize> {
    flaws.iter().filter(|(_, found)| *found == flaw).map(|(key, _)| *key).collect()
}

impl Scenario {
    fn new(seed: u64, nodes: Option<usize>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let drawn = if one_in(3, &mut rng) { rng.usize(1..=10) } else { 4 };
        let validators = nodes.unwrap_or(drawn);
        let heaviest = if one_in(4, &mut rng) { 5 } else { 1 };
        let mut weights: Vec<_> = (0..validators).map(|_| rng.u64(1..=heaviest)).collect();
        let has_observer = one_in(4, &mut rng);
        if has_observer {
            weights.push(0);
        }
        let flaws = draw_flaws(&weights, validators, &mut rng);
        let mut traitors = Vec::new();
        let mut saboteurs = Vec::new();
        for &(key, flaw) in &flaws {
            if matches!(flaw, Flaw::Traitor | Flaw::Both) {
                traitors.push((key, draw_vices(&mut rng)));
            }
            if matches!(flaw, Flaw::Saboteur | Flaw::Both) {
                saboteurs.push((key, draw_tactics(&mut rng)));
            }
        }
        let is_realistic = seed.is_multiple_of(REALISTIC_EVERY);
        let setup = Setup {
            seed,
            twins: keys_with(Flaw::Twins, &flaws),
            traitors,
            saboteurs,
            weights,
            delay: Duration::from_millis(rng.u64(10..=120)),
            disk_time: Duration::from_millis(pick(&[0, 2, 20, 60], &mut rng)),
            metered: false,
            real_signatures: is_realistic,
            real_layouts: is_realistic,
        };
        Self { rng, world: World::new(setup), flaws, submitted: 0 }
    }

    fn run(&mut self) -> Outcome {
        let played = panic::catch_unwind(panic::AssertUnwindSafe(|| self.play()));
        let world = &mut self.world;
        let recovery = played.unwrap_or_else(|_| {
            world.oracle.fail("a replica panicked".into());
            Duration::ZERO
        });
        Outcome {
            violation: world.oracle.violation.take(),
            coverage: std::mem::take(&mut world.coverage),
            recovery,
            blocks: (0..world.nodes.len()).map(|node| world.height(node)).max().unwrap_or(0),
        }
    }

    fn everyone(&self) -> std::ops::Range<usize> {
        0..self.world.nodes.len()
    }

    fn anyone(&mut self) -> usize {
        self.rng.usize(self.everyone())
    }

    fn some(&mut self) -> Vec<usize> {
        self.everyone().filter(|_| self.rng.bool()).collect()
    }

    fn play(&mut self) -> Duration {
        if !self.world.setup.twins.is_empty() {
            self.world.coverage.hit(Path::Twins);
        }
        for node in self.everyone() {
            self.world.apply(Action::Start(node));
        }
        for _ in 0..self.rng.u32(5..50) {
            if self.rng.bool() {
                self.submit();
            }
            for action in self.disturb() {
                self.world.apply(action);
            }
            // Mostly within a round or two, so that faults meet the protocol in mid-step.
            let longest = match self.rng.u8(..40) {
                0 => Duration::from_secs(8),
                1..6 => Duration::from_millis(1500),
                _ => 3 * self.world.setup.delay,
            };
            self.world.run_for(up_to(longest, &mut self.rng));
        }
        self.calm()
    }

    fn submit(&mut self) {
        // Now and then an old transaction again, as from a client that retries elsewhere.
        let number =
            if one_in(6, &mut self.rng) { self.rng.u32(..=self.submitted) } else { self.submitted };
        self.submitted += 1;
        let node = self.anyone();
        self.world.apply(Action::Submit(node, format!("tx {number}").into()));
    }

    fn disturb(&mut self) -> Vec<Action> {
        let node = self.anyone();
        let how = pick(&[Stop::Crash, Stop::PowerCut, Stop::PowerCutInSync], &mut self.rng);
        // The width of each range is how likely that disturbance is.
        match self.rng.u8(..32) {
            0..4 => {
                let one = self.some();
                let other = self.everyone().filter(|node| !one.contains(node)).collect();
                vec![Action::Partition(vec![one, other])]
            }
            4 => vec![Action::Partition(vec![self.some(), self.some(), self.some()])],
            5..7 => vec![Action::Cut { from: self.some(), to: self.some() }],
            7..13 => vec![Action::Heal { reconnect: self.rng.bool() }],
            13..15 => vec![Action::Weather(Weather {
                loss_percent: pick(&[0, 5, 20, 50], &mut self.rng),
                duplicate_percent: self.rng.u8(..20),
                jitter: Duration::from_millis(pick(&[0, 30, 300, 1500], &mut self.rng)),
            })],
            15 => vec![Action::Weather(Weather::default())],
            16..18 => vec![Action::Stop(node, how)],
            18..20 => vec![Action::Stop(node, Stop::PowerCut), Action::Start(node)],
            20 => self.everyone().map(|node| Action::Stop(node, how)).collect(),
            21 => vec![Action::Pause(node)],
            22 => vec![Action::Skew(node, self.rng.i64(-300..=300))],
            23 => self.changes(),
            24 => self.strike_the_flawed(),
            25 => vec![Action::Distance(node, up_to(LONGEST_DISTANCE, &mut self.rng))],
            _ => self.everyone().map(Action::Start).collect(),
        }
    }

    /// What only the flawed keys may suffer: a clock an hour off, and the loss of a disk.
    fn strike_the_flawed(&mut self) -> Vec<Action> {
        let skew = if self.rng.bool() { HOUR_MS } else { -HOUR_MS };
        let mut actions = Vec::new();
        for node in keys_with(Flaw::WildClock, &self.flaws) {
            actions.push(Action::Skew(node, skew));
        }
        for node in keys_with(Flaw::LosesDisk, &self.flaws) {
            actions.push(Action::Stop(node, Stop::DiskLoss));
        }
        actions
    }

    /// One change of committee or two rival ones, which keep the flawed keys under a third.
    fn changes(&mut self) -> Vec<Action> {
        let mut changes = Vec::new();
        for _ in 0..self.rng.u8(1..=2) {
            let weights: Vec<_> =
                self.world.setup.weights.iter().map(|_| self.rng.u64(..=3)).collect();
            if tolerates(&weights, &self.flaws) {
                changes.push(Action::Change(self.anyone(), weights));
            }
        }
        changes
    }

    fn calm(&mut self) -> Duration {
        let down = keys_with(Flaw::StaysDown, &self.flaws);
        self.world.apply(Action::Weather(Weather::default()));
        self.world.apply(Action::Heal { reconnect: self.rng.bool() });
        let mut healthy = Vec::new();
        for node in self.everyone() {
            if down.contains(&node) {
                self.world.apply(Action::Stop(node, Stop::PowerCut));
                continue;
            }
            self.world.apply(Action::Start(node));
            if self.world.nodes[node].honest {
                healthy.push(node);
            }
        }
        let mut owed = Vec::new();
        for &node in &healthy {
            let data = format!("after the storm, at node {node}");
            owed.extend_from_slice(self.world.oracle.accepted_by(node));
            owed.push(TxId::of(data.as_bytes()));
            self.world.apply(Action::Submit(node, data.into()));
        }

        let began = self.world.now;
        let limit = recovery_limit(self.flaws.len() as u64);
        for node in healthy {
            for id in &owed {
                if !self.world.run_until(began + limit, |world| world.has_delivered(node, id)) {
                    self.world.oracle.fail(format!(
                        "not live: {limit:?} after the calm, node {node} lacks transaction {id:?}"
                    ));
                }
            }
        }
        self.world.now - began
    }
}
