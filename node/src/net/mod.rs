pub mod grpc;
pub mod listener;
pub mod socket;
