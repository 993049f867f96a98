//! Applications in other processes, over ABCI.

mod adapter;
mod counter;
mod kvstore;
mod snapshots;
mod wire;
