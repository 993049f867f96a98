//! Committees, headers and proofs for mock replicas to serve.

use std::sync::Arc;

use suprabft_chain::{
    BLOCK_VERSION, Ballot, BatchDigest, CommitProof, Committee, EpochInfo, EpochMark, Genesis,
    Header, HeaderFields, Kind, Parameters, PayloadDigest, Protocol, Qc, Round, Signatures,
    Statement, Step, Validator, Weight,
    pactus::{BlockCertificate, Support},
};
use suprabft_crypto::{SecretKey, Signer};

/// The four keys from seed `first` on.
pub fn committee(first: u8) -> Arc<Committee> {
    let validator = |n| Validator {
        name: format!("v{n}"),
        key: SecretKey::from_seed([n; 32]).public(),
        weight: Weight(1),
    };
    Arc::new(Committee::new((first..first + 4).map(validator).collect()).unwrap())
}

pub fn genesis(chain_id: &str) -> Genesis {
    Genesis::new(chain_id.into(), committee(0), Parameters::default())
}

pub fn child(
    epoch: &EpochInfo,
    parent: &Header,
    round: u64,
    batches: &[BatchDigest],
    mark: EpochMark,
) -> Header {
    Header::new(HeaderFields {
        version: BLOCK_VERSION,
        epoch: epoch.number,
        round: Round(round),
        height: parent.height.next(),
        parent: parent.digest(),
        proposer: epoch.committee.leader(Round(round)),
        time: parent.time.next(),
        payload: PayloadDigest::of(batches),
        mark,
    })
}

pub fn certify(epoch: &EpochInfo, header: Header, kind: Kind) -> Qc {
    let signatures = sign(epoch, Statement::Prepare(kind, header.digest()));
    Qc { epoch: epoch.number, kind, header, signatures }
}

pub fn support(epoch: &EpochInfo, header: Header, support: Support) -> BlockCertificate {
    let ballot = Ballot::at(&header, support.choice(header.digest()));
    BlockCertificate::new(support, header, sign(epoch, Statement::Ballot(ballot)))
}

/// By three of the four.
pub fn sign(epoch: &EpochInfo, statement: Statement) -> Signatures {
    let bytes = epoch.signed_bytes(statement);
    let keys = (0..8).map(|n| SecretKey::from_seed([n; 32]));
    let signatures =
        keys.filter_map(|key| Some((epoch.committee.index_of(&key.public())?, key.sign(&bytes))));
    Arc::new(signatures.take(3).collect())
}

pub fn commit(epoch: &EpochInfo, header: Header, child_round: u64) -> CommitProof {
    if epoch.protocol == Protocol::Pactus {
        return CommitProof::direct(
            header.clone(),
            support(epoch, header, Support::Keeps(Step(0))),
        );
    }
    let mark = if header.mark == EpochMark::Open { EpochMark::Open } else { EpochMark::AfterLast };
    let qc = certify(epoch, child(epoch, &header, child_round, &[], mark), Kind::Normal);
    CommitProof::direct(header, qc)
}
