//! One node's executor and certifier, with the little that the daemon does around them.

use std::{collections::BTreeMap, sync::Arc};

use fastrand::Rng;
use suprabft_chain::{Block, BlockDigest, Height, ResultCertificate, ResultHeader, Verifier};
use suprabft_consensus::results::{Certifier, Effects, OwnResults, Speculation, Step};
use suprabft_crypto::Signer;

use super::application::{Input, State};
use crate::coverage::{Coverage, Path};

/// What outlasts a process, unless the power fails.
#[derive(Default)]
pub struct Stored {
    /// The height and state up to which all is pruned.
    floor: (Height, State),
    /// The delivered blocks above that, and the results of those that are executed.
    inputs: BTreeMap<Height, Input>,
    results: BTreeMap<Height, (ResultHeader, State)>,
    certificates: BTreeMap<Height, ResultCertificate>,
    conflict: Option<ResultCertificate>,
    /// That of the block which is being speculated on.
    speculated: Option<Verifier>,
}

impl OwnResults for Stored {
    fn header(&self, height: Height) -> Option<ResultHeader> {
        self.results.get(&height).map(|(header, _)| header.clone())
    }

    fn verifier(&self, ours: &ResultHeader) -> Option<Verifier> {
        let committed = self.inputs.get(&ours.height).map(|input| &input.verifier);
        committed
            .into_iter()
            .chain(&self.speculated)
            .find(|it| it.epoch().number == ours.epoch)
            .cloned()
    }

    fn certificate_up_to(&self, height: Height) -> Option<ResultCertificate> {
        self.certificates.range(..=height).next_back().map(|(_, certificate)| certificate.clone())
    }
}

struct Pending {
    input: Input,
    result: (ResultHeader, State),
}

pub struct Executor {
    pub stored: Stored,
    pub certifier: Certifier,
    /// Its application makes a mistake in one block of so many.
    pub mistakes_one_in: Option<u8>,
    /// The blocks that the replica has voted for, in that order.
    pub voted: Vec<Block>,
    /// Whether its next step, and its next tick, are on the agenda.
    pub is_busy: bool,
    pub is_ticking: bool,
    signer: Arc<dyn Signer>,
    speculation: Speculation<Pending>,
}

impl Executor {
    pub fn new(signer: Arc<dyn Signer>) -> Self {
        Self {
            stored: Stored::default(),
            certifier: Certifier::new(signer.clone(), Height(0), Height(0)),
            mistakes_one_in: None,
            voted: Vec::new(),
            is_busy: false,
            is_ticking: false,
            signer,
            speculation: Speculation::default(),
        }
    }

    pub fn executed(&self) -> Height {
        self.stored.results.keys().next_back().copied().unwrap_or(self.stored.floor.0)
    }

    fn state(&self) -> &State {
        self.stored.results.values().next_back().map_or(&self.stored.floor.1, |(_, state)| state)
    }

    pub fn has_committed_block(&self) -> bool {
        self.stored.inputs.contains_key(&self.executed().next())
    }

    pub fn enqueue(&mut self, input: Input) {
        self.stored.inputs.insert(input.block.height, input);
    }

    /// All is lost, or is replaced by a snapshot of `height`.
    pub fn reset(&mut self, height: Height, state: State) {
        self.stored = Stored { floor: (height, state), ..Stored::default() };
        self.restart(&mut Rng::with_seed(0));
    }

    /// The application had stored some earlier height, and the latest certificates may be lost.
    pub fn restart(&mut self, rng: &mut Rng) {
        let floor = self.stored.floor.0;
        let applied = Height(rng.u64(floor.0..=self.executed().0));
        let Stored { results, certificates, conflict, .. } = &mut self.stored;
        results.split_off(&applied.next());
        certificates.retain(|_, _| rng.u8(..4) > 0);
        let mut later = certificates.split_off(&applied.next());
        let kept = certificates.values().next_back().cloned();
        let to_restore = [kept, later.pop_last().map(|(_, latest)| latest), conflict.clone()];

        self.certifier = Certifier::new(self.signer.clone(), floor, applied);
        for certificate in to_restore.into_iter().flatten() {
            self.certifier.restore(certificate, &self.stored);
        }
        (self.is_busy, self.is_ticking) = (false, false);
        self.speculation.discard();
        self.voted.clear();
    }

    /// No further than the last certificate.
    pub fn prune(&mut self, prune_height: Height) {
        let last = prune_height.minus(1).min(self.certifier.certified());
        let Stored { floor, inputs, results, certificates, .. } = &mut self.stored;
        if let Some((_, state)) = results.get(&last) {
            *floor = (last, state.clone());
            *inputs = inputs.split_off(&last.next());
            *results = results.split_off(&last.next());
            *certificates = certificates.split_off(&last.next());
        }
    }

    fn is_wrong(&self, rng: &mut Rng) -> bool {
        self.mistakes_one_in.is_some_and(|blocks| rng.u8(..blocks) == 0)
    }

    pub fn execute_committed(&mut self, rng: &mut Rng, coverage: &mut Coverage) {
        let height = self.executed().next();
        let input = &self.stored.inputs[&height];
        let result = match self.speculation.confirm(input.block.digest()) {
            Some(pending) => {
                coverage.hit(Path::SpeculationConfirmed);
                pending.result
            }
            None => {
                if self.speculation.discard() {
                    coverage.hit(Path::SpeculationDiscarded);
                }
                self.state().after(input, self.is_wrong(rng))
            }
        };
        let is_catching_up = self.stored.inputs.contains_key(&height.plus(4));
        let is_awaited = !input.delivered.is_empty() && !is_catching_up;
        let header = result.0.clone();
        self.stored.results.insert(height, result);
        self.voted.retain(|block| block.header.height > height);
        self.certifier.on_executed(&header, is_awaited, &self.stored);
    }

    /// `preview` works out what a block would deliver after the pending ones. Returns whether it has
    /// taken a step.
    pub fn speculate(
        &mut self,
        tip: BlockDigest,
        preview: impl FnOnce(&Block, &[&Input]) -> Option<Input>,
        rng: &mut Rng,
        coverage: &mut Coverage,
    ) -> bool {
        let block = match self.speculation.next_step(tip, &self.voted) {
            Step::Wait => return false,
            Step::Discard => {
                coverage.hit(Path::SpeculationDiscarded);
                return self.speculation.discard();
            }
            Step::Execute(block) => block,
        };
        let ancestors = Vec::from_iter(self.speculation.pending().map(|it| &it.input));
        let Some(input) = preview(block, &ancestors) else { return false };
        let parent = self.speculation.pending().next_back().map_or(self.state(), |it| &it.result.1);
        let result = parent.after(&input, self.is_wrong(rng));
        if !input.delivered.is_empty() {
            self.stored.speculated = Some(input.verifier.clone());
            self.certifier.on_speculated(&result.0, &self.stored);
        }
        self.speculation.push(block.digest(), Pending { input, result });
        true
    }

    /// Stores what they ask it to.
    pub fn take_effects(&mut self) -> Effects {
        let effects = self.certifier.take_effects();
        for certificate in &effects.certificates {
            self.stored.certificates.insert(certificate.header.height, certificate.clone());
        }
        if effects.conflict.is_some() {
            self.stored.conflict.clone_from(&effects.conflict);
        }
        effects
    }
}
