//! The chain's blocks and terms as ABCI has them, and the application's answers as outcomes.

use bytes::Bytes;
use suprabft_application::{Fault, Outcome};
use suprabft_chain::{Committee, Genesis, Header, Validator};
use suprabft_crypto::sha256;
use suprabft_files::printable;
use tendermint_proto::{
    google::protobuf::{Duration, Timestamp},
    v0_38::{
        abci::{
            CommitInfo, RequestFinalizeBlock, RequestInitChain, RequestProcessProposal,
            ValidatorUpdate, response_process_proposal::ProposalStatus,
        },
        crypto::{PublicKey, public_key::Sum},
        types::{BlockParams, ConsensusParams, EvidenceParams, ValidatorParams},
    },
};

use super::session::Session;

const ADDRESS_BYTES: usize = 20;
const MICROS_PER_SECOND: u64 = 1_000_000;
const NANOS_PER_MICRO: u64 = 1000;
const NO_GAS_LIMIT: i64 = -1;
/// CometBFT's defaults. No evidence is passed on, but applications insist on these.
const EVIDENCE: EvidenceParams = EvidenceParams {
    max_age_num_blocks: 100_000,
    max_age_duration: Some(Duration { seconds: 48 * 3600, nanos: 0 }),
    max_bytes: 1 << 20,
};
const REJECTED: &str = "the application has rejected its block in ProcessProposal";

fn validator_update(validator: &Validator) -> ValidatorUpdate {
    let key = PublicKey { sum: Some(Sum::Ed25519(validator.key.0.to_vec())) };
    ValidatorUpdate { pub_key: Some(key), power: validator.weight.0 as i64 }
}

fn init_request(genesis: &Genesis, app_state: Bytes) -> RequestInitChain {
    let max_bytes = genesis.parameters.max_block_bytes as i64;
    RequestInitChain {
        time: Some(Timestamp::default()),
        chain_id: genesis.chain_id.clone(),
        consensus_params: Some(ConsensusParams {
            block: Some(BlockParams { max_bytes, max_gas: NO_GAS_LIMIT }),
            evidence: Some(EVIDENCE),
            validator: Some(ValidatorParams { pub_key_types: vec!["ed25519".into()] }),
            ..ConsensusParams::default()
        }),
        validators: genesis.committee.validators().iter().map(validator_update).collect(),
        app_state_bytes: app_state,
        initial_height: 1,
    }
}

/// `genesis` is that with which the chain began.
pub fn init_chain(session: &Session, genesis: &Genesis, app_state: Bytes) -> Result<(), Fault> {
    let request = init_request(genesis, app_state);
    let ours = request.validators.clone();
    let answer = session.init_chain(request)?;
    let is_same = ours.len() == answer.validators.len()
        && ours.iter().all(|it| answer.validators.contains(it));
    if !answer.validators.is_empty() && !is_same {
        bail!("in InitChain it names other validators than the genesis file does");
    }
    check_parameters(answer.consensus_params)
}

fn check_parameters(parameters: Option<ConsensusParams>) -> Result<(), Fault> {
    let Some(ConsensusParams { abci, block, .. }) = parameters else { return Ok(()) };
    if abci.is_some_and(|abci| abci.vote_extensions_enable_height > 0) {
        bail!("it turns on vote extensions, which suprabft cannot give it");
    }
    if block.is_some_and(|block| block.max_gas > 0) {
        bail!("it sets max_gas, which suprabft cannot hold blocks to; set it to -1");
    }
    Ok(())
}

/// The last commit is left empty, since replicas hold different certificates for one block.
pub fn block_request(
    header: &Header,
    committee: &Committee,
    txs: Vec<Bytes>,
) -> RequestFinalizeBlock {
    let proposer = committee.get(header.proposer).map(|validator| sha256(&validator.key.0));
    let (seconds, micros) = (header.time.0 / MICROS_PER_SECOND, header.time.0 % MICROS_PER_SECOND);
    RequestFinalizeBlock {
        txs,
        decided_last_commit: Some(CommitInfo::default()),
        misbehavior: Vec::new(),
        hash: header.digest().into(),
        height: header.height.0 as i64,
        time: Some(Timestamp { seconds: seconds as i64, nanos: (micros * NANOS_PER_MICRO) as i32 }),
        next_validators_hash: Bytes::new(),
        proposer_address: Bytes::copy_from_slice(&proposer.unwrap_or_default()[..ADDRESS_BYTES]),
    }
}

fn is_accepted(session: &Session, block: &RequestFinalizeBlock) -> Result<bool, Fault> {
    let block = block.clone();
    let answer = session.process_proposal(RequestProcessProposal {
        txs: block.txs,
        proposed_last_commit: block.decided_last_commit,
        misbehavior: block.misbehavior,
        hash: block.hash,
        height: block.height,
        time: block.time,
        next_validators_hash: block.next_validators_hash,
        proposer_address: block.proposer_address,
    })?;
    match answer.status() {
        ProposalStatus::Accept => Ok(true),
        ProposalStatus::Reject => Ok(false),
        ProposalStatus::Unknown => Err("in ProcessProposal it neither accepts nor rejects".into()),
    }
}

/// Returns the outcomes and the app hash. A block that the application rejects is executed as empty.
pub fn finalize(
    session: &Session,
    mut block: RequestFinalizeBlock,
) -> Result<(Vec<Outcome>, Bytes), Fault> {
    let height = block.height;
    let mut outcomes = Vec::new();
    if !block.txs.is_empty() && !is_accepted(session, &block)? {
        outcomes.extend(block.txs.drain(..).map(|_| Err(REJECTED.into())));
    }
    let count = block.txs.len();
    let answer = session.finalize_block(block)?;
    if answer.tx_results.len() != count {
        let given = answer.tx_results.len();
        bail!("it gives {given} results for the {count} transactions of block {height}");
    }
    if !answer.validator_updates.is_empty() {
        bail!(
            "it asks for validator updates at height {height}, but only `suprabft committee` changes \
             the validators"
        );
    }
    check_parameters(answer.consensus_param_updates)?;
    // Its log and codespace need not be the same on every replica.
    outcomes
        .extend(answer.tx_results.into_iter().map(|result| outcome(result.code, result.data, "")));
    Ok((outcomes, answer.app_hash))
}

pub fn outcome(code: u32, data: Bytes, log: &str) -> Outcome {
    match (code, log) {
        (0, _) => Ok(data),
        (_, "") => Err(format!("the application answers with code {code}")),
        _ => {
            Err(format!("the application answers with code {code}: {}", printable(log.as_bytes())))
        }
    }
}
