//! One run: a storm, and then a calm in which every learner that can decide must.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use fastrand::Rng;
use suprabft_crypto::codec::Codec;
use suprabft_hpaxos::internal::{
    Acceptor, AcceptorId, Acceptors, Body, Content, Id, InstanceName, LearnerId, Message, PartyId,
    Recipient, Value, Wish,
};

use super::{
    graphs::Graph,
    liars::Liars,
    oracle::{Oracle, Verdict},
    weather::{BALLOT_TIME, Weather},
};
use crate::cast::{Cast, Disk, instance, letter};

/// One seed in so many has real signatures, and sends its messages through their encoding.
const SEEDS_PER_REAL_RUN: u64 = 400;
const PLOTS_PER_BALLOT: u32 = 4;
/// In the storm, one turn in so many ends with a crash before its sync.
const TURNS_PER_CRASH: u32 = 300;
/// No clock jumps further in the storm.
const WORST_JUMP: Duration = Duration::from_secs(5);
const WRONG_CLOCK: Duration = Duration::from_secs(3600);

enum Event {
    Arrival {
        from: AcceptorId,
        body: Body,
    },
    Proposal(Value),
    Wake,
    Crash,
    Start,
    /// The clock is now this far ahead.
    Clock(Duration),
}

#[derive(Default)]
struct Node {
    acceptor: Option<Acceptor>,
    disk: Disk,
    ahead: Duration,
    wake: Option<Duration>,
}

pub struct World {
    cast: Cast,
    name: InstanceName,
    is_real: bool,
    is_traced: bool,
    random: Rng,
    /// What a true clock shows at the start.
    origin: Duration,
    now: Duration,
    /// By time, and then in the order of their making. One for no acceptor is the liars' turn.
    agenda: BTreeMap<(Duration, u64), Option<(AcceptorId, Event)>>,
    events_made: u64,
    nodes: BTreeMap<AcceptorId, Node>,
    /// The honest acceptors that are up in the calm, with good clocks.
    survivors: Acceptors,
    weather: Weather,
    liars: Liars,
    oracle: Oracle,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let graph = Graph::draw(&mut random);
        let is_commit = random.u8(..4) == 0;
        let is_real = seed % SEEDS_PER_REAL_RUN == 1;
        let values = if is_commit { "atomic-commit" } else { "any" };
        let cast = Cast::try_new(
            graph.acceptors,
            &format!("values = '{values}'\n{}", graph.text),
            is_real,
        )
        .unwrap_or_else(|error| panic!("{error}\n{}", graph.text));
        let name = instance("simulated");
        let (acceptable, false_value) = draw_values(&cast, &name, is_commit);
        let all = cast.trust.all_acceptors();
        let honest = draw_honest(&graph, &mut random);

        // In the calm, skew and delays just keep within what liveness asks for.
        let stages = cast.trust.all_learners().members().map(|it| cast.trust.last_stage(it).0);
        let deepest = u32::from(stages.max().unwrap()) - 1;
        let skew = cast.trust.leaders_wait().mul_f32(0.9 * random.f32());
        let longest_delay = (cast.trust.leaders_wait() - skew) / (deepest + 2);

        let digests = acceptable.iter().map(Value::digest).collect();
        let all_values = [&acceptable[..], &[false_value]].concat();
        let mut world = Self {
            is_real,
            is_traced: std::env::var_os("HPAXOS_TRACE").is_some(),
            origin: BALLOT_TIME * random.u32(1_000_000..2_000_000),
            now: Duration::ZERO,
            agenda: BTreeMap::new(),
            events_made: 0,
            nodes: honest.members().map(|id| (id, Node::default())).collect(),
            survivors: draw_survivors(&graph, honest, &mut random),
            weather: Weather::new(random.fork(), longest_delay),
            liars: Liars::new(cast.clone(), name.clone(), all - honest, all_values, random.fork()),
            oracle: Oracle::new(cast.clone(), name.clone(), graph.quorums.clone(), honest, digests),
            cast,
            name,
            random,
        };
        world.oracle.note("an atomic commit", is_commit);
        world.oracle.note("three liars", (all - honest).len() == 3);
        for (depth, situation) in
            (1..).zip(["a learner of depth 1", "a learner of depth 2", "a learner of depth 3"])
        {
            world.oracle.note(situation, deepest == depth);
        }
        world
            .oracle
            .note("just one quorum is left", graph.quorums.concat().contains(&world.survivors));
        if world.is_traced {
            println!(
                "{}liars: {:?}",
                graph.text,
                String::from_iter((all - honest).members().map(letter))
            );
        }
        for id in honest.members() {
            world.plan_storm(id, &acceptable, skew);
            world.plan_calm(id, &acceptable, skew);
        }
        world.schedule(Duration::ZERO, None);
        world
    }

    fn plan_storm(&mut self, id: AcceptorId, values: &[Value], skew: Duration) {
        let storm = self.weather.calm_from;
        let ahead = self.up_to(skew);
        self.plan(Duration::ZERO, id, Event::Clock(ahead));
        self.plan(Duration::ZERO, id, Event::Start);
        let (at, value) =
            (self.up_to(BALLOT_TIME / 8), self.random.choice(values).unwrap().clone());
        self.plan(at, id, Event::Proposal(value));
        for _ in 0..self.random.u8(..3) {
            let at = self.up_to(storm);
            let pause = self.up_to(BALLOT_TIME).mul_f32(self.random.f32());
            self.plan(at, id, Event::Crash);
            self.plan(storm.min(at + pause), id, Event::Start);
        }
        if self.random.u8(..6) == 0 {
            let (at, jump, length) = (self.up_to(storm), self.up_to(WORST_JUMP), self.up_to(storm));
            self.plan(at, id, Event::Clock(jump));
            self.plan(storm.min(at + length), id, Event::Clock(ahead));
        }
    }

    fn plan_calm(&mut self, id: AcceptorId, values: &[Value], skew: Duration) {
        let calm = self.weather.calm_from;
        if self.survivors.contains(id) {
            let ahead = self.up_to(skew);
            self.plan(calm, id, Event::Clock(ahead));
            self.plan(calm, id, Event::Start);
            if self.survivors.members().next() == Some(id) {
                self.plan(calm, id, Event::Proposal(values[0].clone()));
            }
        } else if self.random.bool() {
            self.plan(calm, id, Event::Clock(WRONG_CLOCK));
        } else {
            self.plan(calm, id, Event::Crash);
        }
    }

    /// Returns the situations that have come about.
    pub fn run(&mut self) -> Result<BTreeSet<&'static str>, String> {
        // By then, each leader has favoured each learner in a whole ballot of the calm.
        let turns = self.cast.trust.all_acceptors().len() * self.cast.trust.all_learners().len();
        let deadline = self.weather.calm_from + WORST_JUMP + BALLOT_TIME * (turns as u32 + 2);
        while let Some(((at, _), event)) = self.agenda.pop_first() {
            self.now = at;
            if let Some((id, event)) = event {
                self.apply(id, event)?;
                continue;
            }
            if at > self.weather.calm_from {
                let Some(learner) = self.overdue_learner() else { break };
                self.oracle.note("a decision waits for the calm", true);
                if at > deadline {
                    return Err(format!("a stall: l{} does not decide", learner.0));
                }
            }
            self.liars.plot(self.cast.trust.ballot_at(self.origin + at));
            self.spread_lies();
            self.schedule(at + BALLOT_TIME / PLOTS_PER_BALLOT, None);
        }
        Ok(self.oracle.situations.clone())
    }

    pub fn fingerprint(&self) -> (u64, Duration) {
        (self.events_made, self.now)
    }

    /// One that has a right to a decision, and whose proof some survivor lacks. A survivor that has
    /// never heard of the instance is owed nothing, as long as a client can get the proof elsewhere.
    fn overdue_learner(&self) -> Option<LearnerId> {
        self.cast.trust.all_learners().members().find(|&learner| {
            let lacks = |id| {
                let proofs = self.nodes[&id].disk.synced_proofs(&self.name);
                proofs.iter().all(|proof| proof.vote.learner != learner)
            };
            let waits = |id| lacks(id) && self.nodes[&id].disk.open.contains_key(&self.name);
            self.oracle.are_entangled(learner, learner)
                && self.oracle.has_quorum(learner, self.survivors)
                && (self.survivors.members().all(lacks) || self.survivors.members().any(waits))
        })
    }

    fn apply(&mut self, id: AcceptorId, event: Event) -> Verdict {
        let Some(node) = self.nodes.get_mut(&id) else { return Ok(()) };
        let clock = self.origin + self.now + node.ahead;
        match (event, &mut node.acceptor) {
            (Event::Crash, acceptor) => *acceptor = None,
            (Event::Start, acceptor @ None) => {
                *acceptor = Some(node.disk.start(self.cast.credentials(id)))
            }
            (Event::Clock(ahead), _) => node.ahead = ahead,
            (Event::Wake, Some(acceptor)) => acceptor.tick(clock),
            (Event::Proposal(value), Some(acceptor)) => {
                assert_eq!(acceptor.propose(&self.name, value, clock, &node.disk), Ok(None));
            }
            (Event::Arrival { from, body }, Some(acceptor)) => {
                let mut message = Message { instance: self.name.clone(), body };
                if self.is_real {
                    message = Message::decode(message.encode()).unwrap();
                }
                let Ok(()) = acceptor.receive(from, message, clock, &node.disk);
            }
            _ => {}
        }
        self.end_turn(id)
    }

    fn end_turn(&mut self, id: AcceptorId) -> Verdict {
        let node = self.nodes.get_mut(&id).unwrap();
        let Some(acceptor) = &mut node.acceptor else { return Ok(()) };
        let wake = acceptor.next_wake().map(|wake| wake.saturating_sub(self.origin + node.ahead));
        let crashes = self.now < self.weather.calm_from && self.random.u32(..TURNS_PER_CRASH) == 0;
        let persisted = acceptor.take_effects().persist(|records| match crashes {
            true => Err(()),
            false => node.disk.write(records).map_err(drop),
        });
        let Ok(messages) = persisted else {
            node.acceptor = None;
            self.oracle.note("a crash loses a write", true);
            self.plan(self.now, id, Event::Start);
            return Ok(());
        };
        if let Some(wake) = wake.map(|wake| wake.max(self.now))
            && node.wake.replace(wake).is_none_or(|planned| planned != wake || planned <= self.now)
        {
            self.plan(wake, id, Event::Wake);
        }
        for (recipient, Message { body, .. }) in messages {
            if self.is_traced {
                println!("{:?} {} to {recipient:?}: {body:?}", self.now, letter(id));
            }
            self.oracle.see(id, &body, &self.nodes[&id].disk)?;
            self.liars.overhear(&body);
            let recipients = match recipient {
                Recipient::Others => self.cast.trust.all_acceptors().without(id),
                Recipient::One(peer) => Acceptors::EMPTY.with(peer),
            };
            for to in recipients.members() {
                self.send(id, to, &body);
            }
        }
        self.spread_lies();
        Ok(())
    }

    fn spread_lies(&mut self) {
        for (from, to, body) in std::mem::take(&mut self.liars.outbox) {
            self.send(from, to, &body);
        }
    }

    fn send(&mut self, from: AcceptorId, to: AcceptorId, body: &Body) {
        if self.nodes.contains_key(&to) {
            for delay in self.weather.delays(self.now, from, to, body) {
                self.plan(self.now + delay, to, Event::Arrival { from, body: body.clone() });
            }
        }
    }

    fn plan(&mut self, at: Duration, id: AcceptorId, event: Event) {
        self.schedule(at, Some((id, event)));
    }

    fn schedule(&mut self, at: Duration, event: Option<(AcceptorId, Event)>) {
        self.events_made += 1;
        self.agenda.insert((at, self.events_made), event);
    }

    fn up_to(&mut self, limit: Duration) -> Duration {
        limit.mul_f32(self.random.f32())
    }
}

/// Two that are acceptable, and one that lacks a party's signature.
fn draw_values(cast: &Cast, name: &InstanceName, is_commit: bool) -> (Vec<Value>, Value) {
    if !is_commit {
        let acceptable = vec![cast.data(0, name, "v"), cast.data(1, name, "w")];
        return (acceptable, cast.data(0, &instance("another"), "v"));
    }
    let [of_p, of_q] = [0, 1].map(|party| cast.wish(party, name, &Wish::Commit));
    let abort = Content::Abort(PartyId(1), cast.wish(1, name, &Wish::Abort));
    let acceptable = [Content::Commit(vec![of_p, of_q]), abort].map(Value::new);
    (acceptable.into(), Value::new(Content::Commit(vec![of_p])))
}

/// Mostly just enough for some learners to be entangled.
fn draw_honest(graph: &Graph, random: &mut Rng) -> Acceptors {
    let safe = *random.choice(&graph.safe_sets).unwrap();
    let other = AcceptorId::at(random.usize(..graph.acceptors));
    match random.u8(..8) {
        0 => Acceptors::first(graph.acceptors),
        1 => safe.with(other),
        2 if safe.len() > 1 => safe.without(other),
        _ => safe,
    }
}

/// Mostly just one quorum, so that a leader has no choice of promises.
fn draw_survivors(graph: &Graph, honest: Acceptors, random: &mut Rng) -> Acceptors {
    let mut quorums = graph.quorums.concat();
    quorums.retain(|quorum| honest.includes(*quorum));
    match random.choice(quorums) {
        Some(quorum) if random.u8(..4) != 0 => quorum,
        _ => honest,
    }
}
