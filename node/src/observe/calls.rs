//! The metrics of clients' calls.

use std::time::Duration;

use prometheus_client::{
    encoding::EncodeLabelSet,
    metrics::{
        counter::Counter,
        family::Family,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

/// Neither label may be a client's own text, since each value is kept for good.
#[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
pub struct Method {
    pub protocol: &'static str,
    pub method: String,
}

#[derive(Clone, Debug, Hash, PartialEq, Eq, EncodeLabelSet)]
struct Ending {
    result: String,
    #[prometheus(flatten)]
    method: Method,
}

#[derive(Clone)]
pub struct CallMetrics {
    counts: Family<Ending, Counter>,
    seconds: Family<Method, Histogram>,
}

impl Default for CallMetrics {
    fn default() -> Self {
        let half_a_millisecond_to_33_seconds =
            || Histogram::new(exponential_buckets(0.0005, 2.0, 17));
        Self {
            counts: Family::default(),
            seconds: Family::new_with_constructor(half_a_millisecond_to_33_seconds),
        }
    }
}

impl CallMetrics {
    pub fn count(&self, method: Method, result: String) {
        self.counts.get_or_create(&Ending { result, method }).inc();
    }

    pub fn observe(&self, method: &Method, latency: Duration) {
        self.seconds.get_or_create(method).observe(latency.as_secs_f64());
    }

    pub(super) fn register(&self, registry: &mut Registry) {
        registry.register(
            "client_calls",
            "Client calls, by method and result",
            self.counts.clone(),
        );
        registry.register(
            "client_call_seconds",
            "From the start of a client's call to the start of its answer",
            self.seconds.clone(),
        );
    }
}
