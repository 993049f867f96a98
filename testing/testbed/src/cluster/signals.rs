//! Stopping, killing and pausing replicas.

use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::process::Signal;

use super::handle::Cluster;
use crate::process::{State, stop_all};

const SIGNAL_TIME: Duration = Duration::from_secs(30);

impl Cluster {
    pub fn down(&self) {
        stop_all(&self.processes());
        stop_all(self.relay().as_slice());
    }

    fn signal(&self, index: usize, signal: Signal, state: State) -> Result<()> {
        self.member(index)?;
        let Some(process) = self.process(index) else {
            ensure!(
                state == State::Stopped,
                "node {index} is stopped; use `suprabft cluster start {index}`"
            );
            return Ok(());
        };
        process.signal(signal);
        ensure!(
            process.reaches(state, SIGNAL_TIME),
            "node {index} ignores the signal; see its log"
        );
        Ok(())
    }

    pub fn kill(&self, index: usize) -> Result<()> {
        self.signal(index, Signal::KILL, State::Stopped)
    }

    /// All at the same moment, as nearly as signals allow.
    pub fn kill_all(&self, nodes: &[usize]) -> Result<()> {
        for process in nodes.iter().filter_map(|index| self.process(*index)) {
            process.signal(Signal::KILL);
        }
        for index in nodes {
            self.kill(*index)?;
        }
        Ok(())
    }

    pub fn stop(&self, index: usize) {
        stop_all(self.process(index).as_slice());
    }

    pub fn pause(&self, index: usize) -> Result<()> {
        self.signal(index, Signal::STOP, State::Paused)
    }

    pub fn resume(&self, index: usize) -> Result<()> {
        self.signal(index, Signal::CONT, State::Running)
    }
}
