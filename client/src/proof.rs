//! Proofs to keep and pass on, and the genesis that they are checked with.

use std::{
    fmt,
    path::Path,
    str::FromStr,
    sync::{Arc, LazyLock},
};

use serde::{Deserialize, Serialize};
use suprabft_chain::{
    self as consensus, CommitProof, Epoch, EpochProof, Header, Invalid, Verifier,
};
use suprabft_crypto::{Ed25519, codec::Codec, enum_codec, parse_hex};
use suprabft_proto as proto;

use crate::{
    BlockDigest, Client, Error, TxId,
    error::{Failure, believe},
    trust::open,
};

/// Shared by all clients of a process, so that a signature which several receive is checked once.
pub(crate) static SCHEME: LazyLock<Arc<Ed25519>> = LazyLock::new(Arc::default);

/// A chain's `genesis.toml`: all that is needed to verify what its replicas say.
#[derive(Clone, Debug)]
pub struct Genesis(#[doc(hidden)] pub consensus::Genesis);

impl Genesis {
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Error> {
        let genesis = suprabft_files::read_genesis(path.as_ref());
        genesis.map(Self).map_err(|error| Error::Setup(error.to_string()))
    }

    pub(crate) fn verifier(&self) -> Verifier {
        Verifier::new(self.0.first_epoch(), SCHEME.clone())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Claim {
    Transaction(TxId, consensus::ReceiptsProof),
    Commit(CommitProof),
    Epoch(EpochProof),
}
enum_codec!(Claim { 0 => Transaction(id, proof), 1 => Commit(proof), 2 => Epoch(proof) });

/// A proof that stands on its own: it has the epoch proofs that lead to it from genesis.
///
/// Its text form, from `Display` and for `FromStr`, is what `suprabft proof` writes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proof {
    epochs: Vec<EpochProof>,
    claim: Claim,
}

/// What a valid [`Proof`] shows: that this block committed, with this transaction in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Proven {
    /// `None` for a commit proof or an epoch proof.
    pub id: Option<TxId>,
    pub height: u64,
    pub epoch: u64,
    pub block: BlockDigest,
}

impl Proof {
    /// Needs no network.
    pub fn verify(&self, genesis: &Genesis) -> Result<Proven, Error> {
        self.check(genesis.verifier()).map_err(|why| Error::InvalidProof(why.to_string()))?;
        Ok(self.claimed())
    }

    fn check(&self, first: Verifier) -> Result<(), Invalid> {
        let verifier = self.epochs.iter().try_fold(first, |v, proof| proof.verify(&v))?;
        match &self.claim {
            Claim::Transaction(id, proof) => proof.verify(&[*id], &verifier),
            Claim::Commit(proof) => proof.verify(&verifier),
            Claim::Epoch(proof) => proof.verify(&verifier).map(drop),
        }
    }

    fn claimed(&self) -> Proven {
        let (id, header): (_, &Header) = match &self.claim {
            Claim::Transaction(id, proof) => (Some(*id), &proof.commit.header),
            Claim::Commit(proof) => (None, &proof.header),
            Claim::Epoch(proof) => (None, &proof.commit.header),
        };
        Proven { id, height: header.height.0, epoch: header.epoch.0, block: header.digest() }
    }
}

/// The id and height are there for people to read, and must match the proof.
#[derive(Serialize, Deserialize)]
struct ProofFile {
    id: Option<TxId>,
    height: u64,
    moonshot: String,
}

impl fmt::Display for Proof {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Proven { id, height, .. } = self.claimed();
        let moonshot = hex::encode([self.epochs.encode(), self.claim.encode()].concat());
        let text = serde_json::to_string(&ProofFile { id, height, moonshot });
        f.write_str(&text.map_err(|_| fmt::Error)?)
    }
}

impl FromStr for Proof {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let read = || -> Result<Self, Box<dyn std::error::Error>> {
            let file: ProofFile = serde_json::from_str(text)?;
            let (epochs, claim) = Codec::decode(parse_hex::<Vec<u8>>(&file.moonshot)?)?;
            let proof = Self { epochs, claim };
            let Proven { id, height, .. } = proof.claimed();
            let matches = (id, height) == (file.id, file.height);
            Ok(Some(proof).filter(|_| matches).ok_or("its id or height is not the one proved")?)
        };
        read().map_err(|why| Error::InvalidProof(why.to_string()))
    }
}

impl Client {
    /// Proves that a transaction is in a committed block.
    pub async fn transaction_proof(&self, id: TxId) -> Result<Proof, Error> {
        let trust = self.trust("a proof")?;
        self.on_any(async |replica| {
            let request = proto::GetTransactionProofRequest { id: id.into() };
            let response = replica.rpc().get_transaction_proof(request).await?.into_inner();
            let receipt = response.receipt.unwrap_or_default();
            let proof: consensus::ReceiptsProof = open(receipt.proof.clone())?;
            self.check_receipt(replica, id, receipt).await?;
            let epochs = trust.proofs_before(proof.commit.header.epoch);
            Ok(Proof { epochs, claim: Claim::Transaction(id, proof) })
        })
        .await
    }

    /// Proves that the block at `height` committed.
    pub async fn commit_proof(&self, height: u64) -> Result<Proof, Error> {
        let trust = self.trust("a proof")?;
        self.on_any(async |replica| {
            let mut rpc = replica.rpc();
            let response = rpc.get_commit_proof(proto::GetCommitProofRequest { height });
            let proof: CommitProof = open(Some(response.await?.into_inner()))?;
            self.check_commit(trust, replica, &proof).await?;
            believe(proof.header.height.0 == height, "it proved another block")?;
            Ok(Proof {
                epochs: trust.proofs_before(proof.header.epoch),
                claim: Claim::Commit(proof),
            })
        })
        .await
    }

    /// Proves how `epoch` ended, and so who took over.
    pub async fn epoch_proof(&self, epoch: u64) -> Result<Proof, Error> {
        let trust = self.trust("a proof")?;
        self.on_any(async |replica| {
            trust.learn_from(replica).await?;
            let mut epochs = trust.proofs_before(Epoch(epoch).next());
            let last = epochs.pop().filter(|proof| proof.commit.header.epoch.0 == epoch);
            let open = || Failure::Denied(Error::NotFound(format!("epoch {epoch} has not ended")));
            Ok(Proof { claim: Claim::Epoch(last.ok_or_else(open)?), epochs })
        })
        .await
    }
}
