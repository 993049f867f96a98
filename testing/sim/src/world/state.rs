//! What a world is made of, and what a test can ask about it.

use std::{sync::Arc, time::Duration};

use fastrand::Rng;
use suprabft_chain::{Genesis, Header, Parameters, TxId};
use suprabft_consensus::Slowness;
use suprabft_crypto::{PublicKey, Signer, codec::Codec};

use crate::{
    agenda::Agenda,
    byzantine::Traitor,
    coverage::Coverage,
    meter::Meter,
    network::Network,
    node::Node,
    oracle::Oracle,
    process::Process,
    results::Checker,
    sabotage::Saboteur,
    scheme,
    setup::{Setup, committee},
    trace::Trace,
};

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub messages: u64,
    /// Counted only with real encodings.
    pub bytes: u64,
}

pub struct World {
    pub now: Duration,
    pub trace: Trace,
    pub(crate) setup: Setup,
    pub(crate) nodes: Vec<Node>,
    pub(crate) oracle: Oracle,
    pub(crate) coverage: Coverage,
    pub(crate) traffic: Traffic,
    pub(super) rng: Rng,
    pub(crate) results_rng: Rng,
    pub(super) checker: Checker,
    pub(crate) signers: Vec<Arc<dyn Signer>>,
    /// The keys that nobody Byzantine has.
    pub(super) honest: Vec<PublicKey>,
    pub(super) network: Network,
    pub(super) meter: Option<Meter>,
    pub(crate) agenda: Agenda,
}

impl World {
    /// No node is running yet.
    pub fn new(setup: Setup) -> Self {
        let (scheme, signers) = scheme::keys(setup.weights.len(), setup.real_signatures);
        let committee = committee(&signers, &setup.weights);
        let parameters = Parameters { replay_window: setup.replay_window, ..Parameters::default() };
        let genesis = Genesis {
            protocol: setup.protocol,
            ..Genesis::new("sim".into(), committee, parameters)
        };
        let mut nodes = Vec::new();
        for key in (0..signers.len()).chain(setup.twins.iter().copied()) {
            let behaviours = setup.traitors.iter().find(|(traitor, _)| *traitor == key);
            let traitor = behaviours
                .map(|(_, behaviours)| Traitor::new(signers[key].clone(), behaviours.clone()));
            let tactics = setup.saboteurs.iter().find(|(saboteur, _)| *saboteur == key);
            let saboteur =
                tactics.map(|(_, tactics)| Saboteur::new(signers[key].clone(), tactics.clone()));
            let honest = traitor.is_none() && saboteur.is_none() && !setup.twins.contains(&key);
            nodes.push(Node {
                honest,
                traitor,
                saboteur,
                ..Node::new(signers[key].clone(), scheme.clone(), &genesis)
            });
        }
        let byzantine = nodes.iter().filter(|node| !node.honest).map(Node::key);
        Self {
            now: Duration::ZERO,
            rng: Rng::with_seed(setup.seed),
            results_rng: Rng::with_seed(!setup.seed),
            checker: Checker::default(),
            oracle: Oracle::new(&genesis, byzantine),
            network: Network::new(nodes.len(), setup.delay),
            meter: setup.metered.then(|| Meter::new(nodes.len())),
            honest: nodes.iter().filter(|node| node.honest).map(Node::key).collect(),
            coverage: Coverage::default(),
            trace: Trace::default(),
            traffic: Traffic::default(),
            agenda: Agenda::default(),
            setup,
            signers,
            nodes,
        }
    }

    /// The first thing that the oracle saw go wrong. Time stops with it.
    pub fn violation(&self) -> Option<&str> {
        self.oracle.violation.as_deref()
    }

    pub fn height(&self, node: usize) -> u64 {
        self.nodes[node].delivered.0
    }

    pub fn has_delivered(&self, node: usize, id: &TxId) -> bool {
        let node = &self.nodes[node];
        // A snapshot leaves out what has been forgotten.
        let first = self.oracle.ledger.deliveries(id).first();
        let is_covered = first.is_some_and(|height| *height < node.disk.synced.prune_height);
        node.index.contains_key(id) || is_covered
    }

    /// The heights at which the chain has delivered the transaction.
    pub fn deliveries(&self, id: &TxId) -> Vec<u64> {
        self.oracle.ledger.deliveries(id).iter().map(|height| height.0).collect()
    }

    pub fn earliest(&self, node: usize) -> u64 {
        self.nodes[node].disk.synced.prune_height.0
    }

    /// In a metered run, when the node delivered or will have delivered the transaction.
    pub fn delivery_time(&self, node: usize, id: &TxId) -> Option<Duration> {
        let node = &self.nodes[node];
        let height = node.index.get(id)?.position.height;
        node.delivered_at.get(height.0 as usize - 1).copied()
    }

    /// In which ways `judge` treats `node` as slow.
    pub fn slowness(&self, judge: usize, node: usize) -> impl Iterator<Item = Slowness> {
        let suspects = self.nodes[judge].process.iter().flat_map(|up| up.replica.suspects());
        let key = self.nodes[node].key();
        suspects.filter(move |suspect| suspect.key == key).map(|suspect| suspect.slowness)
    }

    /// The blocks that a traitor knows of in Pactus's present round.
    pub fn known_blocks(&self, node: usize) -> &[Header] {
        let arsenal = self.nodes[node].traitor.as_ref().and_then(Traitor::arsenal);
        arsenal.map_or(&[], |arsenal| arsenal.headers())
    }

    /// The size of the node's chain in its encoding, without the batches.
    pub fn chain_bytes(&self, node: usize) -> usize {
        self.nodes[node].disk.synced.chain.iter().map(|committed| committed.encode().len()).sum()
    }

    pub(super) fn process(&mut self, index: usize) -> &mut Process {
        self.nodes[index].process.as_mut().expect("only a running node gets this far")
    }
}
