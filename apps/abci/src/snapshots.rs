//! ABCI's snapshots within ours.
//!
//! An application takes its snapshots when it likes, and a joiner asks for one at some height. So our
//! snapshot is the application's latest with the blocks since. Its items, joined, are frames: the
//! height and app hash that it leads to, an offer, each chunk, and each block.

use std::{
    fs::{self, File},
    io::{self, BufReader, Read, Write},
    iter,
    os::unix::fs::OpenOptionsExt,
    path::Path,
    sync::Arc,
};

use bytes::Bytes;
use prost::Message;
use suprabft_application::{Fault, State};
use suprabft_chain::Height;
use suprabft_crypto::codec::Codec;
use tendermint_proto::v0_38::abci::{
    RequestApplySnapshotChunk, RequestFinalizeBlock, RequestListSnapshots,
    RequestLoadSnapshotChunk, RequestOfferSnapshot, Snapshot,
    response_apply_snapshot_chunk::Result as Applied, response_offer_snapshot::Result as Offered,
};

use super::{
    connection::read_frame,
    history::History,
    messages::{block_request, finalize},
    session::Session,
};

const ITEM_BYTES: usize = 1 << 20;

/// `None` if it is not on record.
pub fn app_hash_at(history: &dyn History, height: Height) -> Result<Option<Bytes>, Fault> {
    Ok(<Bytes as Codec>::decode(history.summary(height)?).ok())
}

fn require_app_hash(history: &dyn History, height: Height) -> Result<Bytes, Fault> {
    let app_hash = app_hash_at(history, height)?;
    Ok(app_hash.ok_or_else(|| format!("the app hash of height {height} is pruned"))?)
}

fn block_at(history: &dyn History, height: Height) -> Result<RequestFinalizeBlock, Fault> {
    let header = history.header(height)?;
    let epoch = history.epoch_of(&header, None)?;
    Ok(block_request(&header, &epoch.committee, history.transactions(height)?))
}

/// The application has just committed `height`.
pub fn export(
    session: Arc<Session>,
    history: Arc<dyn History>,
    height: Height,
) -> Result<State<'static>, Fault> {
    let listed = session.list_snapshots(RequestListSnapshots {})?.snapshots;
    let usable = listed.into_iter().filter(|it| (1..=height.0).contains(&it.height));
    let snapshot = usable.max_by_key(|it| (it.height, it.format));
    let Snapshot { height: base, format, chunks, .. } = snapshot.clone().unwrap_or_default();
    if Height(base).next() < history.earliest() {
        bail!("the application has no snapshot that the retained blocks go on from");
    }
    let app_hash =
        if base == 0 { Bytes::new() } else { require_app_hash(&*history, Height(base))? };
    let goal = Codec::encode(&(height, require_app_hash(&*history, height)?));
    let offer = RequestOfferSnapshot { snapshot, app_hash }.encode_to_vec();

    let chunks = (0..chunks).map(move |chunk| {
        Ok(session
            .load_chunk(RequestLoadSnapshotChunk { height: base, format, chunk })?
            .chunk
            .into())
    });
    let blocks =
        (base + 1..=height.0).map(move |at| Ok(block_at(&*history, Height(at))?.encode_to_vec()));
    let frames = [Ok(goal), Ok(offer)].into_iter().chain(chunks).chain(blocks);
    Ok(Box::new(frames.flat_map(into_items)))
}

fn into_items(frame: Result<Vec<u8>, Fault>) -> Vec<Result<Bytes, Fault>> {
    let frame = match frame {
        Ok(frame) => frame,
        Err(failure) => return vec![Err(failure)],
    };
    let mut length = Vec::new();
    prost::encode_length_delimiter(frame.len(), &mut length).expect("a vector grows");
    iter::once(&length[..])
        .chain(frame.chunks(ITEM_BYTES))
        .map(|item| Ok(Bytes::copy_from_slice(item)))
        .collect()
}

/// All or nothing. The draft has a fixed name, unlike one of `tempfile`, so that each crash does not
/// leave another copy of the whole state.
pub fn keep(path: &Path, state: State<'_>) -> Result<(), Fault> {
    let unfinished = path.with_extension("part");
    let mut file =
        File::options().write(true).create(true).truncate(true).mode(0o600).open(&unfinished)?;
    for item in state {
        file.write_all(&item?)?;
    }
    file.sync_all()?;
    fs::rename(unfinished, path)?;
    Ok(File::open(path.parent().unwrap_or(path))?.sync_all()?)
}

/// Gives an application at `height` what it lacks of the snapshot in `path`, if there is one. Returns
/// its height and app hash then, if they have changed.
pub fn install(
    session: &Session,
    path: &Path,
    (height, present_hash): (Height, &Bytes),
    init_chain: impl FnOnce() -> Result<(), Fault>,
) -> Result<Option<(Height, Bytes)>, Fault> {
    let mut file = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        opened => BufReader::new(opened?),
    };
    let (goal, wanted_hash) = <(Height, Bytes) as Codec>::decode(next_frame(&mut file)?)?;
    if height == goal && *present_hash != wanted_hash {
        bail!("its app hash is not that of height {goal}; remove its state");
    }
    if height >= goal {
        fs::remove_file(path)?;
        return Ok(None);
    }
    let offer = RequestOfferSnapshot::decode(next_frame(&mut file)?)?;
    let Snapshot { height: base, chunks, .. } = offer.snapshot.clone().unwrap_or_default();
    let mut app_hash = offer.app_hash.clone();
    let needs_chunks = height.0 < base;
    if needs_chunks && session.offer_snapshot(offer)?.result() != Offered::Accept {
        bail!("it refuses its own snapshot of height {base}; remove its state");
    }
    if base == 0 && height == Height(0) {
        init_chain()?;
    }
    for index in 0..chunks {
        let chunk = RequestApplySnapshotChunk {
            index,
            chunk: next_frame(&mut file)?,
            sender: String::new(),
        };
        if needs_chunks && session.apply_chunk(chunk)?.result() != Applied::Accept {
            bail!("it refuses chunk {index} of its own snapshot of height {base}");
        }
    }
    for at in base + 1..=goal.0 {
        let block = RequestFinalizeBlock::decode(next_frame(&mut file)?)?;
        if at > height.0 {
            (_, app_hash) = finalize(session, block)?;
            if at == goal.0 && app_hash != wanted_hash {
                bail!("its snapshot has not led to the app hash of height {goal}");
            }
            session.commit()?;
        }
    }
    let info = session.info(Default::default())?;
    if (info.last_block_height, &info.last_block_app_hash) != (goal.0 as i64, &app_hash) {
        bail!("after its snapshot, it is not at height {goal} with that app hash");
    }
    fs::remove_file(path)?;
    Ok(Some((goal, app_hash)))
}

fn next_frame(file: &mut impl Read) -> Result<Bytes, Fault> {
    Ok(read_frame(file)?.ok_or("the file of its snapshot ends too early")?)
}
