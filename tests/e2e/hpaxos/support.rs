//! Acceptors, and the commands that are run in their folder.

use std::{fs, path::PathBuf, process};

use suprabft_hpaxos::{Client, Proposal};
use suprabft_testbed::{AcceptorPlan, LocalAcceptors};

use crate::support::{BINARY, LIMIT, Ran, command, example, run};

/// None is started yet.
pub fn planned(plan: AcceptorPlan) -> LocalAcceptors {
    LocalAcceptors::new(BINARY.as_ref(), plan).unwrap()
}

pub async fn four() -> LocalAcceptors {
    let mut acceptors = planned(AcceptorPlan::FOUR);
    acceptors.up().await.unwrap();
    acceptors
}

pub fn party(acceptors: &LocalAcceptors, name: &str) -> Client {
    acceptors.client(name, LIMIT).unwrap()
}

pub fn data(text: &str) -> Proposal {
    Proposal::Data(text.into())
}

/// `line` is split at spaces, and gets `--json`.
pub async fn cli(acceptors: &LocalAcceptors, line: &str) -> Ran {
    run(command(["hpaxos", "--json"]).args(line.split(' ')).current_dir(acceptors.dir())).await
}

/// The folder that steers the clock and disk of one acceptor.
pub fn faults_of(acceptors: &LocalAcceptors, name: &str) -> PathBuf {
    let folder = acceptors.dir().join(format!("{name}-faults"));
    fs::create_dir_all(&folder).unwrap();
    folder
}

/// Starts it with the clock and disk of `tests/programs/faulty_system.rs`.
pub fn spawn_on_faulty_system(acceptors: &mut LocalAcceptors, name: &str, more: &[(&str, &str)]) {
    let faults = faults_of(acceptors, name);
    let adjust = |command: &mut process::Command| {
        command.env("LD_PRELOAD", example("libfaulty_system.so")).env("FAULTS", faults);
        command.envs(more.iter().copied());
    };
    acceptors.spawn(name, adjust).unwrap();
}
