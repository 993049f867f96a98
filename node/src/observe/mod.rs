pub mod diagnosis;
pub mod explorer;
pub mod metrics;
pub mod monitor;
pub mod port;
