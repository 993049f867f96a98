//! The file that `suprabft proof` writes. Nothing here verifies it.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use suprabft_chain::{CommitProof, Epoch, EpochProof, Protocol, ReceiptsProof, ResultProof, TxId};
use suprabft_crypto::{
    codec::{Codec, DecodeError},
    enum_codec, parse_hex,
};
use suprabft_proto as proto;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Claim {
    /// For a block of version 1, which has no result.
    Transaction(TxId, ReceiptsProof),
    Commit(CommitProof),
    Epoch(EpochProof),
    /// A transaction, with its index and its outcome.
    Outcome(Bytes, ReceiptsProof, Box<ResultProof>),
}
enum_codec!(Claim {
    0 => Transaction(id, proof),
    1 => Commit(proof),
    2 => Epoch(proof),
    3 => Outcome(transaction, receipt, result),
});

impl Claim {
    /// From the answer to `GetTransactionProof`.
    pub fn of_transaction(data: Bytes, receipt: proto::Receipt) -> Result<Self, DecodeError> {
        let proof = ReceiptsProof::decode(receipt.proof.unwrap_or_default().into_encoding())?;
        if !proof.commit.header.has_result() {
            return Ok(Self::Transaction(TxId::of(&data), proof));
        }
        Ok(Self::Outcome(data, proof, Codec::decode(receipt.result)?))
    }

    /// The last epoch whose committee has signed any of it.
    pub fn epoch(&self) -> Epoch {
        match self {
            Self::Outcome(_, _, result) => result.epoch(),
            _ => self.commit().header.epoch,
        }
    }

    pub fn id(&self) -> Option<TxId> {
        match self {
            Self::Transaction(id, _) => Some(*id),
            Self::Outcome(transaction, ..) => Some(TxId::of(transaction)),
            Self::Commit(_) | Self::Epoch(_) => None,
        }
    }

    pub fn commit(&self) -> &CommitProof {
        match self {
            Self::Transaction(_, proof) | Self::Outcome(_, proof, _) => &proof.commit,
            Self::Commit(proof) => proof,
            Self::Epoch(proof) => &proof.commit,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProofFile {
    /// They lead from genesis to the epoch of the claim.
    pub epochs: Vec<EpochProof>,
    pub claim: Claim,
}

/// The id and height are there for people to read, and must match the proof.
#[derive(Serialize, Deserialize)]
struct Fields {
    id: Option<TxId>,
    height: u64,
    /// The encoding is in hex, under the name of its protocol.
    #[serde(skip_serializing_if = "Option::is_none")]
    moonshot: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pactus: Option<String>,
}

impl Fields {
    fn encoding(&mut self, protocol: Protocol) -> &mut Option<String> {
        match protocol {
            Protocol::Moonshot => &mut self.moonshot,
            Protocol::Pactus => &mut self.pactus,
        }
    }
}

impl ProofFile {
    pub fn parse(text: &str) -> Result<Self, Box<dyn std::error::Error>> {
        let mut fields: Fields = serde_json::from_str(text)?;
        let encoding_of = |protocol: Protocol| Some((protocol, fields.encoding(protocol).take()?));
        let (protocol, encoding) = Protocol::ALL
            .into_iter()
            .find_map(encoding_of)
            .ok_or("it is of no protocol that is known here")?;
        let (epochs, claim): (_, Claim) = Codec::decode(parse_hex::<Vec<u8>>(&encoding)?)?;
        if claim.commit().certificate.protocol() != protocol {
            return Err(format!("it is no proof of {protocol}").into());
        }
        if claim.id() != fields.id || claim.commit().header.height.0 != fields.height {
            return Err("its id or height is not the one proved".into());
        }
        Ok(Self { epochs, claim })
    }
}

impl fmt::Display for ProofFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let commit = self.claim.commit();
        let (id, height) = (self.claim.id(), commit.header.height.0);
        let encoding = hex::encode([self.epochs.encode(), self.claim.encode()].concat());
        let mut fields = Fields { id, height, moonshot: None, pactus: None };
        *fields.encoding(commit.certificate.protocol()) = Some(encoding);
        f.write_str(&serde_json::to_string(&fields).map_err(|_| fmt::Error)?)
    }
}
