//! What lets a call in, whether it is gRPC or JSON.

use std::sync::{
    Arc, Weak,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use axum::http::{Extensions, HeaderMap};
use parking_lot::Mutex;
use suprabft_net::listener::Place;
use tokio::sync::Semaphore;
use tonic::Status;

use super::lineage::Lineage;
use crate::{
    fairness::Account,
    setup::guard::{Access, Guard, Token},
};

/// One connection, as its calls see it.
pub struct Caller {
    pub place: Weak<Place>,
    pub account: Arc<Account>,
    /// Those that it has used.
    pub tokens: Mutex<Vec<Token>>,
    /// For the calls that need no token.
    pub open_calls: Arc<Semaphore>,
    /// It has come to a loopback address, and the port has neither TLS nor tokens.
    pub is_open_loopback: bool,
    /// HTTP/1 has no pings, so a client that only listens sends nothing.
    pub only_listens: Arc<AtomicBool>,
}

impl Caller {
    fn was_let_in(&self, token: Option<Token>) {
        if let Some(place) = self.place.upgrade() {
            place.earned.store(true, Relaxed);
        }
        let mut used = self.tokens.lock();
        if let Some(token) = token
            && !used.contains(&token)
        {
            used.push(token);
        }
    }
}

pub struct Gate {
    pub guard: Arc<Guard>,
    pub lineage: Lineage,
}

impl Gate {
    /// Returns the token of a call that may come in, if it needs one.
    pub fn check(&self, headers: &HeaderMap) -> Result<Option<Token>, Status> {
        let token = self.guard.authorise(headers)?;
        self.lineage.check(headers)?;
        Ok(token)
    }

    /// Gives a call that has passed its [`Access`], and its connection's place.
    pub fn let_in(token: Option<Token>, extensions: &mut Extensions) {
        extensions.insert(token.map_or(Access::Full, |token| token.access));
        if let Some(caller) = extensions.get::<Arc<Caller>>().cloned() {
            caller.was_let_in(token);
            extensions.insert(caller.place.clone());
            extensions.insert(caller.account.clone());
        }
    }
}
