//! An application that adds up its transactions, and holds the replica to ABCI's order of calls.
//!
//! It refuses `bad`, rejects a block with `poison`, asks for validators at `elect`, answers the
//! query `throw` with an exception, closes the connection of the query `hang up`, and hangs in
//! `FinalizeBlock` while it is told to.

use std::{
    collections::BTreeMap,
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use tendermint_proto::v0_38::abci::{
    self, Request, Response, request::Value as Asked, response::Value as Said,
};
use tokio::{
    net::{UnixListener, UnixStream},
    task::{JoinHandle, JoinSet},
};

use super::wire::{read, write};
use crate::support::Net;

const SNAPSHOT_INTERVAL: i64 = 5;
const ACCEPT: i32 = 1;
const REJECT: i32 = 2;

#[derive(Clone, Default)]
pub struct State {
    pub height: i64,
    pub sum: u64,
    pub hangs: bool,
    pub has_hung: bool,
    /// It takes no later snapshot, and wants only the blocks after that one.
    pub last_snapshot: Option<i64>,
    /// How many blocks it was given again before their `Commit`.
    pub finalized_again: u32,
    /// It is added to the sum in the app hash alone.
    pub bias: u64,
    pub was_restored: bool,
    pub handshakes: u32,
    pub app_state: Bytes,
    is_begun: bool,
    finalized: Option<u64>,
    /// The sum at some heights. Each byte is a chunk.
    snapshots: BTreeMap<u64, u64>,
    restoring: (u64, Vec<u8>),
}

impl State {
    fn hash(&self, sum: u64) -> Bytes {
        (sum + self.bias).to_be_bytes().to_vec().into()
    }

    fn finalize(&mut self, block: abci::RequestFinalizeBlock) -> abci::ResponseFinalizeBlock {
        assert!(block.height == self.height + 1 && (self.is_begun || self.height > 0));
        let mut answer = abci::ResponseFinalizeBlock::default();
        let mut sum = self.sum;
        for tx in &block.txs {
            let amount = str::from_utf8(tx).ok().and_then(|text| text.parse::<u64>().ok());
            sum += amount.unwrap_or(0);
            let (code, data) = (amount.is_none().into(), sum.to_string().into());
            answer.tx_results.push(abci::ExecTxResult { code, data, ..Default::default() });
            answer.validator_updates.extend((tx == "elect").then(Default::default));
        }
        self.finalized_again += u32::from(self.finalized.replace(sum).is_some());
        abci::ResponseFinalizeBlock { app_hash: self.hash(sum), ..answer }
    }

    fn commit(&mut self) -> abci::ResponseCommit {
        self.sum = self.finalized.take().expect("a block is finalized before each commit");
        self.height += 1;
        if let Some(last) = self.last_snapshot
            && self.height > last
        {
            return abci::ResponseCommit { retain_height: last + 1 };
        }
        if self.height % SNAPSHOT_INTERVAL == 0 {
            self.snapshots.insert(self.height as u64, self.sum);
        }
        abci::ResponseCommit { retain_height: self.height - 2 * SNAPSHOT_INTERVAL }
    }

    fn restore(&mut self, chunk: &[u8]) {
        self.restoring.1.extend(chunk);
        if let Ok(sum) = self.restoring.1[..].try_into() {
            (self.height, self.sum) = (self.restoring.0 as i64, u64::from_be_bytes(sum));
            self.was_restored = true;
        }
    }

    fn answer(&mut self, asked: Asked) -> Said {
        self.handshakes += u32::from(matches!(asked, Asked::Info(_)));
        match asked {
            Asked::Echo(_) => Said::Echo(Default::default()),
            Asked::Flush(_) => Said::Flush(Default::default()),
            Asked::Info(_) => Said::Info(abci::ResponseInfo {
                last_block_height: self.height,
                last_block_app_hash: self.hash(self.sum),
                ..Default::default()
            }),
            Asked::InitChain(init) => {
                assert_eq!((self.height, init.validators.len()), (0, 4));
                (self.is_begun, self.app_state) = (true, init.app_state_bytes);
                Said::InitChain(Default::default())
            }
            Asked::CheckTx(check) => {
                let (code, log) = ((check.tx == "bad").into(), "no number".into());
                Said::CheckTx(abci::ResponseCheckTx { code, log, ..Default::default() })
            }
            Asked::Query(query) if query.data == "throw" => Said::Exception(Default::default()),
            Asked::Query(query) => {
                let value = format!("{}{}", query.path, self.sum).into();
                Said::Query(abci::ResponseQuery { value, ..Default::default() })
            }
            Asked::ProcessProposal(block) => {
                let status =
                    if block.txs.iter().any(|tx| tx == "poison") { REJECT } else { ACCEPT };
                Said::ProcessProposal(abci::ResponseProcessProposal { status })
            }
            Asked::FinalizeBlock(block) => Said::FinalizeBlock(self.finalize(block)),
            Asked::Commit(_) => Said::Commit(self.commit()),
            Asked::ListSnapshots(_) => {
                let listed = |&height| abci::Snapshot { height, chunks: 8, ..Default::default() };
                Said::ListSnapshots(abci::ResponseListSnapshots {
                    snapshots: self.snapshots.keys().map(listed).collect(),
                })
            }
            Asked::LoadSnapshotChunk(load) => {
                let chunk =
                    vec![self.snapshots[&load.height].to_be_bytes()[load.chunk as usize]].into();
                Said::LoadSnapshotChunk(abci::ResponseLoadSnapshotChunk { chunk })
            }
            Asked::OfferSnapshot(offer) => {
                self.restoring = (offer.snapshot.unwrap().height, Vec::new());
                Said::OfferSnapshot(abci::ResponseOfferSnapshot { result: ACCEPT })
            }
            Asked::ApplySnapshotChunk(apply) => {
                self.restore(&apply.chunk);
                Said::ApplySnapshotChunk(abci::ResponseApplySnapshotChunk {
                    result: ACCEPT,
                    ..Default::default()
                })
            }
            other => panic!("it is never asked {other:?}"),
        }
    }
}

/// It stops with this value.
pub struct Counter {
    state: Arc<Mutex<State>>,
    server: JoinHandle<()>,
}

impl Counter {
    pub fn start(socket: &Path, state: State) -> Self {
        _ = std::fs::remove_file(socket);
        let (listener, state) = (UnixListener::bind(socket).unwrap(), Arc::new(Mutex::new(state)));
        let shared = state.clone();
        let server = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((socket, _)) = listener.accept().await {
                connections.spawn(serve(socket, shared.clone()));
            }
        });
        Self { state, server }
    }

    /// This panics if a call has broken the order.
    pub fn state(&self) -> std::sync::MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

impl Net {
    pub fn start_counters(&self) -> Vec<Counter> {
        let start = |node| Counter::start(&self.socket(node), State::default());
        self.indexes().into_iter().map(start).collect()
    }
}

impl Drop for Counter {
    fn drop(&mut self) {
        self.server.abort();
    }
}

async fn serve(mut socket: UnixStream, state: Arc<Mutex<State>>) -> Option<()> {
    loop {
        let asked = read::<Request>(&mut socket).await?.value?;
        if matches!(&asked, Asked::Query(query) if query.data == "hang up") {
            return None;
        }
        while matches!(asked, Asked::FinalizeBlock(_)) && state.lock().unwrap().hangs {
            state.lock().unwrap().has_hung = true;
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        let said = state.lock().unwrap().answer(asked);
        write(&mut socket, &Response { value: Some(said) }).await?;
    }
}
