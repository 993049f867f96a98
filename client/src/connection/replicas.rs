//! All the replicas that a client knows.

use std::{
    sync::{Arc, Once, atomic::AtomicUsize},
    time::Duration,
};

use super::{
    address::Address,
    replica::{Replica, Settings},
};
use crate::Error;

pub(crate) struct Replicas {
    /// Those in use, and after them the witnesses.
    all: Vec<Replica>,
    in_use: usize,
    /// The last one that served well.
    pub(super) current: AtomicUsize,
    timeout: Duration,
    on_warning: Arc<dyn Fn(&str) + Send + Sync>,
    restart_reported: Once,
}

impl Replicas {
    pub fn new(
        endpoints: &[String],
        witnesses: &[String],
        settings: &Settings,
    ) -> Result<Self, Error> {
        if endpoints.is_empty() {
            return Err(Error::Setup("a client needs at least one endpoint".into()));
        }
        let has_authority = settings.authority.is_some();
        let mut addresses = Vec::new();
        add_new(&mut addresses, endpoints, has_authority)?;
        let in_use = addresses.len();
        add_new(&mut addresses, witnesses, has_authority)?;
        let tokens = settings.tokens.assign(&addresses, has_authority)?;
        let mut all = Vec::new();
        for (address, token) in addresses.into_iter().zip(tokens) {
            all.push(Replica::new(address, token, settings)?);
        }
        Ok(Self {
            all,
            in_use,
            current: 0.into(),
            timeout: settings.timeout,
            on_warning: settings.on_warning.clone(),
            restart_reported: Once::new(),
        })
    }

    /// For a call that goes on with others, who may have been left out of the recovery.
    pub fn report_restart(&self, replica: &Replica, why: &str) {
        let warning = format!("the replica at {} says that {why}", replica.address);
        self.restart_reported.call_once(|| (self.on_warning)(&warning));
    }

    pub fn with_witnesses(&self) -> &[Replica] {
        &self.all
    }

    pub fn in_use(&self) -> &[Replica] {
        &self.all[..self.in_use]
    }

    /// How long a call may take with all its retries.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }
}

/// Adds the endpoints that are not among `addresses` yet.
fn add_new(
    addresses: &mut Vec<Address>,
    endpoints: &[String],
    has_authority: bool,
) -> Result<(), Error> {
    for endpoint in endpoints {
        let address = Address::parse(endpoint, has_authority)?;
        if !addresses.contains(&address) {
            addresses.push(address);
        }
    }
    Ok(())
}
