//! `genesis.toml`. Its digest is over the parsed values, so its layout is free.

use std::{error::Error, path::Path, sync::Arc};

use serde::{Deserialize, Serialize};
use suprabft_chain::{Committee, Genesis, PROTOCOL, Parameters, Validator, is_plain_name};
use suprabft_crypto::Ed25519;

use crate::{FileError, read_toml};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct GenesisFile {
    chain_id: String,
    protocol: String,
    #[serde(default)]
    parameters: Parameters,
    validators: Vec<Validator>,
}

pub(crate) type Problem = Box<dyn Error + Send + Sync>;

pub(crate) fn check_terms(
    validators: Vec<Validator>,
    parameters: &Parameters,
) -> Result<Arc<Committee>, Problem> {
    parameters.check()?;
    let committee = Committee::new(validators)?;
    committee.check_keys(&Ed25519::default())?;
    Ok(Arc::new(committee))
}

pub fn check_genesis(
    chain_id: String,
    validators: Vec<Validator>,
    parameters: Parameters,
) -> Result<Genesis, Problem> {
    if !is_plain_name(&chain_id) {
        return Err("a chain id is 1 to 64 letters, digits, dots, hyphens and underscores".into());
    }
    Ok(Genesis { chain_id, committee: check_terms(validators, &parameters)?, parameters })
}

pub fn read_genesis(path: &Path) -> Result<Genesis, FileError> {
    let GenesisFile { chain_id, protocol, parameters, validators } = read_toml(path)?;
    if protocol != PROTOCOL {
        let problem = format!("this version runs the protocol {PROTOCOL:?}, not {protocol:?}");
        return Err(FileError::new(path, problem));
    }
    check_genesis(chain_id, validators, parameters).map_err(|problem| FileError::new(path, problem))
}

pub fn genesis_to_toml(genesis: &Genesis) -> String {
    let file = GenesisFile {
        chain_id: genesis.chain_id.clone(),
        protocol: PROTOCOL.to_owned(),
        parameters: genesis.parameters,
        validators: genesis.committee.validators().to_vec(),
    };
    toml::to_string(&file).expect("checked values all fit TOML")
}
