//! The figures of one run.

use serde::Serialize;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Measurement {
    pub rate: u64,
    pub sustained: bool,
    pub committed: u64,
    pub tps: f64,
    pub p50_ms: f64,
    pub p90_ms: f64,
    pub p99_ms: f64,
    pub max_ms: f64,
    /// The median in the first twelfth of the run, and in the last. `None` if nothing that was due
    /// then has committed.
    pub first_p50_ms: Option<f64>,
    pub last_p50_ms: Option<f64>,
    pub block_period_ms: f64,
    /// These need the processes, and so are `None` for an existing cluster.
    pub commit_p50_ms: Option<f64>,
    pub max_rss_mb: Option<f64>,
    /// Over all replicas.
    pub cpu_cores: Option<f64>,
    pub written_mb: Option<f64>,
    /// What one replica wrote for each byte of the transactions.
    pub written_per_byte: Option<f64>,
    /// From SIGKILL of one replica after the load until it answers again.
    pub restart_ms: Option<f64>,
    /// How fast a replica that was down fetched the whole run.
    pub catch_up_tps: Option<f64>,
    /// From the start of a new replica until it is ready, and what the others did meanwhile.
    pub join_ms: Option<f64>,
    pub tps_during_join: Option<f64>,
    pub tps_by_second: Vec<u64>,
    /// These three are of whichever replica has most.
    pub rss_mb_by_second: Vec<u64>,
    pub disk_mb_by_second: Vec<u64>,
    pub open_files_by_second: Vec<u64>,
    /// The median in each of 120 equal parts of the run.
    pub p50_ms_by_part: Vec<Option<f64>>,
}

pub(super) fn tenths(value: f64) -> f64 {
    (value * 10.0).round() / 10.0
}

pub(super) fn hundredths(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}
