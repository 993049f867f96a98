//! P11: pairs of signatures that no honest validator makes.

use bytes::Bytes;
use suprabft_crypto::{
    PublicKey, Signature,
    codec::{Codec, DecodeError},
    struct_codec,
};

use crate::{Ballot, Epoch, Statement, Verifier};

/// One signed proposal or vote, cut down to what its signature covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exhibit {
    pub ballot: Ballot,
    pub signature: Signature,
}
struct_codec!(Exhibit { ballot, signature });

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Evidence {
    pub offender: PublicKey,
    pub epoch: Epoch,
    pub first: Exhibit,
    pub second: Exhibit,
}

impl Evidence {
    /// It follows the offender, where Moonshot's evidence has one of its two acts.
    pub(crate) const TAG: u8 = 2;

    /// Whether it convicts its offender. `verifier` is that of its epoch.
    pub fn convicts(&self, verifier: &Verifier) -> bool {
        let is_genuine = |Exhibit { ballot, signature }: &Exhibit| {
            verifier.signed_by(&self.offender, Statement::Ballot(*ballot), signature).is_ok()
        };
        self.epoch == verifier.epoch().number
            && self.first.ballot.contradicts(self.second.ballot)
            && is_genuine(&self.first)
            && is_genuine(&self.second)
    }
}

impl Codec for Evidence {
    fn put(&self, out: &mut Vec<u8>) {
        (self.offender, Self::TAG).put(out);
        (self.epoch, (self.first, self.second)).put(out);
    }

    fn take(input: &mut Bytes) -> Result<Self, DecodeError> {
        let (offender, Self::TAG) = Codec::take(input)? else {
            return Err(DecodeError::Invalid("evidence"));
        };
        let (epoch, (first, second)) = Codec::take(input)?;
        Ok(Self { offender, epoch, first, second })
    }
}
