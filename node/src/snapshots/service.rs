//! The `Snapshots` service of the peer port.

use std::sync::Arc;

use suprabft_chain::{Archive, Epoch, Height};
use suprabft_crypto::codec::Codec;
use suprabft_proto::{
    GetChunkRequest, GetChunkResponse, ListEpochProofsRequest, ListEpochProofsResponse,
    OfferRequest, OfferResponse, offer_response,
    snapshots_server::{Snapshots, SnapshotsServer},
};
use tonic::{Request, Response, Status, service::Routes};

use super::{maker::Stage, snapshot_store::SnapshotStore};
use crate::{
    chain::{Chain, Reader},
    peers::caller_of,
    runtime::blocking::ThreadShare,
};

/// A reply ends with the proof that takes it past this size.
const PROOF_BYTES: usize = 1 << 20;
const MAX_REQUEST_BYTES: usize = 1 << 10;
pub const SNAPSHOT_THREADS: usize = 2;

struct Service {
    snapshot_store: Arc<SnapshotStore>,
    reader: Reader,
    threads: ThreadShare,
}

pub fn routes(snapshot_store: Arc<SnapshotStore>, reader: Reader) -> Routes {
    let service = Service { snapshot_store, reader, threads: ThreadShare::new(SNAPSHOT_THREADS) };
    Routes::new(SnapshotsServer::new(service).max_decoding_message_size(MAX_REQUEST_BYTES))
}

#[tonic::async_trait]
impl Snapshots for Service {
    async fn list_epoch_proofs(
        &self,
        request: Request<ListEpochProofsRequest>,
    ) -> Result<Response<ListEpochProofsResponse>, Status> {
        let mut epoch = Epoch(request.into_inner().from);
        let read = move |chain: &Chain| {
            let mut encodings = Vec::new();
            let mut bytes = 0;
            while bytes < PROOF_BYTES
                && let Some(proof) = chain.store.epoch_proof(epoch)?
            {
                let encoding = proof.encode();
                bytes += encoding.len();
                encodings.push(encoding.into());
                epoch = epoch.next();
            }
            Ok(encodings)
        };
        Ok(Response::new(ListEpochProofsResponse { encodings: self.reader.read(read).await? }))
    }

    async fn offer(
        &self,
        request: Request<OfferRequest>,
    ) -> Result<Response<OfferResponse>, Status> {
        let peer = caller_of(&request)?;
        let height = Height(request.into_inner().height);
        let snapshot_store = self.snapshot_store.clone();
        let answer = move || {
            let heights = snapshot_store.heights().into_iter().map(|height| height.0).collect();
            let mut response = OfferResponse {
                heights,
                must_wait: snapshot_store.must_wait(&peer),
                ..OfferResponse::default()
            };
            if height > Height(0) {
                let stage = snapshot_store.ask(peer, height);
                let stage = stage.unwrap_or_else(|why| Some(Stage::Failed(why.to_string())));
                describe(stage, &mut response);
            }
            response
        };
        Ok(Response::new(self.threads.spawn_blocking(answer).await))
    }

    async fn get_chunk(
        &self,
        request: Request<GetChunkRequest>,
    ) -> Result<Response<GetChunkResponse>, Status> {
        let peer = caller_of(&request)?;
        let GetChunkRequest { height, number } = request.into_inner();
        let snapshot_store = self.snapshot_store.clone();
        let read = move || match snapshot_store.ready(peer, Height(height)) {
            Some(made) => made.chunk(number as usize),
            None => Ok(None),
        };
        let chunk = self.threads.spawn_blocking(read).await?;
        let chunk = chunk.ok_or_else(|| Status::not_found("this replica has no such chunk"))?;
        Ok(Response::new(GetChunkResponse { chunk: chunk.into() }))
    }
}

fn describe(stage: Option<Stage>, response: &mut OfferResponse) {
    let stage = match stage {
        None => offer_response::Stage::TooLate,
        Some(Stage::Awaited) => offer_response::Stage::Awaited,
        Some(Stage::Making) => offer_response::Stage::Making,
        Some(Stage::Ready(made)) => {
            response.offer = made.offer.clone();
            offer_response::Stage::Ready
        }
        Some(Stage::Failed(why)) => {
            response.reason = why;
            offer_response::Stage::Refused
        }
    };
    response.set_stage(stage);
}
