//! The methods of the `Chain` service. Each reads its request, and calls whatever does the work.

use std::{sync::Arc, time::Duration};

use prost::Message;
use suprabft_api::Filter;
use suprabft_chain::{Archive, Charge, Epoch, Height};
use suprabft_crypto::codec::Codec;
use suprabft_kv::MAX_KEY_BYTES;
use suprabft_proto::{
    BlockPart, Evidence, GetBlockRequest, GetBlocksRequest, GetChangesRequest, GetChangesResponse,
    GetCommitProofRequest, GetEpochProofsRequest, GetEvidenceRequest, GetOutcomeProofsRequest,
    GetOutcomeProofsResponse, GetOutcomesRequest, GetOutcomesResponse, GetReceiptsRequest,
    GetStatusRequest, GetStatusResponse, GetTransactionProofRequest, GetTransactionProofResponse,
    GetTransactionRequest, GetTransactionResponse, Outcome, Proof, ProvedChanges, QueryRequest,
    QueryResponse, SubmitChangeRequest, SubmitChangeResponse, SubmitRequest, SubmitResponse,
    SubmitStreamRequest, SubmitStreamResponse, SubscribeRequest, TransactionStatus,
    WatchChangesRequest, chain_server, get_block_request::Block as Which, submit_stream_response,
};
use suprabft_storage::StoredOutcome;
use tonic::{Request, Response, Status, Streaming};

use super::{
    blocks::{self, Wish},
    change::CommitteeChanges,
    lineage::restarted,
    outcomes,
    proof::to_proto,
    receipts::{self, not_in_index},
    request::{call_of, digest, require_writer, transaction_id, transaction_ids},
    streams::{Replies, Reply, StreamLimits, connection_of},
    submit::Submitter,
    submit_stream,
    watches::Watches,
};
use crate::{
    app::Calls,
    chain::{Chain, Reader},
    error::pruned,
    fairness::ReadKind,
    observe::{Inspector, status},
};

pub struct Service {
    pub submitter: Submitter,
    pub changes: CommitteeChanges,
    pub watches: Arc<Watches>,
    /// Whether the application is the key-value store, which has routes of its own in JSON.
    pub is_store: bool,
    pub reader: Reader,
    pub application: Calls,
    pub inspector: Arc<Inspector>,
    pub streams: StreamLimits,
}

impl Service {
    fn reader<T>(&self, request: &Request<T>, kind: ReadKind) -> Reader {
        self.reader.for_client(call_of(request), kind)
    }

    fn latest(&self) -> Height {
        self.reader.chain().height()
    }

    fn reached(&self, height: u64) -> Result<Height, Status> {
        self.reader.require_state()?;
        let latest = self.latest();
        if height > latest.0 {
            let early = format!("height {height} is not yet reached; the latest is {latest}");
            return Err(Status::out_of_range(early));
        }
        Ok(Height(height))
    }

    async fn height_of(&self, reader: &Reader, block: &[u8]) -> Result<Height, Status> {
        let digest = digest("a block digest", block)?;
        let height = reader.read(move |chain| chain.store.height_of(&digest)).await?;
        let earliest = self.reader.chain().earliest();
        match height {
            Some(height) => Ok(height),
            None if earliest > Height(1) => {
                let message = format!(
                    "no block from height {earliest} on has the digest {digest}, and this replica \
                     has pruned the earlier ones"
                );
                Err(pruned(message, earliest))
            }
            None => Err(Status::not_found(format!("no committed block has the digest {digest}"))),
        }
    }
}

#[tonic::async_trait]
impl chain_server::Chain for Service {
    async fn submit(&self, request: Request<SubmitRequest>) -> Reply<SubmitResponse> {
        require_writer(&request)?;
        self.submitter.one(call_of(&request), request.into_inner()).await.map(Response::new)
    }

    async fn submit_stream(
        &self,
        request: Request<Streaming<SubmitStreamRequest>>,
    ) -> Reply<Replies<SubmitStreamResponse>> {
        require_writer(&request)?;
        let connection = connection_of(&request);
        let answers =
            submit_stream::serve(self.submitter.clone(), call_of(&request), request.into_inner());
        self.streams.submitters.admit(connection, answers)
    }

    async fn get_transaction(
        &self,
        request: Request<GetTransactionRequest>,
    ) -> Reply<GetTransactionResponse> {
        let reader = self.reader(&request, ReadKind::Lookup);
        let GetTransactionRequest { id, prove, outcome } = request.into_inner();
        let id = transaction_id(&id)?;
        // In this order, since a transaction stops being pending only once it is in the index.
        let is_pending = self.submitter.pending_set.is_pending(&id);
        let wish = receipts::Wish { prove, outcome };
        let receipt = receipts::find(&reader, id, wish).await?.map(|(_, receipt)| receipt);
        let status = match receipt {
            Some(_) => TransactionStatus::Committed,
            None if is_pending => TransactionStatus::Pending,
            None if self.submitter.pending_set.has_expired(&id) => TransactionStatus::Expired,
            None => TransactionStatus::Unknown,
        };
        Ok(Response::new(GetTransactionResponse { status: status.into(), receipt }))
    }

    async fn get_receipts(
        &self,
        request: Request<GetReceiptsRequest>,
    ) -> Reply<Replies<submit_stream_response::Committed>> {
        let connection = connection_of(&request);
        let reader = self.reader(&request, ReadKind::Stream);
        let GetReceiptsRequest { ids, prove } = request.into_inner();
        let found = receipts::find_many(reader, transaction_ids(&ids)?, prove);
        self.streams.readers.admit(connection, found)
    }

    async fn get_block(&self, request: Request<GetBlockRequest>) -> Reply<Replies<BlockPart>> {
        let connection = connection_of(&request);
        let reader = self.reader(&request, ReadKind::Lookup);
        let GetBlockRequest { block, prove } = request.into_inner();
        let chain = self.reader.chain();
        let Height(height) = match block {
            None => chain.latest_shown().max(chain.highest_certified()),
            Some(Which::Height(height)) => self.reached(height)?,
            Some(Which::Digest(digest)) => self.height_of(&reader, &digest).await?,
        };
        let parts = blocks::range(reader, height..=height, Wish::whole(prove));
        self.streams.readers.admit(connection, parts)
    }

    async fn get_blocks(&self, request: Request<GetBlocksRequest>) -> Reply<Replies<BlockPart>> {
        let connection = connection_of(&request);
        let reader = self.reader(&request, ReadKind::Stream);
        let GetBlocksRequest { from, to, prove } = request.into_inner();
        if to < from {
            return Err(Status::invalid_argument("the range ends before it begins"));
        }
        let heights = self.reached(from)?.0..=to.min(self.latest().0);
        self.streams.readers.admit(connection, blocks::range(reader, heights, Wish::whole(prove)))
    }

    async fn subscribe(&self, request: Request<SubscribeRequest>) -> Reply<Replies<BlockPart>> {
        let connection = connection_of(&request);
        let reader = self.reader(&request, ReadKind::Stream);
        let SubscribeRequest { from, prove, filter } = request.into_inner();
        if prove && filter.is_some() {
            let rule =
                "no proof can show that a filter has hidden nothing; filter the blocks yourself";
            return Err(Status::invalid_argument(rule));
        }
        let wish = Wish { prove, filter: filter.map(Filter::from) };
        let parts = blocks::range(reader, from..=u64::MAX, wish);
        self.streams.subscribers.admit(connection, parts)
    }

    async fn get_status(&self, request: Request<GetStatusRequest>) -> Reply<GetStatusResponse> {
        let reads = self.reader.reads_of(call_of(&request), ReadKind::Status);
        let turn = reads.turn().await;
        let status = status(&self.inspector.snapshot().await?);
        turn.finish(Duration::ZERO, status.encoded_len());
        Ok(Response::new(status))
    }

    async fn get_evidence(&self, request: Request<GetEvidenceRequest>) -> Reply<Replies<Evidence>> {
        let connection = connection_of(&request);
        let reader = self.reader(&request, ReadKind::Lookup);
        let all = reader.read(|chain| chain.store.evidence()).await?;
        let mut messages = Vec::new();
        for evidence in all {
            let Charge { offender, act, epoch, round } = evidence.charge();
            messages.push(Ok(Evidence {
                offender: offender.into(),
                act: act.to_string(),
                epoch: epoch.0,
                round: round.0,
                proof: Some(to_proto(&self.reader.chain().store, &evidence)),
            }));
        }
        self.streams.readers.admit(connection, futures::stream::iter(messages))
    }

    async fn get_commit_proof(&self, request: Request<GetCommitProofRequest>) -> Reply<Proof> {
        let reader = self.reader(&request, ReadKind::Lookup);
        let height = self.reached(request.into_inner().height)?;
        let read = move |Chain { store, .. }: &Chain| {
            store.while_retained(height, || store.commit_proof(height))
        };
        match reader.read(read).await? {
            Some(proof) => Ok(Response::new(to_proto(&self.reader.chain().store, &proof))),
            None => {
                Err(Status::invalid_argument("block 0 derives from the genesis and has no proof"))
            }
        }
    }

    async fn get_transaction_proof(
        &self,
        request: Request<GetTransactionProofRequest>,
    ) -> Reply<GetTransactionProofResponse> {
        let reader = self.reader(&request, ReadKind::Lookup);
        let id = transaction_id(&request.into_inner().id)?;
        let unknown =
            || not_in_index(self.reader.chain(), format!("this replica has not seen {id} commit"));
        let wish = receipts::Wish { prove: true, outcome: true };
        let (epoch, receipt) = receipts::find(&reader, id, wish).await?.ok_or_else(unknown)?;
        let (height, index) = (Height(receipt.height), receipt.index);
        let read = move |chain: &Chain| {
            let data = chain.block(height)?.transaction(&chain.store, index)?;
            // A copy, since a slice would keep its whole batch in memory.
            Ok(data.unwrap_or_default().to_vec())
        };
        let proof_bytes = receipt.encoded_len();
        let data = reader.read_sized(read, move |data| data.len() + proof_bytes).await?.into();
        Ok(Response::new(GetTransactionProofResponse {
            epoch: epoch.0,
            receipt: Some(receipt),
            data,
        }))
    }

    async fn get_epoch_proofs(
        &self,
        request: Request<GetEpochProofsRequest>,
    ) -> Reply<Replies<Proof>> {
        let connection = connection_of(&request);
        let reader = self.reader(&request, ReadKind::Stream);
        let mut epoch = Epoch(request.into_inner().from);
        let proofs = async_stream::try_stream! {
            while let Some(proof) = reader.read(move |chain| chain.store.epoch_proof(epoch)).await? {
                yield to_proto(&reader.chain().store, &proof);
                epoch = epoch.next();
            }
            let genesis = reader.chain().store.genesis();
            if let Some(last) = genesis.recovered_from(epoch) {
                Err(Status::aborted(restarted(last.height, genesis)))?;
            }
        };
        self.streams.readers.admit(connection, proofs)
    }

    async fn submit_change(
        &self,
        request: Request<SubmitChangeRequest>,
    ) -> Reply<SubmitChangeResponse> {
        require_writer(&request)?;
        let reader = self.reader(&request, ReadKind::Lookup);
        let height = self.changes.submit(&reader, request.into_inner()).await?;
        Ok(Response::new(SubmitChangeResponse { height: height.0 }))
    }

    async fn get_outcomes(
        &self,
        request: Request<GetOutcomesRequest>,
    ) -> Reply<GetOutcomesResponse> {
        let reader = self.reader(&request, ReadKind::Lookup);
        outcomes::get(reader, request.into_inner()).await.map(Response::new)
    }

    async fn get_outcome_proofs(
        &self,
        request: Request<GetOutcomeProofsRequest>,
    ) -> Reply<GetOutcomeProofsResponse> {
        let reader = self.reader(&request, ReadKind::Lookup);
        outcomes::prove(reader, request.into_inner()).await.map(Response::new)
    }

    async fn get_changes(&self, request: Request<GetChangesRequest>) -> Reply<GetChangesResponse> {
        let reader = self.reader(&request, ReadKind::Stream);
        let page = self.watches.page(&reader, request.into_inner()).await?;
        Ok(Response::new(GetChangesResponse { page: (page.through, page.changes).encode().into() }))
    }

    async fn watch_changes(
        &self,
        request: Request<WatchChangesRequest>,
    ) -> Reply<Replies<ProvedChanges>> {
        self.watches.require_support()?;
        let connection = connection_of(&request);
        let reader = self.reader(&request, ReadKind::Stream);
        let WatchChangesRequest { prefix, from } = request.into_inner();
        if from == 0 || prefix.len() > MAX_KEY_BYTES {
            let rule =
                format!("`from` is at least 1, and a prefix has at most {MAX_KEY_BYTES} bytes");
            return Err(Status::invalid_argument(rule));
        }
        // A copy, since a slice would keep all of the request for as long as the stream lasts.
        let prefix = prefix.to_vec().into();
        let messages = self.watches.clone().stream(reader, prefix, Height(from));
        self.streams.subscribers.admit(connection, messages)
    }

    async fn query(&self, request: Request<QueryRequest>) -> Reply<QueryResponse> {
        self.reader.require_state()?;
        let reads = self.reader.reads_of(call_of(&request), ReadKind::Query);
        let QueryRequest { query, path } = request.into_inner();
        let outcome = self.application.query(&reads, path, query).await?;
        let StoredOutcome { failed, data } = outcome.into();
        Ok(Response::new(QueryResponse { outcome: Some(Outcome { failed, data }) }))
    }
}
