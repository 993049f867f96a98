//! A replica that gives the answers it was set up with.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::StreamExt;
use parking_lot::Mutex;
use suprabft_chain::{EpochProof, TxId};
use suprabft_crypto::codec::Codec;
use suprabft_proto::{self as proto, chain_server};
use tonic::{Request, Response, Status, codegen::BoxStream, transport::server::TcpIncoming};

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
        Ok(Response::new(proto::SubmitResponse { id, receipt: None }))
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
        let epochs = self.epochs.lock();
        let later = epochs.iter().skip(request.into_inner().from as usize);
        replies(later.map(|proof| proto::Proof::moonshot(proof.encode())).collect())
    }
}
