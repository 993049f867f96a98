//! A replica that gives the answers it was set up with.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use futures::StreamExt;
use parking_lot::Mutex;
use suprabft_chain::{EpochProof, TxId};
use suprabft_crypto::codec::Codec;
use suprabft_proto::{self as proto, chain_server};
use tokio::net::TcpSocket;
use tonic::{
    Request, Response, Status, Streaming, codegen::BoxStream, transport::server::TcpIncoming,
};

#[derive(Default)]
pub struct Mock {
    /// The errors for its first submissions. It accepts all later ones.
    pub first_errors: Vec<Status>,
    /// The error for every submission, if it accepts none.
    pub lasting_error: Option<Status>,
    pub submissions: AtomicUsize,
    /// The answer to a request for any block.
    pub block: Vec<proto::BlockPart>,
    /// Shared, so that a test can let the replica learn of an epoch later.
    pub epochs: Arc<Mutex<Vec<EpochProof>>>,
    /// How long its epoch proofs are on their way.
    pub latency: Duration,
    /// Where it says that any change took effect.
    pub change_height: u64,
    /// What it answers to each submission that it accepts.
    pub receipt: Option<proto::Receipt>,
    /// The error for each request for epoch proofs.
    pub epochs_error: Option<Status>,
    /// The error with which it ends a stream of submissions, once it has read a message.
    pub stream_error: Option<Status>,
    /// What its status gives as its problem.
    pub problem: String,
    pub status_error: Option<Status>,
    /// The error for each lookup of a transaction and its outcome.
    pub outcomes_error: Option<Status>,
    pub query_answer: Bytes,
    /// It sends this over and over, when asked for its evidence.
    pub evidence: proto::Evidence,
}

impl Mock {
    /// Listens on a free port, and returns the endpoint.
    pub fn serve(self) -> String {
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let endpoint = format!("http://{}", incoming.local_addr().unwrap());
        let service = chain_server::ChainServer::new(self);
        tokio::spawn(tonic::transport::Server::builder().serve_with_incoming(service, incoming));
        endpoint
    }
}

/// An endpoint at which nothing listens for as long as the socket lives.
pub fn stopped() -> (TcpSocket, String) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let endpoint = format!("http://{}", socket.local_addr().unwrap());
    (socket, endpoint)
}

type Reply<T> = Result<Response<T>, Status>;

fn replies<T: Send + 'static>(all: Vec<T>) -> Reply<BoxStream<T>> {
    Ok(Response::new(futures::stream::iter(all).map(Ok).boxed()))
}

#[tonic::async_trait]
impl chain_server::Chain for Mock {
    async fn submit(&self, request: Request<proto::SubmitRequest>) -> Reply<proto::SubmitResponse> {
        let number = self.submissions.fetch_add(1, Relaxed);
        if let Some(error) = self.first_errors.get(number).or(self.lasting_error.as_ref()) {
            return Err(error.clone());
        }
        let id = TxId::of(&request.into_inner().data).into();
        Ok(Response::new(proto::SubmitResponse { id, receipt: self.receipt.clone() }))
    }

    async fn submit_stream(
        &self,
        request: Request<Streaming<proto::SubmitStreamRequest>>,
    ) -> Reply<BoxStream<proto::SubmitStreamResponse>> {
        let error = self.stream_error.clone().ok_or_else(|| Status::unimplemented(""))?;
        Ok(Response::new(request.into_inner().map(move |_| Err(error.clone())).boxed()))
    }

    async fn get_status(
        &self,
        _: Request<proto::GetStatusRequest>,
    ) -> Reply<proto::GetStatusResponse> {
        if let Some(error) = &self.status_error {
            return Err(error.clone());
        }
        let (key, problem) = (vec![0; 32].into(), self.problem.clone());
        Ok(Response::new(proto::GetStatusResponse { key, problem, ..Default::default() }))
    }

    async fn get_transaction(
        &self,
        _: Request<proto::GetTransactionRequest>,
    ) -> Reply<proto::GetTransactionResponse> {
        Err(self.outcomes_error.clone().unwrap_or_else(|| Status::unimplemented("")))
    }

    async fn query(&self, _: Request<proto::QueryRequest>) -> Reply<proto::QueryResponse> {
        let outcome = proto::Outcome { failed: false, data: self.query_answer.clone() };
        Ok(Response::new(proto::QueryResponse { outcome: Some(outcome) }))
    }

    async fn get_evidence(
        &self,
        _: Request<proto::GetEvidenceRequest>,
    ) -> Reply<BoxStream<proto::Evidence>> {
        Ok(Response::new(futures::stream::repeat(self.evidence.clone()).map(Ok).boxed()))
    }

    async fn submit_change(
        &self,
        _: Request<proto::SubmitChangeRequest>,
    ) -> Reply<proto::SubmitChangeResponse> {
        Ok(Response::new(proto::SubmitChangeResponse { height: self.change_height }))
    }

    async fn get_block(
        &self,
        _: Request<proto::GetBlockRequest>,
    ) -> Reply<BoxStream<proto::BlockPart>> {
        replies(self.block.clone())
    }

    async fn get_epoch_proofs(
        &self,
        request: Request<proto::GetEpochProofsRequest>,
    ) -> Reply<BoxStream<proto::Proof>> {
        tokio::time::sleep(self.latency).await;
        if let Some(error) = &self.epochs_error {
            return Err(error.clone());
        }
        let epochs = self.epochs.lock();
        let later = epochs.iter().skip(request.into_inner().from as usize);
        replies(later.map(|proof| proto::Proof::moonshot(proof.encode())).collect())
    }
}
