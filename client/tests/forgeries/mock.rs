//! A replica that gives the answers of a story, whatever it is asked about.

use std::sync::Arc;

use futures::{StreamExt, stream::iter};
use parking_lot::Mutex;
use suprabft_chain::{EpochProof, TxId};
use suprabft_crypto::codec::Codec;
use suprabft_proto::{
    self as proto, chain_server,
    submit_stream_response::{Answer, Committed, Refused},
};
use tonic::{
    Request, Response, Status, Streaming, codegen::BoxStream, transport::server::TcpIncoming,
};

use crate::{answers::Answers, story::Story};

pub struct Mock {
    pub epochs: Vec<EpochProof>,
    /// Shared, so that a test can change them while the replica runs.
    pub answers: Arc<Mutex<Answers>>,
    /// It refuses each single submission, and the first of a stream.
    pub refuses: bool,
}

impl Mock {
    pub fn of(story: &Story) -> Self {
        let answers = Arc::new(Mutex::new(story.answers()));
        Self { epochs: story.epochs.clone(), answers, refuses: false }
    }

    /// Listens on a free port, and returns the endpoint.
    pub fn serve(self) -> String {
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let endpoint = format!("http://{}", incoming.local_addr().unwrap());
        let (service, incoming) =
            (chain_server::ChainServer::new(self), incoming.with_nodelay(Some(true)));
        tokio::spawn(tonic::transport::Server::builder().serve_with_incoming(service, incoming));
        endpoint
    }
}

type Reply<T> = Result<Response<T>, Status>;

fn replies<T: Send + 'static>(all: Vec<T>) -> Reply<BoxStream<T>> {
    Ok(Response::new(iter(all).map(Ok).boxed()))
}

#[tonic::async_trait]
impl chain_server::Chain for Mock {
    async fn submit(&self, request: Request<proto::SubmitRequest>) -> Reply<proto::SubmitResponse> {
        if self.refuses {
            return Err(Status::invalid_argument("no"));
        }
        let (request, answers) = (request.into_inner(), self.answers.lock());
        let receipt = if request.outcome { &answers.executed } else { &answers.receipt };
        let id = TxId::of(&request.data).into();
        Ok(Response::new(proto::SubmitResponse { id, receipt: receipt.clone() }))
    }

    async fn submit_stream(
        &self,
        request: Request<Streaming<proto::SubmitStreamRequest>>,
    ) -> Reply<BoxStream<proto::SubmitStreamResponse>> {
        let answers = if self.refuses {
            vec![Answer::Refused(Refused { reason: "no".into(), ..Default::default() })]
        } else {
            self.answers.lock().streamed.iter().cloned().map(Answer::Committed).collect()
        };
        let first_message = request.into_inner().take(1);
        let answers = first_message.flat_map(move |_| iter(answers.clone()));
        Ok(Response::new(
            answers.map(|it| Ok(proto::SubmitStreamResponse { answer: Some(it) })).boxed(),
        ))
    }

    async fn get_outcome_proofs(
        &self,
        _: Request<proto::GetOutcomeProofsRequest>,
    ) -> Reply<proto::GetOutcomeProofsResponse> {
        let blocks = self.answers.lock().outcomes.clone();
        Ok(Response::new(proto::GetOutcomeProofsResponse { blocks }))
    }

    async fn get_transaction_proof(
        &self,
        _: Request<proto::GetTransactionProofRequest>,
    ) -> Reply<proto::GetTransactionProofResponse> {
        Ok(Response::new(self.answers.lock().proof.clone().unwrap_or_default()))
    }

    async fn get_block(
        &self,
        _: Request<proto::GetBlockRequest>,
    ) -> Reply<BoxStream<proto::BlockPart>> {
        replies(self.answers.lock().block.clone())
    }

    async fn subscribe(
        &self,
        _: Request<proto::SubscribeRequest>,
    ) -> Reply<BoxStream<proto::BlockPart>> {
        replies(self.answers.lock().block.clone())
    }

    async fn watch_changes(
        &self,
        _: Request<proto::WatchChangesRequest>,
    ) -> Reply<BoxStream<proto::ProvedChanges>> {
        replies(self.answers.lock().changes.clone())
    }

    async fn get_receipts(
        &self,
        _: Request<proto::GetReceiptsRequest>,
    ) -> Reply<BoxStream<Committed>> {
        replies(Vec::new())
    }

    async fn get_epoch_proofs(
        &self,
        request: Request<proto::GetEpochProofsRequest>,
    ) -> Reply<BoxStream<proto::Proof>> {
        let later = self.epochs.iter().skip(request.into_inner().from as usize);
        replies(later.map(|proof| proto::Proof::moonshot(proof.encode())).collect())
    }
}
