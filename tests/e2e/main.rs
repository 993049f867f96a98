//! End-to-end tests: the real binary, as real processes, on loopback.
//!
//! A test in which the engine has a part declares that with `#[apply(also_on_pactus)]`. One that is
//! long or needs another program declares that with `#[ignore]`, and `make test-all` runs it.

#[macro_use(apply)]
extern crate macro_rules_attribute;

/// Adds the test `NAME::on_pactus`, which is the same with that engine.
macro_rules! also_on_pactus {
    ($(#[$attribute:meta])* async fn $name:ident() $body:block) => {
        $(#[$attribute])*
        async fn $name() $body

        mod $name {
            #[test]
            #[ignore = "it repeats a test on the second engine"]
            fn on_pactus() {
                crate::support::PROTOCOL.set(suprabft_chain::Protocol::Pactus);
                super::$name();
            }
        }
    };
}

mod abci;
mod abuse;
mod answers;
mod application;
mod backup;
mod certificates;
mod client_port;
mod clocks;
mod cluster;
mod connections;
mod disk;
mod engines;
mod errors;
mod hostile_peer;
mod hpaxos;
mod interruptions;
mod isolation;
mod journal;
mod json;
mod left_out;
mod libraries;
mod links;
mod membership;
mod memory;
mod mistakes;
mod names;
mod operations;
mod pruning;
mod recovery;
mod release;
mod reload;
mod restore;
mod results;
mod runbooks;
mod shared_memory;
mod slow_links;
mod slowness;
mod snapshots;
mod stalled_disk;
mod start;
mod store;
mod stuck;
mod support;
mod tools;
mod window;
