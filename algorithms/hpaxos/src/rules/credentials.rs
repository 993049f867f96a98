//! Who an acceptor is.

use std::sync::Arc;

use suprabft_crypto::Signer;

use super::message::Signed;
use crate::{
    ids::{AcceptorId, InstanceName},
    scope::{Scope, Statement},
    trust::Trust,
};

pub struct Credentials {
    pub trust: Arc<Trust>,
    pub id: AcceptorId,
    pub signer: Arc<dyn Signer>,
}

impl Credentials {
    pub fn sign<T: Statement>(&self, instance: &InstanceName, statement: T) -> Signed<T> {
        let signature = Scope { trust: &self.trust, instance }.sign(&*self.signer, &statement);
        Signed { statement, signer: self.id, signature }
    }
}
