//! Proofs to keep and pass on.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use suprabft_chain::{CommitProof, EpochProof, Invalid, Protocol, ReceiptsProof, Verifier};
use suprabft_crypto::{codec::Codec, enum_codec, parse_hex};

use crate::{BlockDigest, Error, Genesis, TxId};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Claim {
    Transaction(TxId, ReceiptsProof),
    Commit(CommitProof),
    Epoch(EpochProof),
}
enum_codec!(Claim { 0 => Transaction(id, proof), 1 => Commit(proof), 2 => Epoch(proof) });

/// A proof that stands on its own: it has the epoch proofs that lead to it from genesis.
///
/// Its text form, from `Display` and for `FromStr`, is what `suprabft proof` writes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proof {
    pub(crate) epochs: Vec<EpochProof>,
    pub(crate) claim: Claim,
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
    /// `epochs` lead to that of `receipt`. Nothing is checked.
    #[doc(hidden)]
    pub fn of_transaction(epochs: Vec<EpochProof>, id: TxId, receipt: ReceiptsProof) -> Self {
        Self { epochs, claim: Claim::Transaction(id, receipt) }
    }

    /// Needs no network.
    pub fn verify(&self, genesis: &Genesis) -> Result<Proven, Error> {
        self.check(genesis.verifiers()).map_err(|why| Error::InvalidProof(why.to_string()))?;
        Ok(self.claimed())
    }

    /// What is of a past epoch is checked against the genesis file's record of that.
    fn check(&self, mut past: Vec<Verifier>) -> Result<(), Invalid> {
        let mut present = past.pop().ok_or(Invalid::Epoch)?;
        for proof in &self.epochs {
            match past.get(proof.commit.header.epoch.0 as usize) {
                Some(verifier) => _ = proof.verify(verifier)?,
                None => present = proof.verify(&present)?,
            }
        }
        let verifier = past.get(self.claimed().epoch as usize).unwrap_or(&present);
        match &self.claim {
            Claim::Transaction(id, proof) => proof.verify(&[*id], verifier),
            Claim::Commit(proof) => proof.verify(verifier),
            Claim::Epoch(proof) => proof.verify(verifier).map(drop),
        }
    }

    fn commit(&self) -> &CommitProof {
        match &self.claim {
            Claim::Transaction(_, proof) => &proof.commit,
            Claim::Commit(proof) => proof,
            Claim::Epoch(proof) => &proof.commit,
        }
    }

    fn protocol(&self) -> Protocol {
        self.commit().certificate.protocol()
    }

    fn claimed(&self) -> Proven {
        let id = match &self.claim {
            Claim::Transaction(id, _) => Some(*id),
            Claim::Commit(_) | Claim::Epoch(_) => None,
        };
        let header = &self.commit().header;
        Proven { id, height: header.height.0, epoch: header.epoch.0, block: header.digest() }
    }
}

/// The id and height are there for people to read, and must match the proof.
#[derive(Serialize, Deserialize)]
struct ProofFile {
    id: Option<TxId>,
    height: u64,
    /// The encoding is in hex, under the name of its protocol.
    #[serde(skip_serializing_if = "Option::is_none")]
    moonshot: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pactus: Option<String>,
}

impl ProofFile {
    fn encoding(&mut self, protocol: Protocol) -> &mut Option<String> {
        match protocol {
            Protocol::Moonshot => &mut self.moonshot,
            Protocol::Pactus => &mut self.pactus,
        }
    }
}

impl fmt::Display for Proof {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Proven { id, height, .. } = self.claimed();
        let encoding = hex::encode([self.epochs.encode(), self.claim.encode()].concat());
        let mut file = ProofFile { id, height, moonshot: None, pactus: None };
        *file.encoding(self.protocol()) = Some(encoding);
        f.write_str(&serde_json::to_string(&file).map_err(|_| fmt::Error)?)
    }
}

impl FromStr for Proof {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        parse(text).map_err(|why| Error::InvalidProof(why.to_string()))
    }
}

fn parse(text: &str) -> Result<Proof, Box<dyn std::error::Error>> {
    let mut file: ProofFile = serde_json::from_str(text)?;
    let encoding_of = |protocol: Protocol| Some((protocol, file.encoding(protocol).take()?));
    let (protocol, encoding) = Protocol::ALL
        .into_iter()
        .find_map(encoding_of)
        .ok_or("it is of no protocol that is known here")?;
    let (epochs, claim) = Codec::decode(parse_hex::<Vec<u8>>(&encoding)?)?;
    let proof = Proof { epochs, claim };
    if proof.protocol() != protocol {
        return Err(format!("it is no proof of {protocol}").into());
    }
    let claimed = proof.claimed();
    if claimed.id != file.id || claimed.height != file.height {
        return Err("its id or height is not the one proved".into());
    }
    Ok(proof)
}
