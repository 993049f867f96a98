//! The four connections to one run of the application.

use std::io;

use suprabft_files::printable;
use tendermint_proto::v0_38::abci::{self, request, response};
use tokio_util::sync::CancellationToken;

use super::connection::{Connection, out_of_turn};

pub struct Session {
    consensus: Connection,
    mempool: Connection,
    info: Connection,
    snapshots: Connection,
    /// A connection has failed. The others go on, so that a block under way is still committed.
    pub broken: CancellationToken,
}

/// Each line is a method, its connection, and the name and types of its call.
macro_rules! calls {
    ($($method:ident on $connection:ident: $name:ident($request:ident) -> $response:ident;)*) => {$(
        pub fn $method(&self, request: abci::$request) -> io::Result<abci::$response> {
            let failure = match self.$connection.call(request::Value::$name(request)) {
                Ok(response::Value::$name(response)) => return Ok(response),
                Ok(response::Value::Exception(it)) => format!("it has failed: {}", printable(it.error.as_bytes())),
                broken => {
                    self.broken.cancel();
                    broken.err().unwrap_or_else(out_of_turn).to_string()
                }
            };
            Err(io::Error::other(format!("in {}, {failure}", stringify!($name))))
        }
    )*};
}

impl Session {
    pub fn open(address: &str) -> io::Result<Self> {
        Ok(Self {
            consensus: Connection::open(address)?,
            mempool: Connection::open(address)?,
            info: Connection::open(address)?,
            snapshots: Connection::open(address)?,
            broken: CancellationToken::new(),
        })
    }

    pub fn end(&self) {
        self.broken.cancel();
        for connection in [&self.consensus, &self.mempool, &self.info, &self.snapshots] {
            connection.hang_up();
        }
    }

    calls! {
        info on info: Info(RequestInfo) -> ResponseInfo;
        query on info: Query(RequestQuery) -> ResponseQuery;
        check_tx on mempool: CheckTx(RequestCheckTx) -> ResponseCheckTx;
        init_chain on consensus: InitChain(RequestInitChain) -> ResponseInitChain;
        process_proposal on consensus: ProcessProposal(RequestProcessProposal) -> ResponseProcessProposal;
        finalize_block on consensus: FinalizeBlock(RequestFinalizeBlock) -> ResponseFinalizeBlock;
        commit_unguarded on consensus: Commit(RequestCommit) -> ResponseCommit;
        echo on snapshots: Echo(RequestEcho) -> ResponseEcho;
        list_snapshots on snapshots: ListSnapshots(RequestListSnapshots) -> ResponseListSnapshots;
        load_chunk on snapshots: LoadSnapshotChunk(RequestLoadSnapshotChunk) -> ResponseLoadSnapshotChunk;
        offer_snapshot on snapshots: OfferSnapshot(RequestOfferSnapshot) -> ResponseOfferSnapshot;
        apply_chunk on snapshots: ApplySnapshotChunk(RequestApplySnapshotChunk) -> ResponseApplySnapshotChunk;
    }

    /// ABCI promises that no `CheckTx` runs meanwhile.
    pub fn commit(&self) -> io::Result<abci::ResponseCommit> {
        let _no_checks = self.mempool.pause();
        self.commit_unguarded(abci::RequestCommit {})
    }
}
