//! The limits on the connections and streams of clients.

mod crowds;
mod strangers;
