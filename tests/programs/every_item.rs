//! Uses the items that `suprabft-client` and `suprabft-node` document, with their types and traits.
//! A change that this program must follow breaks users' programs too, and belongs in the changelog.
//!
//! `every_item run --home DIR` is a replica whose application counts transactions.
//! `every_item client GENESIS ENDPOINT...` calls a chain that has the key-value store and is in
//! epoch 1, and panics at a wrong answer.

use std::{
    fmt::{Debug, Display},
    hash::Hash,
    pin::{Pin, pin},
    str::FromStr,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use futures::{Stream, StreamExt};
use serde::{Serialize, de::DeserializeOwned};
use suprabft_client::{
    Answer, Block, BlockDigest, BlockRef, Builder, Bytes, Client, Error, Evidence, Genesis, Lie,
    Outcome, Peer, Proof, Proven, PublicKey, Receipt, Status, Transaction, TransactionStatus, TxId,
    Validator, Verdict, Wait,
    kv::{Kv, MAX_KEY_BYTES, MAX_VALUE_BYTES, Swap},
};
use suprabft_node::{Application, Fault, Node};

fn main() -> Result<(), String> {
    check_traits();
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match &arguments[..] {
        [run, _, home] if run == "run" => run_replica(Node::new(home)),
        [run, _, home, _] if run == "run" => run_replica(Node::new(home).rejoin()),
        [client, genesis, endpoints @ ..] if client == "client" => {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            let calls = sendable(call_everything(genesis.clone(), endpoints.to_vec()));
            runtime.unwrap().block_on(calls).map_err(describe)
        }
        _ => Err("usage: every_item run --home DIR [--rejoin] | client GENESIS ENDPOINT...".into()),
    }
}

/// Programs spawn the client's futures and streams.
fn sendable<T: Send>(value: T) -> T {
    value
}

fn check_traits() {
    fn handle<T: Clone + Send + Sync + 'static>() {}
    fn value<T: Clone + Debug + Eq + Send + Sync + Unpin + 'static>() {}
    fn copy<T: Copy>() {}
    fn json<T: Serialize>() {}
    fn text<T: Display + FromStr<Err: std::error::Error>>() {}
    fn error<T: std::error::Error + Send + Sync + 'static>() {}
    fn send<T: Send + Sync>() {}
    fn debug<T: Debug>() {}
    fn display<T: Display>() {}
    fn name<T>()
    where
        T: Copy + Ord + Hash + Debug + Serialize + DeserializeOwned + Into<Bytes>,
        T: for<'a> TryFrom<&'a [u8]> + Display + FromStr<Err: std::error::Error>,
    {
    }

    _ = [handle::<Client>, handle::<Kv>, handle::<Genesis>, debug::<Genesis>];
    _ = [send::<Builder>, send::<Node>];
    _ = [name::<TxId>, name::<BlockDigest>, name::<PublicKey>];
    _ = [value::<Answer>, value::<Block>, value::<BlockRef>, value::<Error>, value::<Evidence>];
    _ = [value::<Lie>, value::<Peer>, value::<Proof>, value::<Proven>, value::<Receipt>];
    _ = [value::<Status>, value::<Swap>, value::<Transaction>, value::<TransactionStatus>];
    _ = [value::<Validator>, value::<Verdict>, value::<Wait>];
    _ = [copy::<BlockRef>, copy::<Proven>, copy::<Receipt>, copy::<TransactionStatus>];
    _ = [copy::<Wait>, text::<Proof>, display::<Lie>];
    _ = [json::<Block>, json::<Evidence>, json::<Peer>, json::<Proven>, json::<Receipt>];
    _ = [json::<Status>, json::<Transaction>, json::<TransactionStatus>, json::<Validator>];
    _ = [error::<Error>, error::<suprabft_node::Error>];
}

#[derive(Default)]
struct Counter {
    transactions: AtomicU64,
}

/// The node's `Block`, `Bytes`, `Outcome` and `Transaction` are the client's.
impl Application for Counter {
    fn check(&self, transaction: &suprabft_node::Bytes) -> Result<(), String> {
        if transaction == "forbidden" { Err("it is forbidden".into()) } else { Ok(()) }
    }

    fn execute(&self, block: &suprabft_node::Block) -> Result<Vec<suprabft_node::Outcome>, Fault> {
        let block: &Block = block;
        let count = |_: &suprabft_node::Transaction| -> Outcome {
            Ok((self.transactions.fetch_add(1, SeqCst) + 1).to_string().into())
        };
        Ok(block.transactions.iter().map(count).collect())
    }

    fn commit(&self) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        Ok(())
    }

    fn applied_height(&self) -> u64 {
        0
    }

    fn query(&self, _: &Bytes) -> Result<Bytes, String> {
        Ok(self.transactions.load(SeqCst).to_string().into())
    }
}

fn run_replica(node: Node) -> Result<(), String> {
    use suprabft_node::Error;
    node.application(Counter::default()).run().map_err(|error| match error {
        Error::Setup(why) | Error::Storage(why) | Error::Halted(why) => why,
        Error::Application(fault) => fault.to_string(),
        other => other.to_string(),
    })
}

fn describe(error: Error) -> String {
    match error {
        Error::Setup(why) | Error::Refused(why) | Error::NotFound(why) => why,
        Error::Unreachable(why) | Error::InvalidProof(why) => why,
        Error::TimedOut { waited, reason, id, .. } => {
            reason + &format!(" ({} s, {id:?})", waited.as_secs())
        }
        Error::Lied(Lie { endpoint, reason, .. }) => endpoint + &reason,
        other => other.to_string(),
    }
}

async fn call_everything(genesis: String, endpoints: Vec<String>) -> Result<(), Error> {
    let genesis = Genesis::read(genesis)?;
    let builder: Builder = Client::builder(&endpoints[..1])
        .witnesses(&endpoints)
        .genesis(genesis.clone())
        .timeout(Duration::from_secs(60))
        .authority("no endpoint is https")
        .on_lie(|lie: &Lie| panic!("{lie}"));
    let client: Client = builder.build()?;
    Client::builder(&endpoints[..1]).token("the replica asks for none").build()?.status().await?;

    let receipt = submit(&client).await?;
    stream(&client).await?;
    read_blocks(&client, receipt).await?;
    prove(&client, &genesis, receipt).await?;
    ask_for_status(&client, endpoints.len()).await?;
    use_the_store(client.kv()).await
}

fn unique(what: &str) -> Bytes {
    format!("{what} of process {}", std::process::id()).into()
}

async fn submit(client: &Client) -> Result<Receipt, Error> {
    let receipt: Receipt = client.submit(unique("a transaction")).await?;
    let TxId(id) = TxId::of(&unique("a transaction"));
    assert_eq!(receipt.id, TxId(id));
    assert_eq!(client.transaction(receipt.id).await?, TransactionStatus::Committed(receipt));
    assert_eq!(client.transaction(TxId([0; 32])).await?, TransactionStatus::Unknown);
    assert_eq!(client.submit_no_wait(unique("no wait")).await?, TransactionStatus::Pending);

    let (again, outcome): (Receipt, Outcome) = client.execute(unique("a transaction")).await?;
    assert_eq!(again, receipt);
    assert_eq!(client.outcomes(&[receipt]).await?, vec![outcome]);
    assert!(client.query("a key").await?.is_ok());
    Ok(receipt)
}

async fn stream(client: &Client) -> Result<(), Error> {
    for wait in [Wait::Committed, Wait::Accepted] {
        let data = unique(&format!("{wait:?}"));
        let input = futures::stream::iter([data.clone(), Bytes::new()]);
        let mut answers: Pin<Box<dyn Stream<Item = Result<Answer, Error>> + Send>> =
            client.submit_stream(input, wait);
        let Answer { id, verdict, .. } = answers.next().await.unwrap()?;
        assert_eq!(id, TxId::of(&data));
        match wait {
            Wait::Accepted => assert_eq!(verdict, Verdict::Accepted),
            _ => assert!(matches!(verdict, Verdict::Committed(receipt) if receipt.id == id)),
        }
        let empty = answers.next().await.unwrap()?.verdict;
        assert!(matches!(empty, Verdict::Refused(why) if why.contains("empty")));
    }
    Ok(())
}

async fn read_blocks(client: &Client, receipt: Receipt) -> Result<(), Error> {
    let (height, index, digest): (u64, u32, BlockDigest) =
        (receipt.height, receipt.index, receipt.block);
    let block: Block = client.block(BlockRef::Height(height)).await?;
    let Transaction { id, data, .. } = &block.transactions[index as usize];
    assert_eq!((*id, data), (receipt.id, &unique("a transaction")));
    assert_eq!(client.block(BlockRef::Digest(BlockDigest(digest.0))).await?, block);
    assert!(client.block(BlockRef::Latest).await?.height >= height);

    // A subscription outlives the handle that opened it.
    let subscription = client.clone().subscribe(height - 1);
    let parent: Block = pin!(subscription).next().await.unwrap()?;
    assert_eq!((block.digest, block.parent), (digest, parent.digest));
    let numbers: [u64; 4] = [block.height, block.epoch, block.round, block.time];
    assert!(numbers.iter().all(|number| *number > 0));
    Ok(())
}

async fn prove(client: &Client, genesis: &Genesis, receipt: Receipt) -> Result<(), Error> {
    let proof: Proof = client.transaction_proof(receipt.id).await?.to_string().parse()?;
    let Proven { id, height, epoch, block, .. } = proof.verify(genesis)?;
    assert_eq!((id, height, epoch, block), (Some(receipt.id), receipt.height, 1, receipt.block));
    assert_eq!(client.commit_proof(height).await?.verify(genesis)?.block, block);
    assert_eq!(client.epoch_proof(0).await?.verify(genesis)?.epoch, 0_u64);
    Ok(())
}

async fn ask_for_status(client: &Client, replicas: usize) -> Result<(), Error> {
    let status: Status = client.status().await?;
    let _: [u64; 4] = [status.round, status.height, status.executed_height, status.pending];
    let _: (&Option<String>, &Vec<String>) = (&status.problem, &status.warnings);
    assert_eq!((status.chain_id, status.role), ("local".to_owned(), "validator".to_owned()));
    assert_eq!((status.epoch, status.accused), (1_u64, Vec::<String>::new()));

    let PublicKey(key) = status.key;
    let me: &Validator = status.committee.iter().find(|v| v.key == PublicKey(key)).unwrap();
    let _: (&String, u64) = (&me.name, me.weight);
    assert_eq!(status.peers.len(), replicas - 1);
    for peer in status.peers {
        let Peer { name, key, connected, clock_offset_ms, .. } = peer;
        let _: (String, PublicKey, bool, i64) = (name, key, connected, clock_offset_ms);
        let _: [u64; 4] = [peer.weight, peer.epoch, peer.round, peer.height];
    }

    let evidence: Vec<Evidence> = client.evidence().await?;
    let exhibits: Vec<(PublicKey, String, u64, u64, Bytes)> =
        evidence.into_iter().map(|e| (e.offender, e.act, e.epoch, e.round, e.layout)).collect();
    assert_eq!(exhibits, []);
    Ok(())
}

async fn use_the_store(kv: Kv) -> Result<(), Error> {
    let (key, value) = (vec![b'k'; MAX_KEY_BYTES], Bytes::from(vec![b'v'; MAX_VALUE_BYTES]));
    let () = kv.put(key.clone(), value.clone()).await?;
    assert_eq!(kv.get(key.clone()).await?, Some(value.clone()));
    let _: Option<Bytes> = kv.get_local(key.clone()).await?;
    match kv.compare_and_swap(key.clone(), None, "new").await? {
        Swap::Done => panic!("the key had a value"),
        Swap::Found(found) => assert_eq!(found, Some(value.clone())),
    }
    assert_eq!(kv.compare_and_swap(key.clone(), Some(value), "new").await?, Swap::Done);
    assert_eq!(kv.delete(key).await?, Some(Bytes::from("new")));
    Ok(())
}
