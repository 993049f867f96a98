//! What must hold for any bytes at all. The fuzz targets and `tests/decoding.rs` share these checks.

pub mod results;
pub mod sample;

use std::{
    convert::Infallible,
    sync::{Arc, LazyLock},
    time::Duration,
};

use bytes::Bytes;
use suprabft_chain::{
    Block, Committed, Delivery, Disk, Durability, Evidence, Genesis, HeldBatch, Peaks, Protocol,
    ReceiptsProof, Record, ResultCertificate, Round, Saved, Timestamp, TxId, Verifier,
};
use suprabft_client::Proof;
use suprabft_consensus::{Input, Message, Now, Replica, Timing, VotingState};
use suprabft_crypto::{PublicKey, Scheme, Signature, Signer, codec::Codec};
use suprabft_kv::Request;
use suprabft_storage::{BatchSummary, BlockResults, Position, StoredHeader};

pub const FIXTURES: &str = "tests/fixtures/format-1";

pub static GENESIS: LazyLock<suprabft_client::Genesis> =
    LazyLock::new(|| suprabft_client::Genesis::read(format!("{FIXTURES}/genesis.toml")).unwrap());

/// Takes every signature, so that made-up input gets as far as a faulty quorum's would.
pub struct Gullible;

impl Scheme for Gullible {
    fn verify(&self, _: &PublicKey, _: &[u8], _: &Signature) -> bool {
        true
    }

    fn is_sound(&self, _: &PublicKey) -> bool {
        true
    }
}

impl Signer for Gullible {
    fn public(&self) -> PublicKey {
        GENESIS.0.committee.validators()[0].key
    }

    fn sign(&self, _: &[u8]) -> Signature {
        Signature([0; 64])
    }
}

impl Disk<VotingState> for Gullible {
    type Error = Infallible;

    fn write(
        &mut self,
        _: &[Record],
        _: Option<&VotingState>,
        _: Durability,
    ) -> Result<(), Infallible> {
        Ok(())
    }
}

/// A value has exactly one encoding.
fn canonical<T: Codec>(data: &[u8]) -> Option<T> {
    T::decode(data.to_vec()).ok().inspect(|value| assert_eq!(value.encode(), data))
}

/// The fixture's committee, with either engine.
pub fn genesis_with(protocol: Protocol) -> Genesis {
    Genesis { protocol, ..GENESIS.0.clone() }
}

/// Messages end to end, as from a peer. None may panic a replica.
pub fn messages(data: &[u8]) {
    for protocol in Protocol::ALL {
        messages_to(&genesis_with(protocol), data);
    }
}

fn messages_to(genesis: &Genesis, data: &[u8]) {
    let (signer, scheme, saved) = (Arc::new(Gullible), Arc::new(Gullible), Saved::fresh(genesis));
    let mut now = Now { elapsed: Duration::ZERO, wall: Timestamp(1 << 60) };
    let mut replica = Replica::new(signer, scheme, Timing::default(), saved, now);
    let mut rest = Bytes::copy_from_slice(data);
    loop {
        let before = rest.clone();
        let Ok(message) = Message::take(&mut rest) else { return };
        assert_eq!(message.encode(), before[..before.len() - rest.len()]);
        let round = message.as_moonshot().map_or(Round(1), |vote| vote.round());
        let peer = replica.epoch().committee.leader_key(round);
        if let Ok(verified) = replica.verifier().verify(message) {
            replica.handle(now, Input::Message(peer, verified));
        }
        let Ok(synced) = replica.turn(now).write.persist(&mut Gullible);
        replica.handle(now, Input::Synced(synced));
        now.elapsed += Duration::from_millis(100);
    }
}

/// Anything that is stored, and a key-value command.
pub fn record(data: &[u8]) {
    canonical::<Committed>(data);
    canonical::<Block>(data);
    canonical::<VotingState>(data).map(|state| state.usage());
    canonical::<HeldBatch>(data);
    canonical::<BatchSummary>(data);
    canonical::<Evidence>(data);
    canonical::<Delivery>(data);
    canonical::<Position>(data);
    canonical::<BlockResults>(data);
    canonical::<StoredHeader>(data);
    canonical::<ResultCertificate>(data);
    canonical::<Peaks>(data).map(|peaks| peaks.root());
    Request::from_transaction(&Bytes::copy_from_slice(data));
}

/// A proof may be valid only for what is in the fixture's chain.
pub fn proof(data: &[u8]) {
    static BLOCKS: LazyLock<String> =
        LazyLock::new(|| std::fs::read_to_string(format!("{FIXTURES}/blocks.jsonl")).unwrap());
    if let Some(proof) = canonical::<ReceiptsProof>(data) {
        _ = proof.verify(
            &[TxId::of(b"hello")],
            &Verifier::new(GENESIS.0.first_epoch(), Arc::new(Gullible)),
        );
    }
    let Some((height, encoding)) = data.split_first() else { return };
    let (id, encoding) = (TxId::of(b"hello"), hex::encode(encoding));
    let text = format!(r#"{{"id":"{id}","height":{height},"moonshot":"{encoding}"}}"#);
    if let Ok(proven) = text.parse().and_then(|proof: Proof| proof.verify(&GENESIS)) {
        let block = BLOCKS.lines().nth(usize::from(*height) - 1).unwrap();
        assert!(
            block.contains(&format!(r#""digest":"{}""#, proven.block))
                && block.contains(&id.to_string())
        );
    }
}
