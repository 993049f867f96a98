//! Chosen messages in a chosen order, for cases that random runs seldom reach: to one part of the
//! engine, to the engine alone, to the mempool alone, and to a replica that joins them.

mod engine;
mod mempool;
mod pacemaker;
mod replica;
mod results;
mod rules;
mod tally;
mod validators;
mod verifying;
