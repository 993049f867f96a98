//! What a chain begins with, and what it goes on with after a recovery.

use std::sync::Arc;

use suprabft_crypto::{Scheme, sha256, tagged};

use crate::{
    Block, BlockDigest, Committee, Epoch, EpochInfo, EpochMark, EpochProof, FIRST_BLOCK_VERSION,
    GenesisDigest, Header, HeaderFields, Height, History, Invalid, Kept, Parameters, PastWindows,
    PayloadDigest, Protocol, Round, Timestamp, ValidatorIndex, Verifier, history::Term,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Genesis {
    pub chain_id: String,
    pub protocol: Protocol,
    /// These two are of epoch 0, or else of the epoch that the recovery begins.
    pub committee: Arc<Committee>,
    pub parameters: Parameters,
    pub recovery: Option<Arc<Recovery>>,
}

/// The operators' word that the chain of `before` goes on from some block, with a new committee.
#[derive(Debug, PartialEq, Eq)]
pub struct Recovery {
    pub before: Genesis,
    pub kept: Kept,
    /// The highest block that `kept` proves to have committed.
    pub committed: Header,
    /// The last block kept.
    pub last: Header,
    history: Arc<History>,
}

impl Genesis {
    /// With the default protocol.
    pub fn new(chain_id: String, committee: Arc<Committee>, parameters: Parameters) -> Self {
        Self { chain_id, protocol: Protocol::default(), committee, parameters, recovery: None }
    }

    /// The genesis that holds this one, and goes on from the last block of `kept`.
    pub fn recovered(
        &self,
        kept: Kept,
        committee: Arc<Committee>,
        parameters: Parameters,
        scheme: Arc<dyn Scheme>,
    ) -> Result<Self, Invalid> {
        let mut verifiers = self.verifiers(scheme);
        let headers = kept.verify(&mut verifiers)?;
        let committed = headers[0].clone();
        let last = headers[headers.len() - 1].clone();

        let past = verifiers.iter().map(Verifier::epoch).filter(|epoch| epoch.number <= last.epoch);
        let mut terms: Vec<_> = past.map(|epoch| epoch.term()).collect();
        let mut named = self.history().named.clone();
        named.retain(|height, _| *height <= last.height);
        for header in terms.iter().map(|term| &term.root).chain(&headers) {
            named.insert(header.height, header.digest());
        }

        let blocks = Vec::from_iter(named.values().copied());
        let contents = ((self.digest(), (blocks, kept.drafted)), (committee.clone(), parameters));
        let digest = GenesisDigest(sha256(&tagged("recovery", &contents)));
        terms.push(Term {
            genesis: digest,
            protocol: self.protocol,
            committee: committee.clone(),
            parameters,
            root: last.clone(),
            past_windows: verifiers[last.epoch.0 as usize].epoch().windows_after(&last),
        });
        let digests = [digest].into_iter().chain(self.lineage().map(Self::digest)).collect();

        let history = Arc::new(History { terms, named, digests });
        let recovery = Recovery { before: self.clone(), kept, committed, last, history };
        Ok(Self { committee, parameters, recovery: Some(Arc::new(recovery)), ..self.clone() })
    }

    pub fn digest(&self) -> GenesisDigest {
        if let Some(recovery) = &self.recovery {
            return recovery.history.digests[0];
        }
        let names = (self.protocol.name().to_owned(), self.chain_id.clone());
        let terms = (self.committee.clone(), self.parameters);
        GenesisDigest(sha256(&tagged("genesis", &(names, terms))))
    }

    /// This genesis and each that it holds, the latest first.
    pub fn lineage(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |genesis| Some(&genesis.recovery.as_ref()?.before))
    }

    /// The one in its lineage that has this digest.
    pub fn find(&self, digest: GenesisDigest) -> Option<&Self> {
        self.lineage().find(|genesis| genesis.digest() == digest)
    }

    /// The genesis with which the chain began.
    pub fn origin(&self) -> &Self {
        self.lineage().last().unwrap_or(self)
    }

    pub fn history(&self) -> Arc<History> {
        self.recovery.as_ref().map(|recovery| recovery.history.clone()).unwrap_or_default()
    }

    /// Block 0.
    pub fn block(&self) -> Block {
        let header = Header::new(HeaderFields {
            version: FIRST_BLOCK_VERSION,
            epoch: Epoch(0),
            round: Round(0),
            height: Height(0),
            parent: BlockDigest(self.origin().digest().0),
            proposer: ValidatorIndex(0),
            time: Timestamp(0),
            payload: PayloadDigest::of(&[]),
            mark: EpochMark::Open,
        });
        Block { header, batches: Vec::new(), change: None }
    }

    /// Epoch 0.
    pub fn first_epoch(&self) -> EpochInfo {
        let origin = self.origin();
        EpochInfo {
            genesis: origin.digest(),
            protocol: self.protocol,
            number: Epoch(0),
            committee: origin.committee.clone(),
            parameters: origin.parameters,
            root: self.block().header,
            past_windows: PastWindows::default(),
            history: self.history(),
        }
    }

    /// The epochs that it knows of without a proof, from 0 on.
    pub fn epochs(&self) -> impl Iterator<Item = EpochInfo> {
        std::iter::successors(Some(self.first_epoch()), |epoch| {
            EpochInfo::recorded(&epoch.history, epoch.number.next())
        })
    }

    /// One for each of [`Self::epochs`].
    pub fn verifiers(&self, scheme: Arc<dyn Scheme>) -> Vec<Verifier> {
        self.epochs().map(|epoch| Verifier::new(epoch, scheme.clone())).collect()
    }

    /// The latest of [`Self::epochs`] that has begun once the chain has grown to `tip`.
    pub fn epoch_at(&self, tip: Height) -> EpochInfo {
        let begun = self.epochs().take_while(|epoch| epoch.root.height <= tip);
        begun.last().expect("epoch 0 begins at height 0")
    }

    /// The proofs of the past epochs that a change has ended, and not a recovery, in order.
    pub fn epoch_proofs(&self) -> Vec<EpochProof> {
        let Some(recovery) = &self.recovery else { return Vec::new() };
        let mut proofs = recovery.before.epoch_proofs();
        proofs.extend_from_slice(&recovery.kept.epochs);
        proofs.retain(|proof| proof.commit.header.epoch < recovery.last.epoch);
        proofs
    }

    /// The last block of `epoch`, if a recovery has ended it.
    pub fn recovered_from(&self, epoch: Epoch) -> Option<Header> {
        let history = self.history();
        let ended = EpochInfo::recorded(&history, epoch)?;
        let next = EpochInfo::recorded(&history, epoch.next())?;
        (next.genesis != ended.genesis).then_some(next.root)
    }
}
