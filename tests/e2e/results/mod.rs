//! Certified results: what one replica proves, and what happens when applications disagree.

mod divergence;
mod proofs;
