//! What every signature covers besides its statement: the kind, the trust file and the instance.

use suprabft_crypto::{PublicKey, Signature, Signer, codec::Codec, tagged};

use crate::{
    ids::{AcceptorId, Id, InstanceName, PartyId},
    trust::Trust,
};

pub trait Statement: Codec {
    const TAG: &str;
}

/// One instance under one trust file.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub trust: &'a Trust,
    pub instance: &'a InstanceName,
}

impl Scope<'_> {
    pub fn sign(self, signer: &dyn Signer, statement: &impl Statement) -> Signature {
        signer.sign(&self.encoding(statement))
    }

    pub fn is_by_acceptor(
        self,
        id: AcceptorId,
        said: &impl Statement,
        signature: &Signature,
    ) -> bool {
        let acceptor = self.trust.acceptors.get(id.index());
        acceptor.is_some_and(|acceptor| self.is_by(&acceptor.key, said, signature))
    }

    pub fn is_by_party(self, id: PartyId, said: &impl Statement, signature: &Signature) -> bool {
        self.trust
            .parties
            .get(id.index())
            .is_some_and(|party| self.is_by(&party.key, said, signature))
    }

    fn is_by(self, key: &PublicKey, statement: &impl Statement, signature: &Signature) -> bool {
        self.trust.scheme.verify(key, &self.encoding(statement), signature)
    }

    fn encoding<S: Statement>(self, statement: &S) -> Vec<u8> {
        let mut encoding = tagged(S::TAG, &self.trust.digest);
        self.instance.put(&mut encoding);
        statement.put(&mut encoding);
        encoding
    }
}
