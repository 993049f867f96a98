//! All that a start finds on disk, brought into a state that the replica can run on.

use std::sync::Arc;

use suprabft_application::Application;
use suprabft_chain::{Archive, Genesis, Saved};
use suprabft_consensus::VotingState;
use suprabft_crypto::PublicKey;
use suprabft_storage::{Index, Store};

use crate::{
    app,
    error::Error,
    runtime::shutdown::Shutdown,
    setup::{
        amounts::Retain,
        config::Config,
        home::{Home, not_a_member},
        opening::{self, Freshness},
        watermark::Watermark,
    },
    snapshots::{Installer, Staging},
};

pub struct Stored {
    pub store: Arc<Store>,
    pub saved: Saved<VotingState>,
    pub watermark: Watermark,
    pub index: Index,
    pub application: app::Opened,
    /// See [`crate::chain::Chain::is_stateless`].
    pub is_stateless: bool,
}

/// The chain alone, with the decision whether `me` may sign.
pub fn open_chain(
    home: &Home,
    config: &Config,
    genesis: &Genesis,
    me: PublicKey,
    freshness: Freshness,
) -> Result<Store, Error> {
    let store = opening::open_chain(home, genesis)?;
    let mut saved = store.load()?;
    let mut epochs = genesis.epochs().chain([saved.epoch.clone()]);
    let is_known = epochs.any(|epoch| epoch.committee.index_of(&me).is_some());
    if !is_known && !config.observer {
        return Err(not_a_member(me));
    }
    opening::judge_votes(home, &store, &mut saved.voting, me, freshness)?;
    Ok(store)
}

impl Stored {
    /// Opens what follows from the chain, and installs a snapshot if one has been fetched.
    pub fn open(
        home: &Home,
        config: &Config,
        store: Store,
        me: PublicKey,
        own: Option<Arc<dyn Application>>,
        shutdown: &Shutdown,
    ) -> Result<Self, Error> {
        let genesis = store.genesis();
        let watermark = Watermark::open(home.watermark(), genesis)?;
        let open_index =
            || opening::open_index(home, genesis.origin().digest(), store.tip()?.height);
        let mut index = open_index()?;
        let mut application = app::open(home, &store, app::Choice::new(home, config, own)?)?;
        let mut is_stateless = application.is_lost || index.height().next() < store.earliest();

        let installer = Installer {
            home,
            store: &store,
            staging: &Staging::new(&home.data(), genesis.digest()),
            application: &application,
            me,
            is_archive: config.retain == Retain::All,
        };
        if let Some(snapshot) = installer.due(is_stateless)? {
            drop(index);
            installer.install(&snapshot)?;
            index = open_index()?;
            application.applied = snapshot.height();
            is_stateless = false;
        }

        let saved: Saved<VotingState> = store.load()?;
        if is_stateless {
            tracing::warn!("the blocks that would rebuild the state are pruned; a snapshot will");
        } else {
            opening::catch_up_index(&index, &store, saved.tip.height, shutdown)?;
        }
        Ok(Self { store: Arc::new(store), saved, watermark, index, application, is_stateless })
    }
}
