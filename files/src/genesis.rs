//! `genesis.toml`. Its digest is over the parsed values, so its formatting is free.

use std::{error::Error, path::Path, sync::Arc};

use serde::{Deserialize, Serialize};
use suprabft_chain::{
    BlockDigest, Committee, Genesis, Height, Kept, Parameters, Protocol, Recovery, Validator,
    is_plain_name,
};
use suprabft_crypto::{Ed25519, codec::Codec, parse_hex};

use crate::{FileError, read_toml};

/// Each recovery holds the history of all before it, so the cost of a file grows with their square.
const MAX_RECOVERIES: usize = 256;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct GenesisFile {
    chain_id: String,
    protocol: String,
    #[serde(default)]
    parameters: Parameters,
    validators: Vec<Validator>,
    /// If the chain has been recovered, the files that this one holds, the oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    before_recovery: Vec<Earlier>,
}

/// The terms of an earlier file, and where a recovery has ended them.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Earlier {
    /// These two are there for people to read, and must match the proof.
    last_height: Height,
    last_block: BlockDigest,
    /// In hex, the encoding of a [`Kept`].
    proof: String,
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
    protocol: Protocol,
    validators: Vec<Validator>,
    parameters: Parameters,
) -> Result<Genesis, Problem> {
    if !is_plain_name(&chain_id) {
        return Err("a chain id is 1 to 64 letters, digits, dots, hyphens and underscores".into());
    }
    let committee = check_terms(validators, &parameters)?;
    Ok(Genesis { protocol, ..Genesis::new(chain_id, committee, parameters) })
}

/// The genesis that holds `before`, and goes on from the last block of `kept`.
pub fn check_recovery(
    before: &Genesis,
    kept: Kept,
    validators: Vec<Validator>,
    parameters: Parameters,
) -> Result<Genesis, Problem> {
    if before.lineage().count() > MAX_RECOVERIES {
        return Err(format!("a chain can be recovered at most {MAX_RECOVERIES} times").into());
    }
    let committee = check_terms(validators, &parameters)?;
    let recovered = before.recovered(kept, committee, parameters, Arc::new(Ed25519::default()));
    Ok(recovered.map_err(|why| format!("the proof of the blocks kept is not valid: {why}"))?)
}

pub fn read_genesis(path: &Path) -> Result<Genesis, FileError> {
    read_toml::<GenesisFile>(path)?.check().map_err(|problem| FileError::new(path, problem))
}

impl GenesisFile {
    fn check(self) -> Result<Genesis, Problem> {
        let Self { chain_id, protocol, parameters, validators, before_recovery } = self;
        let protocol = protocol.parse()?;
        // The terms of the first file, and then those that each recovery brought.
        let mut terms = Vec::new();
        for earlier in &before_recovery {
            terms.push((earlier.validators.clone(), earlier.parameters));
        }
        terms.push((validators, parameters));

        let (validators, parameters) = terms.remove(0);
        let mut genesis = check_genesis(chain_id, protocol, validators, parameters)?;
        for (earlier, (validators, parameters)) in before_recovery.iter().zip(terms) {
            genesis = check_recovery(&genesis, earlier.kept()?, validators, parameters)?;
            let last = genesis.recovery.as_ref().map(|recovery| &recovery.last);
            if last.map(|last| (last.height, last.digest()))
                != Some((earlier.last_height, earlier.last_block))
            {
                return Err("its last_height or last_block is not the one proved".into());
            }
        }
        Ok(genesis)
    }
}

impl Earlier {
    fn of(Recovery { before, kept, last, .. }: &Recovery) -> Self {
        Self {
            last_height: last.height,
            last_block: last.digest(),
            proof: hex::encode(kept.encode()),
            parameters: before.parameters,
            validators: before.committee.validators().to_vec(),
        }
    }

    fn kept(&self) -> Result<Kept, Problem> {
        let encoding: Vec<u8> =
            parse_hex(&self.proof).map_err(|why| format!("in the proof of a recovery, {why}"))?;
        Ok(Kept::decode(encoding).map_err(|why| format!("in the proof of a recovery, {why}"))?)
    }
}

pub fn genesis_to_toml(genesis: &Genesis) -> String {
    let recoveries = genesis.lineage().filter_map(|genesis| genesis.recovery.as_deref());
    let mut before_recovery: Vec<_> = recoveries.map(Earlier::of).collect();
    before_recovery.reverse();
    let file = GenesisFile {
        chain_id: genesis.chain_id.clone(),
        protocol: genesis.protocol.to_string(),
        parameters: genesis.parameters,
        validators: genesis.committee.validators().to_vec(),
        before_recovery,
    };
    toml::to_string(&file).expect("checked values all fit TOML")
}
