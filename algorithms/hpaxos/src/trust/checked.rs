//! A trust file that has passed every check, and what the rules ask of it.

use std::{path::Path, sync::Arc, time::Duration};

use suprabft_crypto::{
    Ed25519, PublicKey, Scheme, SecretKey, Signer, codec::Codec, sha256, tagged,
};
use suprabft_files::{parse_toml, read_text};

use super::{
    file::{TrustFile, Values},
    graph::Graph,
    report::{Case, Report},
    soundness,
};
use crate::{
    error::Error,
    ids::{AcceptorId, Acceptors, Ballot, Id, LearnerId, Learners, PartyId, Stage, TrustDigest},
};

const WAITS_PER_BALLOT: u32 = 4;

/// The acceptors, the parties, and what each learner assumes of them. It is known to be sound.
pub struct Trust {
    pub(crate) digest: TrustDigest,
    pub(crate) values: Values,
    pub(crate) ballot_time: Duration,
    pub(crate) quota: usize,
    pub(crate) acceptors: Vec<Member>,
    pub(crate) parties: Vec<Member>,
    pub(crate) scheme: Arc<dyn Scheme>,
    graph: Graph,
    /// For each learner, the widest first.
    groups: Vec<Vec<Learners>>,
}

pub struct Member {
    pub name: String,
    pub key: PublicKey,
    pub address: Option<String>,
}

impl Trust {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let text = read_text(path).map_err(|error| Error::Setup(error.to_string()))?;
        Self::with_scheme(path, &text, Arc::new(Ed25519::default()))
    }

    /// The simulator has a quicker scheme. `path` is only for errors.
    #[doc(hidden)]
    pub fn with_scheme(path: &Path, text: &str, scheme: Arc<dyn Scheme>) -> Result<Self, Error> {
        let in_file = |why| format!("{}: {why}", path.display());
        let file: TrustFile = parse_toml(path, text).map_err(|e| Error::Setup(e.to_string()))?;
        file.check(&*scheme).map_err(|why| Error::Setup(in_file(why)))?;
        let graph = file.graph().map_err(|why| Error::Setup(in_file(why)))?;
        let groups = soundness::check(&graph).map_err(|why| Error::Unsound(in_file(why)))?;

        let digest = digest_of(&file, &graph);
        let TrustFile { values, ballot_time, quota, acceptors, parties, .. } = file;
        let acceptors = acceptors
            .into_iter()
            .map(|(name, entry)| Member { name, key: entry.key, address: entry.address })
            .collect();
        let parties = parties
            .into_iter()
            .map(|(name, entry)| Member { name, key: entry.key, address: None })
            .collect();
        Ok(Self { digest, values, ballot_time, quota, acceptors, parties, scheme, graph, groups })
    }

    pub fn digest(&self) -> TrustDigest {
        self.digest
    }

    pub fn learner_names(&self) -> &[String] {
        &self.graph.learner_names
    }

    /// Who is sure to agree with whom, under which failures.
    pub fn report(&self) -> Report {
        Report::new(&self.graph, &self.groups)
    }

    /// Who is sure to agree with whom if these acceptors lie.
    pub fn if_lying(&self, liars: &[String]) -> Result<Case, Error> {
        let mut honest = self.all_acceptors();
        for liar in liars {
            honest = honest.without(find("acceptor", &self.graph.acceptor_names, liar)?);
        }
        Ok(Case::new(&self.graph, honest, 1))
    }
}

/// What the rules ask. A learner that a message names must pass `has_stage` first.
#[doc(hidden)]
impl Trust {
    pub fn all_acceptors(&self) -> Acceptors {
        self.graph.acceptors()
    }

    pub fn all_learners(&self) -> Learners {
        self.graph.learners()
    }

    pub fn learner(&self, name: &str) -> Result<LearnerId, Error> {
        find("learner", self.learner_names(), name)
    }

    pub fn acceptor_with(&self, key: &PublicKey) -> Option<AcceptorId> {
        self.acceptors.iter().position(|member| member.key == *key).map(Id::at)
    }

    pub(crate) fn party_of(&self, key: &SecretKey) -> Result<PartyId, Error> {
        let key = key.public();
        let stranger = || Error::Setup(format!("the trust file has no party with the key {key}"));
        self.parties.iter().position(|member| member.key == key).map(Id::at).ok_or_else(stranger)
    }

    pub fn address_of(&self, acceptor: AcceptorId) -> Result<&str, Error> {
        let Member { name, address, .. } = &self.acceptors[acceptor.index()];
        let missing = || Error::Setup(format!("the trust file gives no address for {name}"));
        address.as_deref().ok_or_else(missing)
    }

    pub fn is_quorum(&self, learner: LearnerId, set: Acceptors) -> bool {
        self.graph.quorums[learner.index()].sets.contains(set)
    }

    pub fn is_safe(&self, a: LearnerId, b: LearnerId, honest: Acceptors) -> bool {
        self.graph.safe_for(a, b).sets.contains(honest)
    }

    /// The groups that contain `learner`, each with its stage, the widest first.
    pub fn groups_of(
        &self,
        learner: LearnerId,
    ) -> impl DoubleEndedIterator<Item = (Stage, Learners)> {
        let groups = self.groups[learner.index()].iter().enumerate();
        groups.map(|(index, group)| (Stage(index as u8 + 1), *group))
    }

    /// A certificate of this stage is a decision, and one of an earlier stage a lock.
    pub fn last_stage(&self, learner: LearnerId) -> Stage {
        Stage(self.groups[learner.index()].len() as u8).next()
    }

    pub(crate) fn has_stage(&self, learner: LearnerId, stage: Stage) -> bool {
        self.all_learners().contains(learner)
            && (Stage::ECHO..=self.last_stage(learner)).contains(&stage)
    }

    /// `time` is since 1970.
    pub fn ballot_at(&self, time: Duration) -> Ballot {
        Ballot((time.as_nanos() / self.ballot_time.as_nanos()) as u64)
    }

    /// When the ballot that runs at `time` ends.
    pub fn end_of_ballot_at(&self, time: Duration) -> Duration {
        let spent = time.as_nanos() % self.ballot_time.as_nanos();
        time - Duration::from_nanos(spent as u64) + self.ballot_time
    }

    /// How long a leader waits for the quorum of the learner that it favours.
    pub fn leaders_wait(&self) -> Duration {
        self.ballot_time / WAITS_PER_BALLOT
    }

    pub fn leader(&self, ballot: Ballot) -> AcceptorId {
        Id::at((ballot.0 % self.acceptors.len() as u64) as usize)
    }
}

fn find<T: Id>(role: &str, names: &[String], name: &str) -> Result<T, Error> {
    let unknown = || format!("no {role} is called `{name}`; there are {}", names.join(", "));
    names.iter().position(|it| it == name).map(T::at).ok_or_else(|| Error::Setup(unknown()))
}

/// Addresses and the quota are left out, so that they can change.
fn digest_of(file: &TrustFile, graph: &Graph) -> TrustDigest {
    let settings = (file.values == Values::AtomicCommit, file.ballot_time.as_nanos() as u64);
    let acceptors: Vec<_> =
        file.acceptors.iter().map(|(name, it)| (name.clone(), it.key)).collect();
    let parties: Vec<_> = file.parties.iter().map(|(name, it)| (name.clone(), it.key)).collect();
    let quorums: Vec<_> = graph.quorums.iter().map(|quorums| quorums.sets.digest()).collect();
    let safe: Vec<_> =
        graph.pairs().into_iter().map(|(a, b)| graph.safe_for(a, b).sets.digest()).collect();

    let mut encoding = tagged("hpaxos/trust", &settings);
    acceptors.put(&mut encoding);
    parties.put(&mut encoding);
    graph.learner_names.put(&mut encoding);
    quorums.put(&mut encoding);
    safe.put(&mut encoding);
    TrustDigest(sha256(&encoding))
}
