//! What no proof covers: the application's results, and what a block has skipped. They are signed
//! so that a client can weigh the replicas that agree.

use std::{sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use prost::Message;
use suprabft_api::outcomes_digest;
use suprabft_chain::{Epoch, EpochInfo, Height, Statement, TxId};
use suprabft_crypto::{Signature, Signer, codec::Codec};
use suprabft_kv::{Change, Changes, NO_STORE, changes_digest, store::read_changes};
use suprabft_proto::{
    GetChangesRequest, GetChangesResponse, GetDeliveryResponse, GetOutcomesRequest,
    GetOutcomesResponse, Outcome,
};
use suprabft_storage::{self as storage, BlockResults, Position, Results, StoredOutcome};
use tonic::Status;

use super::{receipts::not_in_index, request::transaction_ids};
use crate::{
    chain::{Chain, Reader},
    fairness::{ClientCall, ReadKind},
    runtime::height::HeightWatch,
};

/// A reply ends with the outcome that takes it past this size, or for which this much has been
/// read. Each outcome counts with an overhead. Clients compare whole replies, so all replicas and
/// all releases must cut at the same place.
const REPLY_BYTES: usize = 2 << 20;
const REPLY_OVERHEAD: usize = 16;
const READ_BYTES: usize = 32 << 20;
const READ_OVERHEAD: usize = 48;
const TIME_LIMIT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Outcomes {
    pub reader: Reader,
    pub results: Arc<Results>,
    pub executed: HeightWatch,
    /// Whether the application is the key-value store.
    pub is_built_in: bool,
    pub signer: Arc<dyn Signer>,
    /// The first under the present genesis. Clients trust nothing that is signed for a past one.
    pub first_epoch: EpochInfo,
}

impl Outcomes {
    pub(super) fn for_client(&self, call: Arc<ClientCall>, kind: ReadKind) -> Self {
        Self { reader: self.reader.for_client(call, kind), ..self.clone() }
    }

    pub(super) async fn signed(
        &self,
        request: GetOutcomesRequest,
    ) -> Result<GetOutcomesResponse, Status> {
        let ids = transaction_ids(&request.ids)?;
        let height = Height(request.height);
        drop(request);
        self.await_execution(height).await?;
        let outcomes = self.clone();
        let read = move |chain: &Chain| outcomes.read_and_sign(chain, &ids, height);
        let size = |answer: &Option<_>| answer.as_ref().map_or(0, GetOutcomesResponse::encoded_len);
        let answer = self.reader.read_sized(read, size).await?;
        let unknown = || format!("not all of these were delivered by height {height}");
        answer.ok_or_else(|| not_in_index(self.reader.chain(), unknown()))
    }

    async fn await_execution(&self, height: Height) -> Result<(), Status> {
        self.reader.require_state()?;
        if tokio::time::timeout(TIME_LIMIT, self.executed.reach(height)).await.is_err() {
            let behind = format!("this replica has not yet executed height {height}");
            return Err(Status::unavailable(behind));
        }
        Ok(())
    }

    pub(super) fn require_store(&self) -> Result<(), Status> {
        if self.is_built_in {
            return Ok(());
        }
        Err(Status::failed_precondition(NO_STORE))
    }

    async fn await_changes(&self, request: &GetChangesRequest) -> Result<(), Status> {
        self.require_store()?;
        if !(1..=request.to).contains(&request.from) {
            return Err(Status::invalid_argument("`from` must be from 1 to `to`"));
        }
        self.await_execution(Height(request.to)).await
    }

    pub(super) async fn changes(&self, request: GetChangesRequest) -> Result<Changes, Status> {
        self.await_changes(&request).await?;
        let results = self.results.clone();
        let read = move |chain: &Chain| {
            read_changes(&chain.store, |height| chain.block(height), &results, &request)
        };
        let size = |page: &Changes| {
            let bytes_of = |it: &Change| it.key.len() + it.value.as_ref().map_or(0, Bytes::len);
            page.changes.iter().map(bytes_of).sum()
        };
        Ok(self.reader.read_sized(read, size).await?)
    }

    pub(super) async fn signed_changes(
        &self,
        request: GetChangesRequest,
    ) -> Result<GetChangesResponse, Status> {
        self.await_changes(&request).await?;
        let outcomes = self.clone();
        let read_and_sign = move |chain: &Chain| {
            let page = read_changes(
                &chain.store,
                |height| chain.block(height),
                &outcomes.results,
                &request,
            )?
            .encode()
            .into();
            let (epoch, signature) =
                outcomes.sign(chain, Statement::Outcomes(changes_digest(&request, &page)))?;
            let key = outcomes.signer.public().into();
            Ok(GetChangesResponse { page, key, epoch: epoch.0, signature: signature.into() })
        };
        Ok(self.reader.read_sized(read_and_sign, Message::encoded_len).await?)
    }

    pub(super) async fn signed_delivery(
        &self,
        height: Height,
    ) -> Result<GetDeliveryResponse, Status> {
        let delivered = self.reader.chain().delivered.reach(height);
        if tokio::time::timeout(TIME_LIMIT, delivered).await.is_err() {
            return Err(Status::unavailable(format!(
                "this replica has not reached height {height}"
            )));
        }
        let outcomes = self.clone();
        let read_and_sign = move |chain: &Chain| {
            let block = chain.block(height)?;
            let digest = block.delivery.digest();
            let statement = Statement::Delivery(block.block.digest(), digest);
            let (epoch, signature) = outcomes.sign(chain, statement)?;
            Ok(GetDeliveryResponse {
                digest: digest.to_vec().into(),
                key: outcomes.signer.public().into(),
                epoch: epoch.0,
                signature: signature.into(),
            })
        };
        Ok(self.reader.read(read_and_sign).await?)
    }

    /// In the epoch of the synced chain, so that the client can get that epoch's proof from here.
    fn sign(&self, chain: &Chain, statement: Statement) -> storage::Result<(Epoch, Signature)> {
        let last = match chain.cached(chain.height()) {
            Some(last) => last.block.header.clone(),
            None => chain.store.tip()?,
        };
        let epoch = last.epoch.max(self.first_epoch.number);
        Ok((epoch, self.signer.sign(&statement.bytes(self.first_epoch.genesis, epoch))))
    }

    /// `None` unless all of `ids` were delivered by `height`.
    fn read_and_sign(
        &self,
        chain: &Chain,
        ids: &[TxId],
        height: Height,
    ) -> storage::Result<Option<GetOutcomesResponse>> {
        let mut positions = Vec::new();
        for position in chain.index.positions(ids)? {
            match position {
                Some(position) if position.height <= height => positions.push(position),
                _ => return Ok(None),
            }
        }
        let lowest = positions.iter().map(|position| position.height).min().unwrap_or(height);
        let outcomes = chain.store.while_retained(lowest, || self.look_up(&positions))?;
        let (epoch, signature) =
            self.sign(chain, Statement::Outcomes(outcomes_digest(ids, &outcomes)))?;
        Ok(Some(GetOutcomesResponse {
            signature: signature.into(),
            key: self.signer.public().into(),
            epoch: epoch.0,
            outcomes,
        }))
    }

    fn look_up(&self, positions: &[Position]) -> storage::Result<Vec<Outcome>> {
        let mut outcomes = Vec::with_capacity(positions.len());
        // Outcomes are copied, since a slice would keep its whole block's results in memory.
        let mut copies = BytesMut::with_capacity(positions.len());
        let mut reply_bytes = 0;
        let mut read_bytes = 0;
        let mut loaded_height = Height(0);
        let mut loaded = BlockResults::default();
        for &Position { height, index } in positions {
            if height != loaded_height {
                loaded_height = height;
                loaded = self.results.get(height)?;
                for (_, outcome) in &loaded.entries {
                    read_bytes += outcome.data.len() + READ_OVERHEAD;
                }
            }
            let StoredOutcome { failed, data } = loaded.get(index);
            reply_bytes += data.len() + REPLY_OVERHEAD;
            copies.extend_from_slice(&data);
            outcomes.push(Outcome { failed, data: copies.split().freeze() });
            if reply_bytes > REPLY_BYTES || read_bytes > READ_BYTES {
                break;
            }
        }
        Ok(outcomes)
    }
}
