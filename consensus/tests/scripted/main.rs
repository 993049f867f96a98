//! Chosen messages in a chosen order, for cases that random runs seldom reach: to the engine alone,
//! to the supply alone, and to a replica that joins them.

mod engine;
mod replica;
mod supply;
mod validators;
