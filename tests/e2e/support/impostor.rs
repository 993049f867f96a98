//! The test itself as a peer, with a member's key or a stranger's.

use bytes::Bytes;
use futures::StreamExt;
use hyper_util::rt::TokioIo;
use suprabft_chain::{
    Ballot, Choice, EpochInfo, HashedBatch, Header, HeaderFields, Kind, Protocol, Round, Statement,
    Timestamp, TxId, ValidatorIndex,
};
use suprabft_consensus::{
    mempool, moonshot,
    moonshot::Prepare,
    pactus,
    pactus::{Cast, Slot, Vote},
};
use suprabft_crypto::{SecretKey, Signer, codec::Codec};
use suprabft_files::{read_genesis, read_key};
use suprabft_node::internal::{Identity, Lane, PROTOCOL_NUMBER};
use suprabft_proto::{Ack, Envelope, envelope::Content, peer_client::PeerClient};
use tokio::net::TcpStream;
use tonic::{Streaming, transport::Endpoint};

use super::{Net, bounded};

/// It has taken the place of node 3, and talks to node 0.
pub struct Impostor {
    pub key: SecretKey,
    pub epoch: EpochInfo,
}

impl Impostor {
    pub fn new(net: &Net) -> Self {
        net.kill(3).unwrap();
        Self {
            key: read_key(&net.home(3).key()).unwrap(),
            epoch: read_genesis(&net.genesis_path()).unwrap().first_epoch(),
        }
    }

    pub fn identity(&self) -> Identity {
        Identity::new(&self.key, self.epoch.genesis).with_protocol_number(PROTOCOL_NUMBER)
    }

    pub async fn send(
        &self,
        net: &Net,
        lane: Lane,
        encodings: impl Iterator<Item = Vec<u8>> + Send + 'static,
    ) -> anyhow::Result<Streaming<Ack>> {
        let member = net.member(0)?;
        let tcp = TcpStream::connect(member.peer_address()).await?;
        let mut tls = Some(TokioIo::new(self.identity().dial(member.key, tcp).await?));
        let once = tower::service_fn(move |_| std::future::ready(tls.take().ok_or("refused")));
        let channel = Endpoint::from_static("http://peer").connect_with_connector(once).await?;
        let envelopes = encodings
            .map(|encoding| Envelope { content: Some(Content::Consensus(encoding.into())) });
        let mut request = tonic::Request::new(futures::stream::iter(envelopes));
        request.metadata_mut().insert("lane", lane.name().parse()?);
        Ok(PeerClient::new(channel).send(request).await?.into_inner())
    }

    /// Returns once the replica has read it all, or hung up.
    pub async fn say(
        &self,
        net: &Net,
        lane: Lane,
        encodings: impl Iterator<Item = Vec<u8>> + Send + 'static,
    ) {
        bounded(self.send(net, lane, encodings).await.unwrap().count()).await;
    }

    pub fn batch(&self, transactions: impl IntoIterator<Item = Bytes>) -> Vec<u8> {
        let with_ids: Vec<_> =
            transactions.into_iter().map(|data| (TxId::of(&data), data)).collect();
        let sealed = HashedBatch::seal(&self.key, &self.epoch, Timestamp(1), &with_ids);
        mempool::Message::Batch(sealed.batch().clone()).encode()
    }

    /// The engine's first vote for a block, which differs with the `time`.
    pub fn vote(&self, round: Round, time: u64) -> Vec<u8> {
        let proposer = self.epoch.committee.leader(round);
        let header = Header::new(HeaderFields {
            round,
            proposer,
            time: Timestamp(time),
            ..(*self.epoch.root).clone()
        });
        let sign = |statement| self.key.sign(&self.epoch.signed_bytes(statement));
        match self.epoch.protocol {
            Protocol::Moonshot => {
                let (kind, signer) = (Kind::Normal, ValidatorIndex(3));
                let signature = sign(Statement::Prepare(kind, header.digest()));
                moonshot::Message::Prepare(Prepare { kind, header, signer, signature }).encode()
            }
            Protocol::Pactus => {
                let ballot = Ballot::at(&header, Choice::Precommit(header.digest()));
                let (slot, by) =
                    (Slot::of(&header), (ValidatorIndex(3), sign(Statement::Ballot(ballot))));
                pactus::Message::Vote(Vote { slot, cast: Cast::Precommit(header), by }).encode()
            }
        }
    }
}
