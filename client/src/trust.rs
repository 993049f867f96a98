//! Following the committee from genesis, and checking receipts against it.

use std::time::Duration;

use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use suprabft_chain::{CommitProof, Epoch, EpochProof, Header, ReceiptsProof, Verifier};
use suprabft_crypto::codec::{Codec, DecodeError};
use suprabft_proto as proto;
use tokio::time::{Instant, timeout_at};

use crate::{
    Client, Error, Genesis, Receipt, TxId,
    connection::replica::Replica,
    error::{Failure, believe},
};

/// A survey waits this long for all replicas, and up to the longer time for most of them.
pub(crate) const SURVEY: Duration = Duration::from_millis(250);
const LONG_SURVEY: Duration = Duration::from_millis(1500);
const SURVEY_INTERVAL: Duration = Duration::from_secs(60);

pub(crate) fn open<T: Codec>(proof: Option<proto::Proof>) -> Result<T, DecodeError> {
    T::decode(proof.unwrap_or_default().into_moonshot())
}

pub(crate) struct Trust {
    pub genesis: Genesis,
    /// The verifier of each known epoch, and the proofs that lead from each to the next.
    known: Mutex<(Vec<Verifier>, Vec<EpochProof>)>,
    surveyed: tokio::sync::Mutex<Option<Instant>>,
}

impl Trust {
    pub fn new(genesis: Genesis) -> Self {
        let known = Mutex::new((vec![genesis.verifier()], Vec::new()));
        Self { genesis, known, surveyed: Default::default() }
    }

    pub fn get(&self, epoch: Epoch) -> Option<Verifier> {
        self.known.lock().0.get(usize::try_from(epoch.0).ok()?).cloned()
    }

    pub fn latest(&self) -> Verifier {
        self.known.lock().0.last().expect("genesis is always known").clone()
    }

    /// The proofs that lead to `epoch`, as far as they are known.
    pub fn proofs_before(&self, epoch: Epoch) -> Vec<EpochProof> {
        self.known.lock().1.iter().take_while(|p| p.change.epoch <= epoch).cloned().collect()
    }

    pub async fn learn_from(&self, replica: &Replica) -> Result<(), Failure> {
        let mut verifier = self.latest();
        let request = proto::GetEpochProofsRequest { from: verifier.epoch().number.0 };
        let mut proofs = replica.rpc().get_epoch_proofs(request).await?.into_inner();
        while let Some(proof) = proofs.message().await? {
            let proof: EpochProof = open(Some(proof))?;
            verifier = proof.verify(&verifier)?;
            let (verifiers, proofs) = &mut *self.known.lock();
            if verifiers.len() as u64 == verifier.epoch().number.0 {
                verifiers.push(verifier.clone());
                proofs.push(proof);
            }
        }
        Ok(())
    }
}

impl Client {
    pub(crate) fn trust(&self, purpose: &str) -> Result<&Trust, Error> {
        let missing = || Error::Setup(format!("{purpose} needs the chain's genesis file"));
        self.0.trust.as_ref().ok_or_else(missing)
    }

    /// Asks every replica now and then, so that one alone cannot hide that a committee has retired.
    pub(crate) async fn survey(&self, trust: &Trust) {
        let (mut surveyed, began) = (trust.surveyed.lock().await, Instant::now());
        if surveyed.is_some_and(|last| began < last + SURVEY_INTERVAL) {
            return;
        }
        let ask = |replica| async move {
            if let Err(Failure::Lied(why)) = trust.learn_from(replica).await {
                self.catch(replica, why);
            }
        };
        let all = &self.0.replicas.all;
        let mut open: FuturesUnordered<_> = all.iter().map(ask).collect();
        while !open.is_empty() {
            let wait = if 2 * open.len() < all.len() { SURVEY } else { LONG_SURVEY };
            // One replica may have only a third of the time limit, and needs half of that itself.
            let wait = wait.min(self.0.timeout / 6);
            if timeout_at(began + wait, open.next()).await.is_err() {
                break;
            }
        }
        *surveyed = Some(Instant::now());
    }

    /// The verifier for an epoch that `replica` has spoken of.
    pub(crate) async fn verifier(
        &self,
        trust: &Trust,
        replica: &Replica,
        epoch: Epoch,
    ) -> Result<Verifier, Failure> {
        self.survey(trust).await;
        if trust.get(epoch).is_none() {
            trust.learn_from(replica).await?;
        }
        trust.get(epoch).ok_or_else(|| Failure::Lied(format!("it has no proof of epoch {epoch}")))
    }

    /// The verifier for a block, unless that block is past the known end of its epoch.
    pub(crate) async fn verifier_of(
        &self,
        trust: &Trust,
        replica: &Replica,
        header: &Header,
    ) -> Result<Verifier, Failure> {
        let verifier = self.verifier(trust, replica, header.epoch).await?;
        let next = trust.get(header.epoch.next());
        let in_office = next.is_none_or(|next| header.height <= next.epoch().root.height);
        believe(in_office, "its block is signed by a committee that had retired")?;
        Ok(verifier)
    }

    pub(crate) async fn check_commit(
        &self,
        trust: &Trust,
        replica: &Replica,
        proof: &CommitProof,
    ) -> Result<(), Failure> {
        Ok(proof.verify(&self.verifier_of(trust, replica, &proof.header).await?)?)
    }

    /// Checks that the block named by `height` and `block` committed with all of `ids`.
    pub(crate) async fn check_receipts(
        &self,
        replica: &Replica,
        ids: &[TxId],
        (height, block): (u64, &[u8]),
        proof: Option<proto::Proof>,
    ) -> Result<(), Failure> {
        let Some(trust) = &self.0.trust else { return Ok(()) };
        let proof: ReceiptsProof = open(proof)?;
        let header = &proof.commit.header;
        proof.verify(ids, &self.verifier_of(trust, replica, header).await?)?;
        let same = header.height.0 == height && header.digest().0 == block;
        believe(same, "its receipt names another block than its proof")
    }

    pub(crate) async fn check_receipt(
        &self,
        replica: &Replica,
        id: TxId,
        receipt: proto::Receipt,
    ) -> Result<Receipt, Failure> {
        let proto::Receipt { height, index, block, proof } = receipt;
        self.check_receipts(replica, &[id], (height, &block), proof).await?;
        Ok(Receipt { id, height, index, block: block[..].try_into()? })
    }
}
