//! The order in which the parts are built and started.

use std::sync::Arc;

use suprabft_crypto::Signer;
use suprabft_net::{Identity, listener::bind};

use super::{
    history::start_history,
    launch::{Files, Launch},
    ports::{start_api, start_observing, start_peers},
    stages::{Handles, build_pipeline},
};
use crate::{
    chain::Chain,
    error::Error,
    maintenance::backup,
    peers::{Dialler, PROTOCOL_NUMBER},
    pipeline::expirer,
    runtime::{parts::Parts, shutdown::Shutdown},
    setup::{
        config::Config,
        data_watch::DataWatch,
        home::DATABASES,
        opening::Freshness,
        reload::{Live, Reloader, Started},
        space::SpaceWatch,
    },
    stored::{self, Stored},
};

/// Nothing runs until all that can fail has succeeded.
pub fn start(launch: Launch, shutdown: Shutdown) -> Result<Parts, Error> {
    let Files { genesis, key, guard } = launch.read_files()?;
    let Launch { home, config, flags, freshness, application, wants_reload, .. } = launch;
    let me = key.public();
    let store = stored::open_chain(&home, &config, &genesis, me, freshness)?;
    let client_port = bind("client_listen", config.client_listen).map_err(Error::Setup)?;
    let peer_port = bind("peer_listen", config.peer_listen).map_err(Error::Setup)?;
    let http_port = bind("http_listen", config.http_listen).map_err(Error::Setup)?;
    let stored = Stored::open(&home, &config, store, me, application, &shutdown)?;
    let data_watch = DataWatch::new(&home.data(), stored.application.built_in.is_some())?;

    let genesis = genesis.digest();
    let tip = stored.saved.tip.height;
    let identity = Arc::new(Identity::new(&key, genesis).with_protocol_number(PROTOCOL_NUMBER));
    let live = Live::new(&config);
    let (handles, pipeline) = build_pipeline(stored, key, &config, &live, &shutdown)?;
    if freshness != Freshness::Current {
        handles.driver.check_for_double_signing();
    }

    let Config { client_listen: clients, peer_listen: peers, http_listen: http, .. } = config;
    tracing::info!(key = %me, height = tip.0, %clients, %peers, %http, "started");
    let mut parts = Parts::new(shutdown.clone());
    let dialler = Dialler {
        me,
        identity,
        proxy: config.peer_proxy.clone(),
        advertised: config.advertise.clone().unwrap_or(config.peer_listen.to_string()),
        driver: handles.driver.clone(),
    };
    let history = start_history(&mut parts, &home, &dialler, &handles, &config, &live, &shutdown);
    start_peers(&parts, peer_port, dialler, &handles, &history, &live, &shutdown);
    pipeline.start(&mut parts);
    parts.task(expirer::run(handles.pending_set.clone(), handles.epoch.clone()));
    let inspector = start_observing(&parts, http_port, &handles, &history, &config, &live);
    start_api(&parts, client_port, guard.clone(), inspector, &handles, &config);

    let Handles { chain, built_in, space, .. } = handles;
    let store = chain.store.clone();
    parts.thread("data watch", move |shutdown| data_watch.run(&store, shutdown));
    let data = home.data();
    let mut folders = vec![data.clone()];
    folders.extend(DATABASES.map(|name| data.join(name)));
    let space_watch = SpaceWatch { folders, reserve: live.min_free_space.subscribe(), space };
    parts.thread("space watch", |shutdown| space_watch.run(shutdown));
    parts.thread("backup", move |shutdown| {
        let Chain { store, index, results, .. } = &*chain;
        let sources = backup::Sources {
            store,
            index,
            results: Some(&results.stored),
            kv: built_in.as_deref(),
        };
        backup::serve(&data, &sources, shutdown)
    });
    let reloader = Reloader::new(home, Started { config, flags, key: me, genesis }, guard, live);
    parts.thread("reloader", move |shutdown| reloader.run(&wants_reload, shutdown));
    Ok(parts)
}
