//! Counts of clients' calls, and of what a replica refuses or gives up rather than wait or grow
//! without a bound. Each part is handed those that it raises.

use prometheus_client::metrics::counter::Counter;

use super::calls::CallMetrics;

#[derive(Clone, Default)]
pub struct Counters {
    /// Messages of peers that failed a check.
    pub refused_messages: Counter,
    /// Not sent, since the peer's link was down or its queue full.
    pub dropped_messages: Counter,
    /// Peers' batches that came with votes, and were not taken, since too many were waiting.
    pub dropped_batches: Counter,
    /// Peers' requests that were not answered, since too many were waiting.
    pub dropped_requests: Counter,
    /// Refused or evicted at a port's limit.
    pub dropped_connections: Counter,
    /// Clients' calls that met a limit, or an application that did not answer.
    pub dropped_calls: Counter,
    /// Clients' calls without a valid token.
    pub failed_authentications: Counter,
    /// Blocks that were executed before they committed.
    pub speculated_blocks: Counter,
    pub client_calls: CallMetrics,
}
