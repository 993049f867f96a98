//! What lets a call in, whether it is gRPC or JSON.

use std::sync::Arc;

use axum::{
    Extension,
    body::Body,
    extract::{Request, State},
    middleware::Next,
    response::Response,
};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use suprabft_net::{connections::Connection, listener::Busy};
use tokio::sync::Semaphore;
use tonic::Status;

use super::lineage::Lineage;
use crate::{
    fairness::{Account, Allowance, Budget},
    setup::guard::{Access, Guard, Token},
};

/// Health and reflection need no token, so each connection gets few such calls.
const OPEN_CALLS: usize = 16;

/// One connection, as its calls see it.
pub struct Caller {
    pub connection: Connection,
    pub account: Arc<Account>,
    /// Those that it has used.
    pub tokens: Mutex<Vec<Token>>,
    /// For the calls that need no token.
    pub open_calls: Arc<Semaphore>,
}

impl Caller {
    pub fn new(connection: Connection, budget: Arc<Budget>) -> Self {
        let account = Arc::new(Account::new(Allowance::new(budget, connection.slot())));
        let open_calls = Arc::new(Semaphore::new(OPEN_CALLS));
        Self { connection, account, tokens: Mutex::default(), open_calls }
    }

    fn note_use_of(&self, token: Token) {
        let mut used = self.tokens.lock();
        if !used.contains(&token) {
            used.push(token);
        }
    }
}

pub struct Gate {
    pub guard: Arc<Guard>,
    pub lineage: Lineage,
    /// Calls without a valid token.
    pub failures: Counter,
}

impl Gate {
    /// Gives a call that may come in its [`Access`], and its connection's slot.
    fn check(&self, caller: &Caller, request: &mut Request) -> Result<Busy, Status> {
        let headers = request.headers();
        let token = self.guard.authorise(headers).inspect_err(|_| _ = self.failures.inc())?;
        self.lineage.check(headers)?;
        let busy = caller.connection.begin_call().map_err(Status::unavailable)?;
        if let Some(token) = token {
            caller.note_use_of(token);
        }
        request.extensions_mut().insert(token.map_or(Access::Full, |token| token.access));
        request.extensions_mut().insert(caller.connection.slot());
        Ok(busy)
    }
}

pub async fn admit(
    State(gate): State<Arc<Gate>>,
    Extension(caller): Extension<Arc<Caller>>,
    mut request: Request,
    next: Next,
) -> Response {
    match gate.check(&caller, &mut request) {
        Ok(busy) => hold_until_sent(next.run(request).await, busy),
        Err(refusal) => refusal.into_http(),
    }
}

/// Keeps `held` for as long as the body of `response` lasts.
pub fn hold_until_sent(response: Response, held: impl Send + 'static) -> Response {
    let hold = move |error| {
        _ = &held;
        error
    };
    // Unlike `map_frame`, this passes on the length of the body.
    response.map(|body| Body::new(body.map_err(hold)))
}
