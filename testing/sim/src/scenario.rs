//! One random run: a committee, a storm of faults, and then a calm in which everything must commit.

use std::{panic, time::Duration};

use fastrand::Rng;
use suprabft_chain::{EpochMark, Protocol, TxId};
use suprabft_consensus::Timing;

use crate::{
    action::{Action, Stop},
    coverage::{Coverage, Path},
    disaster,
    flaws::{Flaw, draw_behaviours, draw_flaws, draw_tactics, keys_with, one_in, pick, tolerates},
    network::{Weather, up_to},
    node::Node,
    retries::Retries,
    setup::Setup,
    world::World,
};

const HOUR_MS: i64 = 3_600_000;
/// A node stays this far away even in the calm, so a round must still fit into the timer.
const LONGEST_DISTANCE: Duration = Duration::from_millis(150);
/// One seed in this many runs with real signatures and encodings.
const REALISTIC_EVERY: u64 = 200;
/// Of this many seeds, one has a disaster that needs a recovery, and one a jump of all clocks.
const SPECIAL_EVERY: u64 = 9;
const WITH_DISASTER: u64 = 5;
const WITH_CLOCK_JUMP: u64 = 4;
/// In two more, replicas prune. The second of those has a replay window too.
const WITH_PRUNING: u64 = 7;
const WITH_WINDOW: u64 = 8;
/// From a few rounds to longer than most runs.
const WINDOWS: [Duration; 4] = [
    Duration::from_secs(2),
    Duration::from_secs(4),
    Duration::from_secs(10),
    Duration::from_secs(60),
];
const RETAINED_BLOCKS: [u64; 4] = [1, 2, 5, 20];
const CLOCK_JUMPS_MS: [i64; 4] = [1000, 60_000, 24 * HOUR_MS, 10 * 365 * 24 * HOUR_MS];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RunResult {
    pub violation: Option<String>,
    pub coverage: Coverage,
    /// From the calm until every honest node had delivered all that any had accepted.
    pub recovery: Duration,
    pub blocks: u64,
}

struct Scenario {
    rng: Rng,
    world: World,
    flaws: Vec<(usize, Flaw)>,
    submitted: u32,
    retries: Retries,
}

/// The most round timeouts that recovery may take: a timer at its cap of ten for each faulty
/// leader in a row and for the round under way, and ten more for fetching and repeats.
fn recovery_limit(faulty_turns: u64) -> Duration {
    Timing::default().round_timeout * (10 * (faulty_turns as u32 + 2))
}

fn draw_window(rng: &mut Rng) -> Option<Duration> {
    if one_in(5, rng) { None } else { Some(pick(&WINDOWS, rng)) }
}

/// What all the runs of a campaign share.
#[derive(Clone, Copy, Debug, Default)]
pub struct Runs {
    pub protocol: Protocol,
    /// Without it, the seed chooses.
    pub nodes: Option<usize>,
}

impl Runs {
    pub fn run(self, seed: u64) -> RunResult {
        Scenario::new(seed, self).run()
    }

    /// Every step of the run of `seed`, in words.
    pub fn trace(self, seed: u64) -> Vec<String> {
        let mut scenario = Scenario::new(seed, self);
        scenario.world.trace.enable();
        scenario.run();
        let mut lines = vec![format!("{:?}", scenario.world.setup)];
        lines.append(&mut scenario.world.trace.take_lines(|_| true));
        lines
    }
}

impl Scenario {
    fn new(seed: u64, Runs { protocol, nodes }: Runs) -> Self {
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
                traitors.push((key, draw_behaviours(protocol, &mut rng)));
            }
            if matches!(flaw, Flaw::Saboteur | Flaw::Both) {
                saboteurs.push((key, draw_tactics(&mut rng)));
            }
        }
        let is_realistic = seed.is_multiple_of(REALISTIC_EVERY);
        let setup = Setup {
            protocol,
            seed,
            twins: keys_with(Flaw::Twins, &flaws),
            traitors,
            saboteurs,
            weights,
            delay: Duration::from_millis(rng.u64(10..=120)),
            disk_time: Duration::from_millis(pick(&[0, 2, 20, 60], &mut rng)),
            metered: false,
            real_signatures: is_realistic,
            real_encodings: is_realistic,
            replay_window: (seed % SPECIAL_EVERY == WITH_WINDOW)
                .then(|| draw_window(&mut rng))
                .flatten(),
            certifies: true,
        };
        let mut world = World::new(setup);
        // It counts as faulty, so only a key that is flawed anyway may have such an application.
        for (key, _) in &flaws {
            let mistakes_one_in = pick(&[None, Some(2), Some(20)], &mut world.results_rng);
            world.nodes[*key].executor.mistakes_one_in = mistakes_one_in;
        }
        Self { rng, world, flaws, submitted: 0, retries: Retries::default() }
    }

    fn run(&mut self) -> RunResult {
        let played = panic::catch_unwind(panic::AssertUnwindSafe(|| self.play()));
        let world = &mut self.world;
        let recovery = played.unwrap_or_else(|_| {
            world.oracle.fail("a replica panicked".into());
            Duration::ZERO
        });
        RunResult {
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
        let kind = self.world.setup.seed % SPECIAL_EVERY;
        if kind == WITH_PRUNING || kind == WITH_WINDOW {
            self.begin_pruning();
        }
        self.storm();
        match kind {
            WITH_DISASTER => self.suffer_disasters(),
            WITH_CLOCK_JUMP => self.jump_clocks(),
            WITH_PRUNING => self.leave_one_behind(),
            WITH_WINDOW => self.try_the_window(),
            _ => {}
        }
        let recovery = self.calm();
        if let Err(twice) = self.retries.check(&self.world) {
            self.world.oracle.fail(twice);
        }
        recovery
    }

    /// Now and then one stays an archive.
    fn begin_pruning(&mut self) {
        for node in self.everyone() {
            if !one_in(8, &mut self.rng) {
                self.world.apply(Action::Retain(node, pick(&RETAINED_BLOCKS, &mut self.rng)));
            }
        }
    }

    /// A quiet time in which the others can go on, and then another storm.
    fn leave_one_behind(&mut self) {
        self.world.apply(Action::Weather(Weather::default()));
        self.world.apply(Action::Heal { reconnect: true });
        for node in self.everyone() {
            self.world.apply(Action::Start(node));
        }
        let absent = self.anyone();
        self.world.apply(Action::Stop(absent, Stop::PowerCut));
        for _ in 0..self.rng.u8(5..20) {
            self.submit();
            self.world.run_for(4 * self.world.setup.delay);
        }
        self.storm();
    }

    fn try_the_window(&mut self) {
        for _ in 0..2 {
            let change = Action::ChangeWindow(self.anyone(), draw_window(&mut self.rng));
            self.world.apply(change);
            self.leave_one_behind();
        }
        if self.rng.bool() {
            self.jump_clocks();
            self.storm();
        }
    }

    fn suffer_disasters(&mut self) {
        for node in self.some() {
            self.world.apply(Action::BackUp(node));
        }
        self.storm();
        let is_sound = disaster::strike(&mut self.world, &self.flaws, &mut self.rng);
        self.storm();
        // Whoever drafts may alone hold some kept blocks. If it is faulty and does not serve them,
        // the others have to recover again without it.
        if !is_sound || self.rng.bool() {
            disaster::strike_again(&mut self.world, &self.flaws, &mut self.rng);
            self.storm();
        }
    }

    fn jump_clocks(&mut self) {
        self.world.coverage.hit(Path::ClocksJumped);
        let jump = pick(&CLOCK_JUMPS_MS, &mut self.rng);
        for node in self.everyone() {
            self.world.apply(Action::Skew(node, jump));
        }
        self.storm();
        for node in self.everyone() {
            self.world.apply(Action::Skew(node, 0));
        }
    }

    fn storm(&mut self) {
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
    }

    fn submit(&mut self) {
        if self.world.setup.seed % SPECIAL_EVERY == WITH_WINDOW
            && let Some(attempt) = self.retries.next(&self.world, &mut self.rng)
        {
            self.world.apply(attempt);
        }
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
            let mut weights = Vec::new();
            for node in &self.world.nodes[..self.world.setup.weights.len()] {
                weights.push(if node.is_left_out { 0 } else { self.rng.u64(..=3) });
            }
            if tolerates(&weights, &self.flaws) {
                changes.push(Action::Change(self.anyone(), weights));
            }
        }
        changes
    }

    /// Whether a change has given so much weight to replicas behind the prune height that those who
    /// could sign a snapshot hold less than a third. The commands refuse such a change.
    fn has_added_stragglers(&self) -> bool {
        let nodes = &self.world.nodes;
        let Some(best) = nodes.iter().max_by_key(|node| node.delivered) else { return false };
        let epoch = &best.disk.synced.epoch;
        let prune_height =
            nodes.iter().map(|node| node.disk.synced.prune_height).max().unwrap_or_default();
        let is_able = |node: &&Node| {
            node.honest && node.process.is_some() && node.delivered.next() >= prune_height
        };
        let able = epoch.committee.weigh_keys(nodes.iter().filter(is_able).map(Node::key));
        let is_new = epoch.root.mark != EpochMark::Open && best.delivered == epoch.root.height;
        is_new && able < epoch.committee.weak_quorum()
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
            if self.world.nodes[node].is_watched() {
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
        for &node in &healthy {
            for id in &owed {
                let is_settled = |world: &World| {
                    let expired_at = world.oracle.ledger.expired_at(id);
                    world.has_delivered(node, id)
                        || expired_at.is_some_and(|at| at.0 <= world.height(node))
                };
                if !self.world.run_until(began + limit, is_settled) {
                    if self.has_added_stragglers() {
                        return Duration::ZERO;
                    }
                    self.world.oracle.fail(format!(
                        "not live: {limit:?} after the calm, node {node} lacks transaction {id:?}"
                    ));
                }
            }
        }
        let recovery = self.world.now - began;
        self.await_results(&healthy, limit);
        recovery
    }

    /// A quorum is up, so each node must come to show all that it has delivered.
    fn await_results(&mut self, healthy: &[usize], limit: Duration) {
        let end = self.world.now + limit;
        let heights = Vec::from_iter(healthy.iter().map(|node| self.world.nodes[*node].delivered));
        for (&node, height) in healthy.iter().zip(heights) {
            if !self.world.run_until(end, |world| world.has_settled_results(node, height))
                && !self.has_added_stragglers()
            {
                self.world.oracle.fail(format!(
                    "not live: after {limit:?} more, node {node} has no certified result at height {height}"
                ));
            }
        }
    }
}
