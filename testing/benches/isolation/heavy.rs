//! The heavy clients: the costliest legal use of each call, repeated until it is stopped.

use std::{
    future::pending,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, future::try_join_all, stream};
use suprabft_client::{
    Receipt, Verdict, Wait,
    kv::{MAX_VALUE_BYTES, Operation, Txn},
};
use suprabft_kv::{Command, Request};
use suprabft_proto::{self as proto, chain_client::ChainClient, submit_stream_response::Answer};
use suprabft_testbed::{Scratch, web::Connection};
use tokio::time::sleep;
use tonic::{
    Code,
    transport::{Channel, Endpoint},
};

/// Calls under way on one connection, which is the most that a replica allows.
const CALLS: usize = 256;
const REMOVED_KEYS: usize = 10_000_000;
const HISTORY_PUTS: usize = 200_000;
const MOST_IDS: usize = 16_384;
const OPERATIONS: usize = 128;
/// After a refusal, as `Retry-After` asks.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub enum Heavy {
    /// A stream of 512-byte transactions.
    SmallStream,
    /// A stream of 1 MiB transactions.
    LargeStream,
    /// 64 such streams, of which 16 have three transactions in each message.
    ManyStreams,
    SingleCalls,
    /// A stream of gets of a 64 KiB value.
    Gets,
    /// The same from 400 JSON connections.
    JsonGets,
    /// A stream of transactions with three full pages each.
    Listings,
    /// A stream of transactions that each list ten million removed keys 64 times.
    RemovedKeys,
    /// Queries for full pages.
    Queries,
    /// 200 subscribers that read 100 MB of history again and again.
    Replays,
    /// 200 subscribers at the tip.
    Followers,
    /// Pages of changes from all of that history.
    Changes,
    /// Receipts with proofs, for as many old transactions as a call may name.
    Receipts,
    /// Calls for 2 MiB of outcomes, on 20 connections that never read the answers.
    UnreadOutcomes,
    /// 250 subscribers to blocks of 1 MiB that never read.
    UnreadBlocks,
    Status,
    /// 11,000 connections that make one call each and stay open.
    IdleConnections,
}

pub struct Target {
    pub port: u16,
    /// Of what was prepared.
    pub receipts: Vec<Receipt>,
    /// Counts the heavy client's transactions, blocks or answers.
    pub done: Arc<AtomicU64>,
}

fn fresh(bytes: usize) -> Bytes {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let mut data = COUNT.fetch_add(1, Relaxed).to_be_bytes().to_vec();
    data.resize(bytes, 0);
    data.into()
}

fn get_large() -> Bytes {
    Command::Get("large".into()).to_transaction()
}

fn txn(operations: impl IntoIterator<Item = Operation>) -> Request {
    Request::Txn(operations.into_iter().fold(Txn::new(), Txn::then))
}

fn listings(prefix: &'static str, count: usize) -> Request {
    txn(vec![Operation::list(prefix, None, 1000); count])
}

impl Heavy {
    pub const ALL: [Self; 17] = [
        Self::SmallStream,
        Self::LargeStream,
        Self::ManyStreams,
        Self::SingleCalls,
        Self::Gets,
        Self::JsonGets,
        Self::Listings,
        Self::RemovedKeys,
        Self::Queries,
        Self::Replays,
        Self::Followers,
        Self::Changes,
        Self::Receipts,
        Self::UnreadOutcomes,
        Self::UnreadBlocks,
        Self::Status,
        Self::IdleConnections,
    ];

    /// Stores what the client is to ask for.
    pub async fn prepare(self, cluster: &Scratch) -> Result<Vec<Receipt>> {
        let put = |number, bytes| Command::Put(format!("k/{number}").into(), fresh(bytes));
        let large = Command::Put("large".into(), fresh(MAX_VALUE_BYTES)).to_transaction();
        match self {
            Self::Gets | Self::JsonGets => execute(cluster, [large]).await,
            Self::UnreadOutcomes => {
                execute(cluster, [large]).await?;
                execute(cluster, (0..32).map(|_| get_large())).await
            }
            Self::Listings | Self::Queries => {
                execute(cluster, (0..1000).map(move |it| put(it, 200).to_transaction())).await
            }
            Self::Replays | Self::Changes | Self::Receipts => {
                let puts = (0..HISTORY_PUTS).map(move |it| put(it, 460).to_transaction());
                execute(cluster, puts).await
            }
            Self::UnreadBlocks => execute(cluster, (0..250).map(|_| fresh(1 << 20))).await,
            Self::RemovedKeys => {
                for operation in [|key: String| Operation::put(key, "v"), Operation::delete] {
                    let batches = (0..REMOVED_KEYS).step_by(OPERATIONS).map(move |first| {
                        let keys = (first..first + OPERATIONS).map(|it| format!("q/{it:08}"));
                        txn(keys.map(operation)).to_transaction()
                    });
                    execute(cluster, batches).await?;
                }
                Ok(Vec::new())
            }
            _ => Ok(Vec::new()),
        }
    }

    /// It returns only if it fails.
    pub async fn run(self, target: &Target) -> Result<()> {
        let top = target.receipts.last().map_or(0, |receipt| receipt.height);
        let spacing = target.receipts.len().div_ceil(MOST_IDS).max(1);
        let ids = Vec::from_iter(target.receipts.iter().step_by(spacing).map(|it| it.id.into()));
        match self {
            Self::SmallStream => target.stream(500, || fresh(512)).await,
            Self::LargeStream => target.stream(1, || fresh(1 << 20)).await,
            Self::ManyStreams => {
                let streams =
                    (0..64).map(|it| target.stream(if it < 16 { 3 } else { 1 }, || fresh(1 << 20)));
                try_join_all(streams).await.map(drop)
            }
            Self::SingleCalls => {
                let request = || proto::SubmitRequest { data: fresh(512), ..Default::default() };
                target.call(async |mut rpc| rpc.submit(request()).await).await
            }
            Self::Gets => target.stream(4000, get_large).await,
            Self::JsonGets => many(400, || target.get_by_json()).await,
            Self::Listings => target.stream(1000, || listings("k/", 3).to_transaction()).await,
            Self::RemovedKeys => target.stream(100, || listings("q/", 64).to_transaction()).await,
            Self::Queries => {
                let query = listings("k/", 1).to_query();
                let request = proto::QueryRequest { query, path: String::new() };
                target.call(async |mut rpc| rpc.query(request.clone()).await).await
            }
            Self::Replays => many(200, || target.follow(top)).await,
            Self::Followers => many(200, || target.follow(u64::MAX)).await,
            Self::Changes => {
                let prefix = "unused".into();
                let request =
                    proto::GetChangesRequest { prefix, from: 1, to: top, after_revision: 0 };
                target.call(async |mut rpc| rpc.get_changes(request.clone()).await).await
            }
            Self::Receipts => {
                let request = proto::GetReceiptsRequest { ids, prove: true };
                let read_all = async |mut rpc: Rpc| {
                    let receipts = rpc.get_receipts(request.clone()).await?.into_inner();
                    target.count(receipts, |committed| committed.numbers.len()).await
                };
                target.call(read_all).await
            }
            Self::UnreadOutcomes => {
                let request = proto::GetOutcomesRequest { height: top, ids };
                many(20, || target.never_read(&request)).await
            }
            Self::UnreadBlocks => {
                let heights = target.receipts.iter().map(|receipt| receipt.height);
                try_join_all(heights.map(|from| target.subscribe_and_stop(from))).await.map(drop)
            }
            Self::Status => {
                target.call(async |mut rpc| rpc.get_status(proto::GetStatusRequest {}).await).await
            }
            Self::IdleConnections => target.stay_idle(11_000).await,
        }
    }
}

async fn execute(
    cluster: &Scratch,
    transactions: impl IntoIterator<Item = Bytes, IntoIter: Send + 'static>,
) -> Result<Vec<Receipt>> {
    let client = cluster.client()?.timeout(Duration::from_secs(300)).build()?;
    let mut answers = client.submit_stream(stream::iter(transactions), Wait::Committed);
    let mut receipts = Vec::new();
    while let Some(answer) = answers.try_next().await? {
        let Verdict::Committed(receipt) = answer.verdict else { bail!("{answer:?}") };
        receipts.push(receipt);
    }
    client.outcomes(&receipts[receipts.len() - 1..]).await?;
    Ok(receipts)
}

async fn many<F: Future<Output = Result<()>>>(count: usize, run: impl Fn() -> F) -> Result<()> {
    try_join_all((0..count).map(|_| run())).await.map(drop)
}

type Rpc = ChainClient<Channel>;

impl Target {
    fn endpoint(&self) -> Result<Endpoint> {
        Ok(Endpoint::from_shared(format!("http://127.0.0.1:{}", self.port))?)
    }

    async fn connect(&self) -> Result<Rpc> {
        Ok(Rpc::new(self.endpoint()?.connect().await?))
    }

    async fn count<T>(
        &self,
        answers: impl Stream<Item = tonic::Result<T>>,
        amount: impl Fn(T) -> usize,
    ) -> tonic::Result<()> {
        let mut answers = std::pin::pin!(answers);
        while let Some(answer) = answers.try_next().await? {
            self.done.fetch_add(amount(answer) as u64, Relaxed);
        }
        Ok(())
    }

    async fn stream(&self, per_message: usize, make: fn() -> Bytes) -> Result<()> {
        let messages = stream::repeat_with(move || proto::SubmitStreamRequest {
            transactions: (0..per_message).map(|_| make()).collect(),
            ..Default::default()
        });
        let answers = self.connect().await?.submit_stream(messages).await?.into_inner();
        self.count(answers, |response| match response.answer {
            Some(Answer::Committed(committed)) => committed.numbers.len(),
            _ => 0,
        })
        .await?;
        bail!("the replica has ended the stream")
    }

    /// Keeps one connection full of such calls, and backs off as a client should.
    async fn call<T>(&self, call: impl AsyncFn(Rpc) -> tonic::Result<T>) -> Result<()> {
        let rpc = self.connect().await?;
        many(CALLS, async || {
            loop {
                match call(rpc.clone()).await {
                    Ok(_) => _ = self.done.fetch_add(1, Relaxed),
                    Err(status) if status.code() == Code::ResourceExhausted => {
                        sleep(RETRY_PAUSE).await
                    }
                    Err(status) => bail!(status),
                }
            }
        })
        .await
    }

    /// Reads the blocks up to `last`, and then begins again.
    async fn follow(&self, last: u64) -> Result<()> {
        let mut rpc = self.connect().await?;
        loop {
            let request = proto::SubscribeRequest { from: 1, prove: true, filter: None };
            let parts = rpc.subscribe(request).await?.into_inner();
            let parts = parts.take_while(|part| {
                let header = part.as_ref().ok().and_then(|part| part.header.as_ref());
                std::future::ready(header.is_none_or(|header| header.height <= last))
            });
            self.count(parts, |_| 1).await?;
        }
    }

    async fn never_read(&self, request: &proto::GetOutcomesRequest) -> Result<()> {
        let rpc = Rpc::new(self.endpoint()?.initial_stream_window_size(0).connect().await?);
        let calls = (0..CALLS).map(async |_| rpc.clone().get_outcomes(request.clone()).await);
        futures::future::join_all(calls).await;
        pending().await
    }

    async fn subscribe_and_stop(&self, from: u64) -> Result<()> {
        let mut rpc = Rpc::new(self.endpoint()?.initial_stream_window_size(1024).connect().await?);
        let _unread = rpc.subscribe(proto::SubscribeRequest { from, ..Default::default() }).await?;
        pending().await
    }

    async fn get_by_json(&self) -> Result<()> {
        let mut connection = Connection::open(([127, 0, 0, 1], self.port).into()).await?;
        loop {
            match connection.call("GET", "/v1/kv/large", Bytes::new()).await?.0 {
                200 => _ = self.done.fetch_add(1, Relaxed),
                _ => sleep(RETRY_PAUSE).await,
            }
        }
    }

    async fn stay_idle(&self, count: usize) -> Result<()> {
        let mut connections = Vec::new();
        for _ in 0..count {
            let mut connection = Connection::open(([127, 0, 0, 1], self.port).into()).await?;
            ensure!(connection.call("GET", "/v1/status", Bytes::new()).await?.0 == 200);
            connections.push(connection);
            self.done.fetch_add(1, Relaxed);
        }
        pending().await
    }
}
