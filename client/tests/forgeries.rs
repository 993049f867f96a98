//! A mock replica forges each part of an answer in turn. The client says so, and moves to another.

mod chain;

use std::{fs, path::Path, sync::Arc};

use bytes::Bytes;
use futures::StreamExt;
use parking_lot::Mutex;
use prost::Message as _;
use suprabft_chain::{
    Epoch, EpochChange, EpochInfo, EpochMark, EpochProof, Genesis, HashedBatch, Header, Inclusion,
    Kind, Protocol, ReceiptsProof, Timestamp, TxId, ValidatorIndex, pactus::Support,
};
use suprabft_client::{BlockRef, Client, Error, Verdict, Wait};
use suprabft_crypto::{SecretKey, codec::Codec, merkle::Tree};
use suprabft_proto::{self as proto, chain_server, submit_stream_response as stream};
use tonic::{Request, Response, codegen::BoxStream, transport::server::TcpIncoming};

use crate::chain::{certify, child, commit, committee, genesis, support};

const DATA: Bytes = Bytes::from_static(b"pay 10");

/// All that a mock replica says.
#[derive(Clone)]
struct Story {
    epochs: Vec<EpochProof>,
    proof: ReceiptsProof,
    transactions: Vec<Bytes>,
    repeats: Vec<proto::Repeat>,
    refuses: bool,
}

impl Story {
    /// A block after `parent` with one batch, which holds `data` and another transaction.
    fn new(epoch: &EpochInfo, parent: &Header, data: Bytes, mark: EpochMark) -> Self {
        let transactions = vec![data, "other".into()];
        let pairs: Vec<_> =
            transactions.iter().map(|data| (TxId::of(data), data.clone())).collect();
        let batch = HashedBatch::seal(&SecretKey::from_seed([0; 32]), epoch, Timestamp(1), &pairs);
        let inclusion = Inclusion {
            batch: batch.batch().header,
            in_batch: Tree::new(batch.ids().iter().map(|id| id.0)).path(vec![0]),
            in_block: Tree::new([batch.digest().0]).path(vec![0]),
        };
        let commit = commit(epoch, child(epoch, parent, 5, &[batch.digest()], mark), 6);
        Self {
            epochs: Vec::new(),
            proof: ReceiptsProof { commit, inclusions: vec![inclusion] },
            transactions,
            repeats: Vec::new(),
            refuses: false,
        }
    }

    fn header(&self) -> &Header {
        &self.proof.commit.header
    }

    async fn serve(self) -> String {
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let endpoint = format!("http://{}", incoming.local_addr().unwrap());
        tokio::spawn(
            tonic::transport::Server::builder()
                .serve_with_incoming(chain_server::ChainServer::new(self), incoming),
        );
        endpoint
    }
}

type Reply<T> = Result<Response<T>, tonic::Status>;

fn replies<T: Send + 'static>(all: Vec<T>) -> Reply<BoxStream<T>> {
    Ok(Response::new(futures::stream::iter(all).map(Ok).boxed()))
}

#[tonic::async_trait]
impl chain_server::Chain for Story {
    async fn submit(&self, _: Request<proto::SubmitRequest>) -> Reply<proto::SubmitResponse> {
        if self.refuses {
            return Err(tonic::Status::invalid_argument("no"));
        }
        let (height, block) = (self.header().height.0, self.header().digest().into());
        let receipt = proto::Receipt {
            height,
            index: 0,
            block,
            proof: Some(proto::Proof::moonshot(self.proof.encode())),
        };
        Ok(Response::new(proto::SubmitResponse {
            id: TxId::of(&DATA).into(),
            receipt: Some(receipt),
        }))
    }

    async fn submit_stream(
        &self,
        request: Request<tonic::Streaming<proto::SubmitStreamRequest>>,
    ) -> Reply<BoxStream<proto::SubmitStreamResponse>> {
        let answer = Some(match self.submit(Request::new(Default::default())).await {
            Ok(response) => {
                let proto::Receipt { height, block, proof, .. } =
                    response.into_inner().receipt.unwrap();
                stream::Answer::Committed(stream::Committed {
                    height,
                    block,
                    numbers: vec![0],
                    indexes: vec![0],
                    proof,
                })
            }
            Err(status) => stream::Answer::Refused(stream::Refused {
                number: 0,
                reason: status.message().into(),
                pruned: false,
            }),
        });
        Ok(Response::new(
            request
                .into_inner()
                .map(move |_| Ok(proto::SubmitStreamResponse { answer: answer.clone() }))
                .boxed(),
        ))
    }

    async fn get_block(
        &self,
        _: Request<proto::GetBlockRequest>,
    ) -> Reply<BoxStream<proto::BlockPart>> {
        let h = self.header();
        let (digest, parent) = (h.digest().into(), h.parent.into());
        replies(vec![proto::BlockPart {
            header: Some(proto::BlockHeader {
                height: h.height.0,
                epoch: h.epoch.0,
                round: h.round.0,
                digest,
                parent,
                time: h.time.0,
            }),
            transactions: self
                .transactions
                .iter()
                .map(|data| proto::Transaction {
                    id: TxId::of(data).into(),
                    data: data.clone(),
                    omitted: false,
                })
                .collect(),
            last: true,
            proof: Some(proto::Proof::moonshot(self.proof.commit.encode())),
            batches: vec![self.proof.inclusions[0].batch.encode().into()],
            repeats: self.repeats.clone(),
        }])
    }

    async fn get_receipts(
        &self,
        _: Request<proto::GetReceiptsRequest>,
    ) -> Reply<BoxStream<stream::Committed>> {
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

/// A chain whose first committee retires at height 1, with the transaction at height 2.
struct Truth {
    first: EpochInfo,
    second: EpochInfo,
    story: Story,
}

fn real_genesis(protocol: Protocol) -> Genesis {
    Genesis { protocol, ..genesis("real") }
}

fn truth() -> Truth {
    truth_under(Protocol::default())
}

fn truth_under(protocol: Protocol) -> Truth {
    let first = real_genesis(protocol).first_epoch();
    let change =
        EpochChange { epoch: Epoch(1), committee: committee(4), parameters: first.parameters };
    let last = child(&first, &first.root, 1, &[], EpochMark::Last(change.digest()));
    let second = first.successor(&last, &change);
    let epochs = vec![EpochProof { change, commit: commit(&first, last, 2) }];
    Truth {
        story: Story { epochs, ..Story::new(&second, &second.root, DATA, EpochMark::Open) },
        first,
        second,
    }
}

fn client(endpoints: &[&String], lies: &Arc<Mutex<Vec<String>>>) -> Client {
    client_under(Protocol::default(), endpoints, lies)
}

fn client_under(
    protocol: Protocol,
    endpoints: &[&String],
    lies: &Arc<Mutex<Vec<String>>>,
) -> Client {
    let (lies, genesis) = (lies.clone(), suprabft_client::Genesis(real_genesis(protocol)));
    Client::builder(endpoints.iter().copied())
        .genesis(genesis)
        .on_lie(move |lie| lies.lock().push(lie.to_string()))
        .build()
        .unwrap()
}

/// Writes down what the liar and an honest replica say, for the tests of the Python package.
async fn record(protocol: Protocol, in_blocks: bool, forged: &Story) {
    let answers = async |story: &Story| {
        use chain_server::Chain;
        let submitted = story.submit(Request::new(Default::default())).await.unwrap().into_inner();
        let parts = story.get_block(Request::new(Default::default())).await.unwrap().into_inner();
        let parts: Vec<_> =
            parts.map(|part| hex::encode(part.unwrap().encode_to_vec())).collect().await;
        let epochs = Vec::from_iter(story.epochs.iter().map(|it| hex::encode(Codec::encode(it))));
        serde_json::json!({ "submitted": hex::encode(submitted.encode_to_vec()), "parts": parts, "epochs": epochs })
    };
    let (forged, honest) = (answers(forged).await, answers(&truth_under(protocol).story).await);
    let in_receipts =
        forged["submitted"] != honest["submitted"] || forged["epochs"] != honest["epochs"];
    let text = serde_json::json!({
        "genesis": suprabft_files::genesis_to_toml(&real_genesis(protocol)),
        "in_receipts": in_receipts,
        "in_blocks": in_blocks,
        "forged": forged,
        "honest": honest,
    })
    .to_string();
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("forgeries");
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join(format!("{test}-{:.8}.json", TxId::of(text.as_bytes()))), text).unwrap();
}

async fn assert_caught(because: &str, in_blocks: bool, forge: impl Fn(&Truth, &mut Story)) {
    for protocol in Protocol::ALL {
        assert_caught_under(protocol, because, in_blocks, &forge).await;
    }
}

/// Tries the forgery on a single receipt and a streamed one and, if it touches blocks, on a block.
async fn assert_caught_under(
    protocol: Protocol,
    because: &str,
    in_blocks: bool,
    forge: impl FnOnce(&Truth, &mut Story),
) {
    let truth = truth_under(protocol);
    let (mut forged, digest) = (truth.story.clone(), truth.story.header().digest());
    forge(&truth, &mut forged);
    record(protocol, in_blocks, &forged).await;
    let (liar, honest, lies) = (forged.serve().await, truth.story.serve().await, Arc::default());
    let fresh = || client_under(protocol, &[&liar, &honest], &lies);

    assert_eq!(fresh().submit(DATA).await.unwrap().block, digest);
    let answer = fresh().submit_stream(futures::stream::iter([DATA]), Wait::Committed).next().await;
    assert!(
        matches!(answer.unwrap().unwrap().verdict, Verdict::Committed(receipt) if receipt.block == digest)
    );
    let block = fresh().block(BlockRef::Latest).await.unwrap();
    assert_eq!((block.digest, &block.transactions[0].data), (digest, &DATA));
    let lies = lies.lock().clone();
    assert_eq!(lies.len(), 2 + usize::from(in_blocks), "{lies:?}");
    assert!(lies.iter().all(|lie| lie.contains(&liar)) && lies[0].contains(because), "{lies:?}");
}

fn signatures(story: &mut Story) -> &mut Vec<(ValidatorIndex, suprabft_crypto::Signature)> {
    Arc::make_mut(&mut story.proof.commit.certificate.signatures)
}

#[tokio::test]
async fn a_changed_transaction_is_caught() {
    assert_caught("Merkle path", true, |truth, story| {
        let other = Story::new(&truth.second, &truth.second.root, "pay 99".into(), EpochMark::Open);
        (story.proof.inclusions, story.transactions) = (other.proof.inclusions, other.transactions);
    })
    .await;
}

#[tokio::test]
async fn a_wrong_path_is_caught() {
    assert_caught("Merkle path", false, |_, story| {
        story.proof.inclusions[0].in_batch.siblings[0][0] ^= 1
    })
    .await;
    assert_caught("Merkle path", false, |_, story| {
        story.proof.inclusions[0].in_batch.positions[0] = 1
    })
    .await;
    assert_caught("Merkle path", false, |_, story| story.proof.inclusions[0].in_block.width = 2)
        .await;
}

#[tokio::test]
async fn too_little_weight_is_caught() {
    assert_caught("weight 2", true, |_, story| signatures(story).truncate(2)).await;
}

#[tokio::test]
async fn a_repeated_signer_is_caught() {
    assert_caught("repeated", true, |_, story| signatures(story)[1] = signatures(story)[0]).await;
}

#[tokio::test]
async fn mixed_kinds_are_caught() {
    assert_caught_under(Protocol::Moonshot, "signature is wrong", true, |truth, story| {
        signatures(story)[0] =
            certify(&truth.second, story.proof.commit.certificate.header.clone(), Kind::Optimistic)
                .signatures[0];
    })
    .await;
}

#[tokio::test]
async fn a_small_order_signature_inside_a_certificate_is_caught() {
    assert_caught("signature is wrong", true, |_, story| {
        signatures(story)[0].1.0 = std::array::from_fn(|at| u8::from(at == 0));
    })
    .await;
}

#[tokio::test]
async fn a_child_from_a_later_round_is_caught() {
    assert_caught_under(Protocol::Moonshot, "does not commit", true, |truth, story| {
        story.proof.commit = commit(&truth.second, story.header().clone(), 7)
    })
    .await;
}

#[tokio::test]
async fn a_certified_block_that_never_committed_is_caught() {
    assert_caught_under(Protocol::Moonshot, "does not commit", true, |truth, story| {
        story.proof.commit.certificate =
            certify(&truth.second, story.header().clone(), Kind::Normal).into();
    })
    .await;
}

#[tokio::test]
async fn votes_of_pactus_that_commit_nothing_are_caught() {
    for (votes, because) in [
        (Support::Unanimous, "weight 3, and 4"),
        (Support::Precommits, "does not commit"),
        (Support::Backs, "does not commit"),
    ] {
        assert_caught_under(Protocol::Pactus, because, true, |truth, story| {
            story.proof.commit.certificate =
                support(&truth.second, story.header().clone(), votes).into();
        })
        .await;
    }
}

#[tokio::test]
async fn an_after_last_block_is_caught() {
    assert_caught("never delivered", true, |truth, story| {
        story.proof =
            Story::new(&truth.second, &truth.second.root, DATA, EpochMark::AfterLast).proof;
    })
    .await;
}

#[tokio::test]
async fn another_chain_is_caught() {
    assert_caught("another chain", true, |truth, story| {
        let elsewhere = EpochInfo { genesis: genesis("other").digest(), ..truth.second.clone() };
        story.proof = Story::new(&elsewhere, &elsewhere.root, DATA, EpochMark::Open).proof;
    })
    .await;
}

#[tokio::test]
async fn a_retired_committee_is_caught_although_the_liar_hides_its_end() {
    assert_caught("had retired", true, |truth, story| {
        let first = &truth.first;
        *story = Story::new(
            first,
            &child(first, &first.root, 1, &[], EpochMark::Open),
            DATA,
            EpochMark::Open,
        );
    })
    .await;
}

#[tokio::test]
async fn a_forged_successor_is_caught() {
    assert_caught("closing mark", true, |_, story| story.epochs[0].change.committee = committee(1))
        .await;
}

#[tokio::test]
async fn a_client_with_only_a_liar_fails_and_names_it() {
    let mut story = truth().story;
    story.transactions.pop();
    record(Protocol::default(), true, &story).await;
    let liar = story.serve().await;
    let result = client(&[&liar], &Arc::default()).block(BlockRef::Latest).await;
    assert!(matches!(result, Err(Error::Lied(lie)) if lie.endpoint == liar));
}

#[tokio::test]
async fn a_transaction_cannot_be_hidden_by_calling_it_a_repeat() {
    let mut story = truth().story;
    story
        .repeats
        .push(proto::Repeat { position: 0, id: TxId::of(&story.transactions.remove(0)).into() });
    record(Protocol::default(), true, &story).await;
    let result = client(&[&story.serve().await], &Arc::default()).block(BlockRef::Latest).await;
    assert!(matches!(result, Err(Error::Lied(lie)) if lie.reason.contains("no repeat")));
}

#[tokio::test]
async fn one_replica_cannot_refuse_what_the_others_take() {
    let (liar, honest) =
        (Story { refuses: true, ..truth().story }.serve().await, truth().story.serve().await);
    let fresh = || client(&[&liar, &honest], &Arc::default());
    fresh().submit(DATA).await.unwrap();
    let answer = fresh().submit_stream(futures::stream::iter([DATA]), Wait::Committed).next().await;
    assert!(matches!(answer.unwrap().unwrap().verdict, Verdict::Committed(_)));
}
