//! What a chain begins with.

use std::sync::Arc;

use suprabft_crypto::{sha256, struct_codec, tagged};

use crate::{
    Block, BlockDigest, Committee, Epoch, EpochInfo, FORMAT_VERSION, GenesisDigest, Header,
    HeaderFields, Height, Mark, Parameters, PayloadDigest, Round, Seat, Timestamp,
};

pub const PROTOCOL: &str = "moonshot";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Genesis {
    pub chain_id: String,
    pub committee: Arc<Committee>,
    pub parameters: Parameters,
}
struct_codec!(Genesis { chain_id, committee, parameters });

impl Genesis {
    pub fn digest(&self) -> GenesisDigest {
        GenesisDigest(sha256(&tagged("genesis", &(PROTOCOL.to_owned(), self.clone()))))
    }

    pub fn block(&self) -> Block {
        let header = Header::new(HeaderFields {
            version: FORMAT_VERSION,
            epoch: Epoch(0),
            round: Round(0),
            height: Height(0),
            parent: BlockDigest(self.digest().0),
            proposer: Seat(0),
            time: Timestamp(0),
            payload: PayloadDigest::of(&[]),
            mark: Mark::Open,
        });
        Block { header, batches: Vec::new(), change: None }
    }

    pub fn first_epoch(&self) -> EpochInfo {
        EpochInfo {
            genesis: self.digest(),
            number: Epoch(0),
            committee: self.committee.clone(),
            parameters: self.parameters,
            root: self.block().header,
        }
    }
}
