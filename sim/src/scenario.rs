//! One random run: a committee, a storm of faults, and then a calm in which everything must commit.

use std::{panic, time::Duration};

use fastrand::Rng;
use suprabft_consensus::{Timing, TxId};

use crate::{Action, Setup, Stop, Vice, Weather, World, coverage::Coverage, network::up_to};

const HOUR_MS: i64 = 3_600_000;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    pub violation: Option<String>,
    pub coverage: Coverage,
    /// From the calm until every honest node had delivered all that any had accepted.
    pub recovery: Duration,
    pub blocks: u64,
    pub trace: Vec<String>,
}

/// What is wrong with a key for the whole run. Together such keys hold under a third of the weight.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Flaw {
    Twins,
    Traitor,
    /// It is stopped when the calm begins, so that a bare quorum must do.
    StaysDown,
    LosesDisk,
    WildClock,
}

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

pub fn run_seed(seed: u64, nodes: Option<usize>, trace: bool) -> Outcome {
    let mut scenario = Scenario::new(seed, nodes, trace);
    let played = panic::catch_unwind(panic::AssertUnwindSafe(|| scenario.play()));
    let world = &mut scenario.world;
    let recovery = played.unwrap_or_else(|_| {
        world.oracle.fail("a replica panicked".into());
        Duration::ZERO
    });
    let setup = trace.then(|| format!("{:?}", world.setup));
    Outcome {
        violation: world.oracle.violation.take(),
        coverage: std::mem::take(&mut world.coverage),
        recovery,
        blocks: (0..world.nodes.len()).map(|node| world.height(node)).max().unwrap_or(0),
        trace: setup.into_iter().chain(world.trace.take_lines(|_| true)).collect(),
    }
}

fn tolerates(weights: &[u64], flaws: &[(usize, Flaw)]) -> bool {
    3 * flaws.iter().map(|(key, _)| weights[*key]).sum::<u64>() < weights.iter().sum()
}

impl Scenario {
    fn new(seed: u64, nodes: Option<usize>, trace: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let n = nodes.unwrap_or(if rng.u8(..3) == 0 { rng.usize(1..=10) } else { 4 });
        let heaviest = if rng.u8(..4) == 0 { 5 } else { 1 };
        let mut weights: Vec<_> = (0..n).map(|_| rng.u64(1..=heaviest)).collect();
        weights.extend((rng.u8(..4) == 0).then_some(0));

        let (mut keys, mut flaws): (Vec<_>, _) = ((0..n).collect(), Vec::new());
        rng.shuffle(&mut keys);
        keys.truncate(if rng.u8(..8) == 0 { 0 } else { n });
        for key in keys {
            use Flaw::*;
            flaws.push((
                key,
                [Twins, Twins, Traitor, Traitor, Traitor, StaysDown, LosesDisk, WildClock]
                    [rng.usize(..8)],
            ));
            flaws.truncate(flaws.len() - usize::from(!tolerates(&weights, &flaws)));
        }
        let with =
            |flaw| flaws.iter().filter(move |(_, found)| *found == flaw).map(|(key, _)| *key);
        let mut vices = || Vice::ALL.into_iter().filter(|_| rng.u8(..5) < 2).collect();
        let setup = Setup {
            seed,
            twins: with(Flaw::Twins).collect(),
            traitors: with(Flaw::Traitor).map(|key| (key, vices())).collect(),
            weights,
            delay: Duration::from_millis(rng.u64(10..=120)),
            disk_time: Duration::from_millis([0, 2, 20, 60][rng.usize(..4)]),
            realistic: seed.is_multiple_of(200),
            trace,
        };
        Self { rng, world: World::new(setup), flaws, submitted: 0 }
    }

    fn flawed(&self, flaw: Flaw) -> Vec<usize> {
        self.flaws.iter().filter(|(_, found)| *found == flaw).map(|(key, _)| *key).collect()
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
        self.world.coverage.hit_if(!self.world.setup.twins.is_empty(), "twins ran");
        self.everyone().for_each(|node| self.world.apply(Action::Start(node)));
        for _ in 0..self.rng.u32(5..50) {
            if self.rng.bool() {
                self.submit();
            }
            self.disturb().into_iter().for_each(|action| self.world.apply(action));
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
            if self.rng.u8(..6) == 0 { self.rng.u32(..=self.submitted) } else { self.submitted };
        self.submitted += 1;
        let node = self.anyone();
        self.world.apply(Action::Submit(node, format!("tx {number}").into()));
    }

    fn disturb(&mut self) -> Vec<Action> {
        let (node, how) = (
            self.anyone(),
            [Stop::Crash, Stop::PowerCut, Stop::PowerCutInSync][self.rng.usize(..3)],
        );
        let starts = self.everyone().map(Action::Start);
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
                loss_percent: [0, 5, 20, 50][self.rng.usize(..4)],
                duplicate_percent: self.rng.u8(..20),
                jitter: Duration::from_millis([0, 30, 300, 1500][self.rng.usize(..4)]),
            })],
            15 => vec![Action::Weather(Weather::default())],
            16..18 => vec![Action::Stop(node, how)],
            18..20 => vec![Action::Stop(node, Stop::PowerCut), Action::Start(node)],
            20 => self.everyone().map(|node| Action::Stop(node, how)).collect(),
            21 => vec![Action::Pause(node)],
            22 => vec![Action::Skew(node, self.rng.i64(-300..=300))],
            23 => self.changes(),
            24 => {
                let skew = if self.rng.bool() { HOUR_MS } else { -HOUR_MS };
                let clocks =
                    self.flawed(Flaw::WildClock).into_iter().map(|node| Action::Skew(node, skew));
                clocks
                    .chain(
                        self.flawed(Flaw::LosesDisk)
                            .into_iter()
                            .map(|node| Action::Stop(node, Stop::DiskLoss)),
                    )
                    .collect()
            }
            _ => starts.collect(),
        }
    }

    /// One change of committee or two rival ones, which keep the flawed keys under a third.
    fn changes(&mut self) -> Vec<Action> {
        let mut changes = Vec::new();
        for _ in 0..self.rng.u8(1..=2) {
            let weights: Vec<_> = self.world.signers.iter().map(|_| self.rng.u64(..=3)).collect();
            if tolerates(&weights, &self.flaws) {
                changes.push(Action::Change(self.anyone(), weights));
            }
        }
        changes
    }

    fn calm(&mut self) -> Duration {
        let down = self.flawed(Flaw::StaysDown);
        self.world.apply(Action::Weather(Weather::default()));
        self.world.apply(Action::Heal { reconnect: self.rng.bool() });
        let healthy: Vec<_> =
            self.everyone().filter(|n| self.world.nodes[*n].honest && !down.contains(n)).collect();
        let mut owed = Vec::new();
        for node in self.everyone() {
            self.world.apply(if down.contains(&node) {
                Action::Stop(node, Stop::PowerCut)
            } else {
                Action::Start(node)
            });
        }
        for node in &healthy {
            let data = format!("after the storm, at node {node}");
            owed.extend(
                self.world.oracle.accepted_by(*node).iter().chain(&[TxId::of(data.as_bytes())]),
            );
            self.world.apply(Action::Submit(*node, data.into()));
        }
        let (began, limit) = (self.world.now, recovery_limit(self.flaws.len() as u64));
        for (node, id) in healthy.iter().flat_map(|node| owed.iter().map(move |id| (*node, id))) {
            if !self.world.run_until(began + limit, |world| world.has_delivered(node, id)) {
                self.world.oracle.fail(format!(
                    "not live: {limit:?} after the calm, node {node} lacks transaction {id:?}"
                ));
            }
        }
        self.world.now - began
    }
}
