//! What the three ports have in common: listening, limits on connections, and gRPC on a socket.

pub mod grpc;
pub mod listener;
pub mod socket;
pub mod tls;
