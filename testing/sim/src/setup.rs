//! What a simulated cluster is made of.

use std::{sync::Arc, time::Duration};

use suprabft_chain::{
    Committee, EpochChange, EpochInfo, Parameters, Protocol, SignedChange, Statement, Validator,
    Weight,
};
use suprabft_crypto::Signer;

use crate::{behaviour::Behaviour, sabotage::Tactic};

#[derive(Clone, Debug, Default)]
pub struct Setup {
    pub protocol: Protocol,
    pub seed: u64,
    /// One for each key; 0 makes an observer. Node `i` has key `i`.
    pub weights: Vec<u64>,
    /// Keys that a second node runs too. Those nodes are numbered after the others.
    pub twins: Vec<usize>,
    pub traitors: Vec<(usize, Vec<Behaviour>)>,
    pub saboteurs: Vec<(usize, Vec<Tactic>)>,
    pub delay: Duration,
    /// A write takes up to this long.
    pub disk_time: Duration,
    /// Bandwidth and work take time too, and batches are hollow.
    pub metered: bool,
    /// Ed25519 in place of the stand-in.
    pub real_signatures: bool,
    /// Every message goes through its encoding.
    pub real_encodings: bool,
    pub replay_window: Option<Duration>,
    /// Each node executes its blocks, and the results are certified.
    pub certifies: bool,
}

/// Names sort as the keys do, so that in epoch 0 node `i` has index `i`.
pub fn committee(signers: &[Arc<dyn Signer>], weights: &[u64]) -> Arc<Committee> {
    let mut validators = Vec::new();
    for (index, (signer, &weight)) in signers.iter().zip(weights).enumerate() {
        if weight > 0 {
            validators.push(Validator {
                name: format!("{index:03}"),
                key: signer.public(),
                weight: Weight(weight),
            });
        }
    }
    Arc::new(Committee::new(validators).expect("the scenario has a valid committee"))
}

/// A change to `weights`, signed by the whole committee of `epoch`.
pub fn signed_change(
    signers: &[Arc<dyn Signer>],
    epoch: &EpochInfo,
    weights: &[u64],
    parameters: Parameters,
) -> SignedChange {
    let change = EpochChange {
        epoch: epoch.number.next(),
        committee: committee(signers, weights),
        parameters,
    };
    let bytes = epoch.signed_bytes(Statement::Change(change.digest()));
    let mut signatures = Vec::new();
    for signer in signers {
        if let Some(validator_index) = epoch.committee.index_of(&signer.public()) {
            signatures.push((validator_index, signer.sign(&bytes)));
        }
    }
    SignedChange { change, signatures }
}
