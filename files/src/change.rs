//! A drafted epoch change, and the signatures gathered for it so far.

use std::{collections::BTreeMap, path::Path};

use serde::{Deserialize, Serialize};
use suprabft_chain::{
    Committee, Epoch, EpochChange, GenesisDigest, Parameters, SignedChange, Statement, Validator,
};
use suprabft_crypto::{PublicKey, Signature, Signer};

use crate::{
    FileError,
    genesis::{Problem, check_terms},
    read_toml,
};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Approval {
    pub key: PublicKey,
    pub signature: Signature,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Layout {
    genesis: GenesisDigest,
    epoch: Epoch,
    parameters: Parameters,
    validators: Vec<Validator>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    signatures: Vec<Approval>,
}

#[derive(Clone, Debug)]
pub struct ChangeFile {
    pub genesis: GenesisDigest,
    pub change: EpochChange,
    pub approvals: Vec<Approval>,
}

impl ChangeFile {
    pub fn draft(
        genesis: GenesisDigest,
        epoch: Epoch,
        validators: Vec<Validator>,
        parameters: Parameters,
    ) -> Result<Self, Problem> {
        let committee = check_terms(validators, &parameters)?;
        let change = EpochChange { epoch, committee, parameters };
        Ok(Self { genesis, change, approvals: Vec::new() })
    }

    pub fn read(path: &Path) -> Result<Self, FileError> {
        let Layout { genesis, epoch, parameters, validators, signatures } = read_toml(path)?;
        let draft = Self::draft(genesis, epoch, validators, parameters)
            .map_err(|problem| FileError::new(path, problem))?;
        Ok(Self { approvals: signatures, ..draft })
    }

    pub fn to_toml(&self) -> String {
        let layout = Layout {
            genesis: self.genesis,
            epoch: self.change.epoch,
            parameters: self.change.parameters,
            validators: self.change.committee.validators().to_vec(),
            signatures: self.approvals.clone(),
        };
        toml::to_string(&layout).expect("checked values all fit TOML")
    }

    /// What the members of the outgoing committee sign.
    pub fn signed_bytes(&self) -> Vec<u8> {
        Statement::Change(self.change.digest()).bytes(self.genesis, self.change.epoch.minus(1))
    }

    pub fn sign(&mut self, signer: &dyn Signer) {
        let approval =
            Approval { key: signer.public(), signature: signer.sign(&self.signed_bytes()) };
        self.approvals.retain(|earlier| earlier.key != approval.key);
        self.approvals.push(approval);
    }

    /// The change with the signatures of those who sit in `outgoing`.
    pub fn to_signed_change(&self, outgoing: &Committee) -> SignedChange {
        let mut signatures = BTreeMap::new();
        for approval in &self.approvals {
            if let Some(index) = outgoing.index_of(&approval.key) {
                signatures.insert(index, approval.signature);
            }
        }
        SignedChange { change: self.change.clone(), signatures: signatures.into_iter().collect() }
    }
}
