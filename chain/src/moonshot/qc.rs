//! Quorum certificates.

use std::sync::Arc;

use suprabft_crypto::{Signature, struct_codec};

use crate::*;

/// A quorum of prepares of one kind for one block.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Qc {
    /// The header's epoch, except in the unsigned QC of an epoch's root.
    pub epoch: Epoch,
    pub kind: Kind,
    pub header: Header,
    /// Ascending by seat.
    pub signatures: Arc<Vec<(Seat, Signature)>>,
}
struct_codec!(Qc { epoch, kind, header, signatures });

impl Qc {
    pub fn round(&self) -> Round {
        self.header.round_in(self.epoch)
    }

    pub fn block(&self) -> BlockDigest {
        self.header.digest()
    }
}
