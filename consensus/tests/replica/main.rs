//! One replica, fed chosen messages in a chosen order, for cases that random runs seldom reach.

mod fetching;
mod harness;
mod leading;
mod preparing;
mod restarting;
mod skipping;
