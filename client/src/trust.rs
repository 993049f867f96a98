//! Following the committee from genesis, and checking proofs against it.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use parking_lot::Mutex;
use suprabft_chain::{
    CommitProof, Epoch, EpochProof, Header, Invalid, ReceiptsProof, ResultProof, Verifier, ensure,
};
use suprabft_crypto::codec::{Codec, DecodeError};
use suprabft_proto as proto;
use tokio::time::{Instant, timeout, timeout_at};

use crate::{
    Error, Genesis, TxId,
    connection::{Replica, Replicas},
    error::{Failure, check_answer},
};

/// A survey waits this long for all replicas, and up to the longer time for most of them.
const SURVEY: Duration = Duration::from_millis(250);
const LONG_SURVEY: Duration = Duration::from_millis(1500);
const SURVEY_INTERVAL: Duration = Duration::from_secs(60);
/// One replica may have only a third of a call's time, and needs half of that itself.
const SURVEYS_IN_A_TIMEOUT: u32 = 6;

pub(crate) fn decode_proof<T: Codec>(proof: Option<proto::Proof>) -> Result<T, DecodeError> {
    T::decode(proof.unwrap_or_default().into_encoding())
}

/// The block in which a replica says that some transactions were delivered.
#[derive(Clone, Copy)]
pub(crate) struct ClaimedBlock<'a> {
    pub height: u64,
    pub digest: &'a [u8],
    /// One for each.
    pub indexes: &'a [u32],
}

struct KnownEpochs {
    /// By the number of the epoch.
    verifiers: Vec<Verifier>,
    /// Each leads from one epoch to the next. One that a recovery has ended has none.
    proofs: Vec<EpochProof>,
}

pub(crate) struct Trust {
    pub genesis: Genesis,
    pub replicas: Arc<Replicas>,
    known: Mutex<KnownEpochs>,
    last_survey: tokio::sync::Mutex<Option<Instant>>,
}

impl Trust {
    pub fn new(genesis: Genesis, replicas: Arc<Replicas>) -> Self {
        let known =
            KnownEpochs { verifiers: genesis.verifiers(), proofs: genesis.0.epoch_proofs() };
        Self { genesis, replicas, known: Mutex::new(known), last_survey: Default::default() }
    }

    fn known_verifier(&self, epoch: Epoch) -> Option<Verifier> {
        let number = usize::try_from(epoch.0).ok()?;
        self.known.lock().verifiers.get(number).cloned()
    }

    pub fn latest(&self) -> Verifier {
        self.known.lock().verifiers.last().expect("genesis is always known").clone()
    }

    /// The proofs that lead to `epoch`, as far as they are known.
    pub fn proofs_before(&self, epoch: Epoch) -> Vec<EpochProof> {
        let known = self.known.lock();
        known.proofs.iter().take_while(|proof| proof.change.epoch <= epoch).cloned().collect()
    }

    pub async fn learn_from(&self, replica: &Replica) -> Result<(), Failure> {
        let mut verifier = self.latest();
        let request = proto::GetEpochProofsRequest { from: verifier.epoch().number.0 };
        let mut proofs = replica.rpc().get_epoch_proofs(request).await?.into_inner();
        while let Some(proof) = proofs.message().await? {
            let proof: EpochProof = decode_proof(Some(proof))?;
            verifier = proof.verify(&verifier)?;
            let mut known = self.known.lock();
            let is_next = known.verifiers.len() as u64 == verifier.epoch().number.0;
            if is_next {
                known.verifiers.push(verifier.clone());
                known.proofs.push(proof);
            }
        }
        Ok(())
    }

    /// Learns all that one replica knows, and what the others say promptly.
    pub async fn refresh(&self) -> Result<(), Error> {
        self.replicas.read(|replica| self.learn_from(replica)).await?;
        let all = self.replicas.with_witnesses().iter();
        join_all(all.map(|replica| timeout(SURVEY, self.learn_from(replica)))).await;
        Ok(())
    }

    /// Asks every replica now and then, so that one alone cannot hide that a committee has retired.
    pub async fn survey(&self) {
        let mut last_survey = self.last_survey.lock().await;
        let began = Instant::now();
        if last_survey.is_some_and(|last| began < last + SURVEY_INTERVAL) {
            return;
        }
        let ask = |replica| async move {
            match self.learn_from(replica).await {
                Err(Failure::Lied(why)) => replica.mark_as_liar(why),
                Err(Failure::Restarted(why)) => self.replicas.report_restart(replica, &why),
                _ => {}
            }
        };
        let all = self.replicas.with_witnesses();
        let mut unanswered: FuturesUnordered<_> = all.iter().map(ask).collect();
        while !unanswered.is_empty() {
            let most_have_answered = 2 * unanswered.len() < all.len();
            let wait = if most_have_answered { SURVEY } else { LONG_SURVEY };
            let wait = wait.min(self.replicas.timeout() / SURVEYS_IN_A_TIMEOUT);
            if timeout_at(began + wait, unanswered.next()).await.is_err() {
                break;
            }
        }
        *last_survey = Some(Instant::now());
    }

    /// The verifier for an epoch that `replica` has spoken of.
    pub async fn verifier(&self, replica: &Replica, epoch: Epoch) -> Result<Verifier, Failure> {
        self.survey().await;
        if self.known_verifier(epoch).is_none() {
            self.learn_from(replica).await?;
        }
        let unproved = || Failure::Lied(format!("it has no proof of epoch {epoch}"));
        self.known_verifier(epoch).ok_or_else(unproved)
    }

    /// The verifier for a block, unless that block is past the known end of its epoch.
    async fn verifier_of(&self, replica: &Replica, header: &Header) -> Result<Verifier, Failure> {
        let verifier = self.verifier(replica, header.epoch).await?;
        ensure(!verifier.epoch().has_given_up(header), Invalid::GivenUp)?;
        if let Some(next) = self.known_verifier(header.epoch.next()) {
            let was_in_office = header.height <= next.epoch().root.height;
            check_answer(was_in_office, "its block is signed by a committee that had retired")?;
        }
        Ok(verifier)
    }

    pub async fn check_commit(
        &self,
        replica: &Replica,
        proof: &CommitProof,
    ) -> Result<(), Failure> {
        let verifier = self.verifier_of(replica, &proof.header).await?;
        Ok(proof.verify(&verifier)?)
    }

    /// Checks the result of `block`, which is known to have committed. `None` if that is of version 1.
    pub async fn check_result(
        &self,
        replica: &Replica,
        block: &Header,
        encoding: Bytes,
    ) -> Result<Option<ResultProof>, Failure> {
        if !block.has_result() {
            return Ok(None);
        }
        let proof = ResultProof::decode(encoding)?;
        proof.verify(block, &self.verifier(replica, proof.epoch()).await?)?;
        Ok(Some(proof))
    }

    /// Checks that `block` has delivered each of `ids` at its index. For a block of version 1 it can only
    /// check that the block has them, and returns `None`.
    pub async fn check_receipts(
        &self,
        replica: &Replica,
        ids: &[TxId],
        block: ClaimedBlock<'_>,
        (proof, result): (Option<proto::Proof>, Bytes),
    ) -> Result<Option<ResultProof>, Failure> {
        let proof: ReceiptsProof = decode_proof(proof)?;
        let header = &proof.commit.header;
        proof.verify(ids, &self.verifier_of(replica, header).await?)?;
        let is_same = header.height.0 == block.height && header.digest().0 == block.digest;
        check_answer(is_same, "its receipt names another block than its proof")?;
        let result = self.check_result(replica, header, result).await?;
        if let Some(result) = &result {
            let is_same = result.indexes(&proof.inclusions)? == block.indexes;
            check_answer(is_same, "its receipt has another index than its proof")?;
        }
        Ok(result)
    }
}
