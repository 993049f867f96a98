//! What the application made of a transaction. One replica proves that, with a certified result.

use bytes::Bytes;
use suprabft_chain::{CommitProof, MAX_BATCH_TRANSACTIONS};
use suprabft_proto::{self as proto, get_outcome_proofs_request::Block as Wanted};

use super::submit::NO_OUTCOME;
use crate::{
    Client, Error, Outcome, Receipt,
    connection::Replica,
    error::{Failure, check_answer},
    receipt::to_outcome,
    trust::{Trust, decode_proof},
};

const PURPOSE: &str = "verifying an outcome";

impl Client {
    /// Submits a transaction, and waits for its certified outcome. After [`Error::TimedOut`] it may
    /// have taken effect.
    pub async fn execute(&self, data: impl Into<Bytes>) -> Result<(Receipt, Outcome), Error> {
        self.require_trust(PURPOSE)?;
        let request =
            proto::SubmitRequest { data: data.into(), outcome: true, ..Default::default() };
        let answer = self.send(request, None).await?;
        let whole = answer.and_then(|(receipt, outcome)| Some((receipt, outcome?)));
        Ok(whole.expect("a replica that sends less is taken for a liar"))
    }

    /// The outcome of each of these committed transactions. Each is verified, unless its block is of
    /// version 1.
    pub async fn outcomes(&self, mut receipts: &[Receipt]) -> Result<Vec<Outcome>, Error> {
        let trust = self.require_trust(PURPOSE)?;
        let mut outcomes = Vec::with_capacity(receipts.len());
        while let Some(first) = receipts.first() {
            let verified =
                receipts.iter().take(MAX_BATCH_TRANSACTIONS).take_while(|it| it.verified);
            let found = match &receipts[..verified.count()] {
                [] => vec![self.replicas.read(|replica| self.look_up(replica, first)).await?],
                verified => self.replicas.read(|replica| prove(trust, replica, verified)).await?,
            };
            receipts = &receipts[found.len()..];
            outcomes.extend(found);
        }
        Ok(outcomes)
    }

    /// By its id, for a receipt whose index cannot be relied on.
    async fn look_up(&self, replica: &Replica, receipt: &Receipt) -> Result<Outcome, Failure> {
        let request =
            proto::GetTransactionRequest { id: receipt.id.into(), prove: true, outcome: true };
        let found = replica.rpc().get_transaction(request).await?.into_inner().receipt;
        let unknown = || Error::NotFound(format!("{} is not known to have committed", receipt.id));
        let found = found.ok_or_else(|| Failure::Denied(unknown()))?;
        let (_, outcome) = self.accept_receipt(replica, receipt.id, found).await?;
        outcome.ok_or_else(|| Failure::Lied(NO_OUTCOME.into()))
    }

    /// Asks one replica's application. That is quick, but may be stale and is not verified.
    pub async fn query(&self, query: impl Into<Bytes>) -> Result<Outcome, Error> {
        self.query_path("", query).await
    }

    /// As [`Self::query`], for an ABCI application that tells its queries apart by a path.
    pub async fn query_path(&self, path: &str, query: impl Into<Bytes>) -> Result<Outcome, Error> {
        let request = proto::QueryRequest { query: query.into(), path: path.into() };
        self.replicas
            .read(async |replica| {
                let response = replica.rpc().query(request.clone()).await?.into_inner();
                let proto::Outcome { failed, data } = response.outcome.unwrap_or_default();
                Ok(to_outcome(failed, data))
            })
            .await
    }
}

/// The outcomes of as many of the first `receipts` as fit in one answer, and of at least one.
async fn prove(
    trust: &Trust,
    replica: &Replica,
    receipts: &[Receipt],
) -> Result<Vec<Outcome>, Failure> {
    let groups = receipts.chunk_by(|a, b| a.block == b.block);
    let wanted = groups.clone().map(|group| Wanted {
        height: group[0].height,
        indexes: group.iter().map(|receipt| receipt.index).collect(),
    });
    let request = proto::GetOutcomeProofsRequest { blocks: wanted.collect() };
    let blocks = replica.rpc().get_outcome_proofs(request).await?.into_inner().blocks;

    let mut outcomes = Vec::new();
    for (group, proved) in groups.zip(blocks) {
        let commit: CommitProof = decode_proof(proved.commit)?;
        check_answer(commit.header.digest() == group[0].block, "it proved another block")?;
        trust.check_commit(replica, &commit).await?;
        let result = trust.check_result(replica, &commit.header, proved.result).await?;
        let covered = group.iter().map_while(|it| result.as_ref()?.outcome(it.index).ok());
        let before = outcomes.len();
        outcomes.extend(covered.map(|run| to_outcome(run.failed, run.data.clone())));
        if outcomes.len() - before < group.len() {
            break;
        }
    }
    check_answer(!outcomes.is_empty(), NO_OUTCOME)?;
    Ok(outcomes)
}
