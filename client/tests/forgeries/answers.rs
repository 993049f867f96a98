//! A story as the messages that a replica sends.

use bytes::Bytes;
use suprabft_chain::{MerkleList, ReceiptsProof, ResultProof, TxId};
use suprabft_crypto::codec::Codec;
use suprabft_proto::{self as proto, get_outcome_proofs_response, submit_stream_response};

use crate::story::Story;

/// The answer to each call. It is a protobuf message itself, so that one mutator can alter any of them.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Answers {
    #[prost(message, optional, tag = "1")]
    pub receipt: Option<proto::Receipt>,
    #[prost(message, repeated, tag = "2")]
    pub streamed: Vec<submit_stream_response::Committed>,
    #[prost(message, repeated, tag = "3")]
    pub outcomes: Vec<get_outcome_proofs_response::Block>,
    #[prost(message, repeated, tag = "4")]
    pub block: Vec<proto::BlockPart>,
    #[prost(message, repeated, tag = "5")]
    pub changes: Vec<proto::ProvedChanges>,
    #[prost(message, optional, tag = "6")]
    pub executed: Option<proto::Receipt>,
    #[prost(message, optional, tag = "7")]
    pub proof: Option<proto::GetTransactionProofResponse>,
}

fn proof(value: &impl Codec) -> Option<proto::Proof> {
    Some(proto::Proof::moonshot(value.encode()))
}

impl Story {
    pub fn answers(&self) -> Answers {
        let outcomes = get_outcome_proofs_response::Block {
            commit: proof(&self.commit),
            result: self.result_proof(None, Some(&[0, 1])),
        };
        let executed = Some(self.receipt(Some(&[0])));
        let (epoch, data) = (self.header().epoch.0, self.transactions[1].clone());
        let whole = proto::GetTransactionProofResponse { epoch, receipt: executed.clone(), data };
        Answers {
            receipt: Some(self.receipt(None)),
            streamed: vec![self.streamed()],
            outcomes: vec![outcomes],
            block: self.block(),
            changes: self.proved_changes(),
            executed,
            proof: Some(whole),
        }
    }

    /// With the runs that cover these indexes.
    fn result_proof(&self, deliveries: Option<&[u32]>, outcomes: Option<&[u32]>) -> Bytes {
        let Some(result) = self.result.clone() else { return Bytes::new() };
        let deliveries = deliveries.map(|it| MerkleList::new(self.runs.clone()).covering(it));
        let outcomes = outcomes.map(|it| MerkleList::new(self.outcomes.clone()).covering(it));
        ResultProof { result, deliveries, outcomes }.encode().into()
    }

    /// For the first `count` of the delivered transactions.
    pub fn receipts_proof(&self, count: usize) -> ReceiptsProof {
        ReceiptsProof { commit: self.commit.clone(), inclusions: self.inclusions[..count].to_vec() }
    }

    fn receipt(&self, outcomes: Option<&[u32]>) -> proto::Receipt {
        proto::Receipt {
            height: self.header().height.0,
            index: self.indexes[0],
            block: self.header().digest().into(),
            proof: proof(&self.receipts_proof(1)),
            result: self.result_proof(Some(&[0]), outcomes),
            outcome: None,
            repeat: false,
            version: self.header().version.into(),
        }
    }

    fn streamed(&self) -> submit_stream_response::Committed {
        submit_stream_response::Committed {
            height: self.header().height.0,
            block: self.header().digest().into(),
            numbers: vec![0, 1],
            indexes: self.indexes.clone(),
            proof: proof(&self.receipts_proof(2)),
            result: self.result_proof(Some(&[0, 1]), None),
            repeats: Vec::new(),
        }
    }

    /// One part for each batch.
    fn block(&self) -> Vec<proto::BlockPart> {
        let mut parts = Vec::from_iter(self.batches.iter().map(|batch| proto::BlockPart {
            batches: vec![batch.batch().header.encode().into()],
            ..Default::default()
        }));
        for (position, data) in (0..).zip(self.transactions.clone()) {
            let (part, id) = (&mut parts[position as usize / 2], TxId::of(&data).into());
            match self.delivery.index_at(position) {
                Some(_) => part.transactions.push(proto::Transaction { id, data }),
                None => part.repeats.push(proto::Repeat { position, id }),
            }
        }
        let header = self.header();
        parts[0].header = Some(proto::BlockHeader {
            height: header.height.0,
            epoch: header.epoch.0,
            round: header.round.0,
            digest: header.digest().into(),
            parent: header.parent.into(),
            time: header.time.0,
            version: header.version.into(),
        });
        (parts[0].proof, parts[0].result) = (proof(&self.commit), self.result_proof(None, None));
        parts[1].last = true;
        parts
    }

    fn proved_changes(&self) -> Vec<proto::ProvedChanges> {
        let parts = self.parts.iter().map(|part| Bytes::from(part.encode()));
        let mut messages =
            Vec::from_iter(parts.map(|part| proto::ProvedChanges { part, ..Default::default() }));
        messages[0].commit = proof(&self.commit);
        messages[0].result = self.result_proof(None, None);
        messages
    }
}
