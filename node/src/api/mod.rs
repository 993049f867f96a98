//! The client port: the `Chain` service, with health and reflection.

mod blocks;
mod budget;
mod deadline;
mod health;
mod outcomes;
mod port;
mod receipts;
mod streams;
mod submit;

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream::BoxStream};
pub use port::serve;
use streams::{Streams, connection_of};
use suprabft_chain::{Archive, Epoch, Height, MAX_BATCH_TRANSACTIONS, TxId};
use suprabft_crypto::codec::Codec;
use suprabft_proto::{
    BlockPart, Evidence, GetBlockRequest, GetBlocksRequest, GetCommitProofRequest,
    GetEpochProofsRequest, GetEvidenceRequest, GetOutcomesRequest, GetOutcomesResponse,
    GetReceiptsRequest, GetStatusRequest, GetStatusResponse, GetTransactionProofRequest,
    GetTransactionProofResponse, GetTransactionRequest, GetTransactionResponse, Proof,
    QueryRequest, QueryResponse, SubmitChangeRequest, SubmitChangeResponse, SubmitRequest,
    SubmitResponse, SubmitStreamRequest, SubmitStreamResponse, SubscribeRequest, TransactionStatus,
    chain_server, get_block_request::Block as Which, submit_stream_response,
};
use tokio::sync::Semaphore;
use tonic::{Request, Response, Status, Streaming};

pub use crate::setup::guard::Guard;
use crate::{observe::diagnosis, shared::Shared};

const SERVICE: &str = chain_server::SERVICE_NAME;
/// How long a call waits for the application's check or query.
const APPLICATION_TIME: Duration = Duration::from_secs(30);

type Reply<T> = Result<Response<T>, Status>;
type Replies<T> = BoxStream<'static, Result<T, Status>>;

/// A replica that cannot read its own data stops, rather than go on vouching for it.
fn broken(shared: &Shared, error: suprabft_storage::Error) -> Status {
    shared.fail(error);
    Status::unavailable("this replica's storage has failed")
}

async fn read<T: Send + 'static>(
    shared: &Arc<Shared>,
    work: impl FnOnce(&Shared) -> suprabft_storage::Result<T> + Send + 'static,
) -> Result<T, Status> {
    shared.for_client(work).await.map_err(|error| broken(shared, error))
}

/// Runs `work`, which calls the application, on one of `threads`.
async fn ask_application<T: Send + 'static>(
    shared: &Arc<Shared>,
    threads: &Arc<Semaphore>,
    work: impl FnOnce(&Shared) -> T + Send + 'static,
) -> Result<T, Status> {
    let answer = tokio::time::timeout(APPLICATION_TIME, shared.aside_within(threads, work)).await;
    answer.map_err(|_| {
        shared.telemetry.metrics.dropped.calls.inc();
        Status::unavailable("this replica's application does not answer")
    })
}

fn stopping() -> Status {
    Status::unavailable("this replica is stopping")
}

fn digest<T: for<'a> TryFrom<&'a [u8]>>(what: &str, bytes: &[u8]) -> Result<T, Status> {
    let wrong = || format!("{what} has 32 bytes, not {}", bytes.len());
    bytes.try_into().map_err(|_| Status::invalid_argument(wrong()))
}

fn transaction_ids(ids: &[bytes::Bytes]) -> Result<Vec<TxId>, Status> {
    if !(1..=MAX_BATCH_TRANSACTIONS).contains(&ids.len()) {
        return Err(Status::invalid_argument(format!("ask for 1 to {MAX_BATCH_TRANSACTIONS} ids")));
    }
    ids.iter().map(|id| digest("a transaction id", id)).collect()
}

/// Each kind of stream has its own limit, so that one kind cannot crowd out another.
struct Service {
    shared: Arc<Shared>,
    subscribers: Streams,
    submitters: Streams,
    readers: Streams,
}

impl Service {
    fn new(shared: Arc<Shared>) -> Self {
        let streams = usize::from(shared.config.max_client_streams);
        Self {
            shared,
            subscribers: Streams::new(streams),
            submitters: Streams::new(streams.div_ceil(4)),
            readers: Streams::new(streams.div_ceil(4)),
        }
    }

    fn reached(&self, height: u64) -> Result<Height, Status> {
        let latest = self.shared.chain.height();
        let early = || format!("height {height} is not yet reached; the latest is {latest}");
        Some(Height(height)).filter(|h| *h <= latest).ok_or_else(|| Status::out_of_range(early()))
    }
}

#[tonic::async_trait]
impl chain_server::Chain for Service {
    async fn submit(&self, request: Request<SubmitRequest>) -> Reply<SubmitResponse> {
        submit::one(&self.shared, request.into_inner()).await.map(Response::new)
    }

    async fn submit_stream(
        &self,
        request: Request<Streaming<SubmitStreamRequest>>,
    ) -> Reply<Replies<SubmitStreamResponse>> {
        let connection = connection_of(&request);
        self.submitters.admit(connection, submit::many(self.shared.clone(), request.into_inner()))
    }

    async fn get_transaction(
        &self,
        request: Request<GetTransactionRequest>,
    ) -> Reply<GetTransactionResponse> {
        let GetTransactionRequest { id, prove } = request.into_inner();
        let id: TxId = digest("a transaction id", &id)?;
        // In this order, since a transaction stops being pending only once it is in the index.
        let pending = self.shared.intake.is_pending(&id);
        let receipt = receipts::find(&self.shared, id, prove).await?.map(|(_, receipt)| receipt);
        let status = match (&receipt, pending) {
            (Some(_), _) => TransactionStatus::Committed,
            (None, true) => TransactionStatus::Pending,
            (None, false) => TransactionStatus::Unknown,
        };
        Ok(Response::new(GetTransactionResponse { status: status.into(), receipt }))
    }

    async fn get_receipts(
        &self,
        request: Request<GetReceiptsRequest>,
    ) -> Reply<Replies<submit_stream_response::Committed>> {
        let connection = connection_of(&request);
        let GetReceiptsRequest { ids, prove } = request.into_inner();
        self.readers.admit(
            connection,
            receipts::find_many(self.shared.clone(), transaction_ids(&ids)?, prove),
        )
    }

    async fn get_block(&self, request: Request<GetBlockRequest>) -> Reply<Replies<BlockPart>> {
        let connection = connection_of(&request);
        let GetBlockRequest { block, prove } = request.into_inner();
        let height = match block {
            None => self.shared.chain.height(),
            Some(Which::Height(height)) => self.reached(height)?,
            Some(Which::Digest(bytes)) => {
                let digest = digest("a block digest", &bytes)?;
                let found = read(&self.shared, move |s| s.chain.store.height_of(&digest)).await?;
                found.ok_or_else(|| {
                    Status::not_found(format!("no committed block has the digest {digest}"))
                })?
            }
        };
        self.readers
            .admit(connection, blocks::range(self.shared.clone(), height.0..=height.0, prove))
    }

    async fn get_blocks(&self, request: Request<GetBlocksRequest>) -> Reply<Replies<BlockPart>> {
        let connection = connection_of(&request);
        let GetBlocksRequest { from, to, prove } = request.into_inner();
        if to < from {
            return Err(Status::invalid_argument("the range ends before it begins"));
        }
        let heights = self.reached(from)?.0..=to.min(self.shared.chain.height().0);
        self.readers.admit(connection, blocks::range(self.shared.clone(), heights, prove))
    }

    async fn subscribe(&self, request: Request<SubscribeRequest>) -> Reply<Replies<BlockPart>> {
        let connection = connection_of(&request);
        let SubscribeRequest { from, prove } = request.into_inner();
        self.subscribers
            .admit(connection, blocks::range(self.shared.clone(), from..=u64::MAX, prove))
    }

    async fn get_status(&self, _: Request<GetStatusRequest>) -> Reply<GetStatusResponse> {
        let silent = || Status::unavailable("the consensus loop does not answer");
        let view = self.shared.driver.view().await.ok_or_else(silent)?;
        Ok(Response::new(diagnosis::status(&self.shared, &view)))
    }

    async fn get_evidence(&self, request: Request<GetEvidenceRequest>) -> Reply<Replies<Evidence>> {
        let connection = connection_of(&request);
        let all = read(&self.shared, |shared| shared.chain.store.evidence()).await?;
        self.readers.admit(
            connection,
            futures::stream::iter(all).map(|evidence| {
                Ok(Evidence {
                    offender: evidence.offender.into(),
                    act: evidence.act.to_string(),
                    epoch: evidence.first.header.epoch.0,
                    round: evidence.first.header.round.0,
                    proof: Some(Proof::moonshot(evidence.encode())),
                })
            }),
        )
    }

    async fn get_commit_proof(&self, request: Request<GetCommitProofRequest>) -> Reply<Proof> {
        let height = self.reached(request.into_inner().height)?;
        let proof = read(&self.shared, move |s| s.chain.store.commit_proof(height)).await?;
        let genesis =
            || Status::invalid_argument("block 0 derives from the genesis and has no proof");
        Ok(Response::new(Proof::moonshot(proof.ok_or_else(genesis)?.encode())))
    }

    async fn get_transaction_proof(
        &self,
        request: Request<GetTransactionProofRequest>,
    ) -> Reply<GetTransactionProofResponse> {
        let id: TxId = digest("a transaction id", &request.into_inner().id)?;
        let unknown = || Status::not_found(format!("the transaction {id} has not committed"));
        let (epoch, receipt) = receipts::find(&self.shared, id, true).await?.ok_or_else(unknown)?;
        Ok(Response::new(GetTransactionProofResponse { epoch: epoch.0, receipt: Some(receipt) }))
    }

    async fn get_epoch_proofs(
        &self,
        request: Request<GetEpochProofsRequest>,
    ) -> Reply<Replies<Proof>> {
        let connection = connection_of(&request);
        let (shared, mut epoch) = (self.shared.clone(), Epoch(request.into_inner().from));
        self.readers.admit(connection,
            async_stream::try_stream! {
                while let Some(proof) = read(&shared, move |s| s.chain.store.epoch_proof(epoch)).await? {
                    yield Proof::moonshot(proof.encode());
                    epoch = epoch.next();
                }
            },
        )
    }

    async fn submit_change(
        &self,
        request: Request<SubmitChangeRequest>,
    ) -> Reply<SubmitChangeResponse> {
        let height = submit::change(&self.shared, request.into_inner()).await?;
        Ok(Response::new(SubmitChangeResponse { height: height.0 }))
    }

    async fn get_outcomes(
        &self,
        request: Request<GetOutcomesRequest>,
    ) -> Reply<GetOutcomesResponse> {
        outcomes::signed(&self.shared, request.into_inner()).await.map(Response::new)
    }

    async fn query(&self, request: Request<QueryRequest>) -> Reply<QueryResponse> {
        let query = request.into_inner().query;
        let ask = move |shared: &Shared| shared.execution.query(&query);
        let threads = &self.shared.execution.query_threads;
        let outcome = ask_application(&self.shared, threads, ask).await?;
        Ok(Response::new(QueryResponse { outcome: Some(outcomes::to_proto(outcome)) }))
    }
}
