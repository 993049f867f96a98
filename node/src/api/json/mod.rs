//! JSON over HTTP. Each route calls the `Chain` service, and so shares its checks and limits.

mod blocks;
mod call;
mod changes;
mod events;
mod failure;
mod keys;
mod origin;
mod preconditions;
mod query;
mod replica;
mod routes;
mod store;
mod transactions;
mod unread;

pub use routes::routes;
