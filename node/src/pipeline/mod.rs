pub mod driver;
pub mod intake;
pub mod telemetry;
pub mod writer;
