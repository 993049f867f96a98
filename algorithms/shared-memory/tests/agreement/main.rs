//! Agreement among threads: explored, run and solved.

mod model;
mod runs;
mod solver;
