//! Finding out where an application stands, whenever it or the replica has started.

use std::sync::Arc;

use suprabft_application::Fault;
use suprabft_chain::Height;
use tendermint_proto::v0_38::abci::RequestInfo;

use super::{
    adapter::{Abci, AbciProgress},
    history::History,
    messages::init_chain,
    snapshots::{app_hash_at, install},
};

const ABCI_VERSION: &str = "2.0.0";
const REBUILD: &str = "remove its state, and it is rebuilt from the chain";

/// Returns the height from which execution goes on. No result up to `reached` is missing.
pub fn attach(abci: &Abci, history: &Arc<dyn History>, reached: Height) -> Result<Height, Fault> {
    let history = abci.history.get_or_init(|| history.clone());
    let session = abci.begin_session()?;
    let version = env!("CARGO_PKG_VERSION").into();
    let info = session.info(RequestInfo {
        version,
        abci_version: ABCI_VERSION.into(),
        ..RequestInfo::default()
    })?;
    let mut height =
        Height(info.last_block_height.try_into().map_err(|_| "its height is negative")?);
    let mut app_hash = info.last_block_app_hash;
    let init = || init_chain(&session, history.origin(), abci.app_state.clone());

    if let Some(installed) = install(&session, &abci.snapshot_file, (height, &app_hash), init)? {
        (height, app_hash) = installed;
    }
    let earliest = history.earliest();
    if height > reached {
        bail!("it is at height {height}, and this replica has given it only {reached}; {REBUILD}");
    }
    if height.next() < earliest {
        bail!(
            "it is at height {height}, and the blocks below {earliest} are pruned; put back its state, \
             or start the replica without data/results to fetch a snapshot"
        );
    }
    if app_hash_at(&**history, height)?.is_some_and(|recorded| recorded != app_hash) {
        bail!("its app hash at height {height} is not the one that it gave then; {REBUILD}");
    }
    if height == Height(0) {
        init()?;
    }
    *abci.progress.lock() = AbciProgress { height: height.0, app_hash, ..AbciProgress::default() };
    Ok(height)
}
