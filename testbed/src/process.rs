//! Processes that outlive the command that started them.

use std::{
    fs,
    os::unix::process::CommandExt,
    path::Path,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Running,
    Paused,
    Stopped,
}

/// An id alone could by now be some other program's, so it goes with the time of the start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process {
    pub pid: u32,
    started: u64,
}

/// Field `number` of `/proc/PID/stat`, counted as in its manual page.
fn stat(pid: u32, number: usize) -> Option<String> {
    let line = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    Some(line.rsplit_once(") ")?.1.split(' ').nth(number - 3)?.to_owned())
}

impl Process {
    pub fn with_id(pid: u32) -> Option<Self> {
        Some(Self { pid, started: stat(pid, 22)?.parse().ok()? })
    }

    /// Starts `command` in a group of its own, appending to `log`, and notes it in `pid_file`.
    pub fn spawn(command: &mut Command, log: &Path, pid_file: &Path) -> Result<Self> {
        let output = fs::File::options().create(true).append(true).open(log)?;
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output).process_group(0);
        let mut child =
            command.spawn().with_context(|| format!("cannot run {:?}", command.get_program()))?;
        let process = Self::with_id(child.id()).context("local clusters need Linux's /proc")?;
        std::thread::spawn(move || child.wait());
        suprabft_files::replace(pid_file, &format!("{} {}\n", process.pid, process.started))?;
        Ok(process)
    }

    /// `None` if the process is gone.
    pub fn read(pid_file: &Path) -> Option<Self> {
        let text = fs::read_to_string(pid_file).ok()?;
        let (pid, started) = text.trim().split_once(' ')?;
        let process = Self { pid: pid.parse().ok()?, started: started.parse().ok()? };
        Some(process).filter(|process| process.state() != State::Stopped)
    }

    pub fn state(self) -> State {
        let threads = stat(self.pid, 20);
        match stat(self.pid, 3).filter(|_| Self::with_id(self.pid) == Some(self)).as_deref() {
            None => State::Stopped,
            // Its files stay open until its last thread has ended.
            Some("Z" | "X") if threads.as_ref().is_none_or(|n| n == "1" || n == "0") => {
                State::Stopped
            }
            Some("T" | "t") => State::Paused,
            Some(_) => State::Running,
        }
    }

    pub fn signal(self, signal: Signal) {
        if let Some(pid) = Pid::from_raw(self.pid as i32).filter(|_| self.state() != State::Stopped)
        {
            _ = kill_process(pid, signal);
        }
    }

    /// Returns whether the process got there within `limit`.
    pub fn reaches(self, state: State, limit: Duration) -> bool {
        let began = Instant::now();
        while self.state() != state && began.elapsed() < limit {
            std::thread::sleep(Duration::from_millis(2));
        }
        self.state() == state
    }

    pub fn usage(self) -> Option<Usage> {
        let field = |file: &str, name: &str| -> Option<u64> {
            let text = fs::read_to_string(format!("/proc/{}/{file}", self.pid)).ok()?;
            text.lines()
                .find_map(|line| line.strip_prefix(name))?
                .split_whitespace()
                .next()?
                .parse()
                .ok()
        };
        let ticks = |number| stat(self.pid, number)?.parse::<u64>().ok();
        Some(Usage {
            cpu_seconds: (ticks(14)? + ticks(15)?) as f64
                / rustix::param::clock_ticks_per_second() as f64,
            rss_mb: field("status", "VmRSS:")? as f64 * 1024.0 / 1e6,
            peak_rss_mb: field("status", "VmHWM:")? as f64 * 1024.0 / 1e6,
            written_mb: field("io", "write_bytes:").unwrap_or(0) as f64 / 1e6,
        })
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub cpu_seconds: f64,
    pub rss_mb: f64,
    pub peak_rss_mb: f64,
    pub written_mb: f64,
}

/// Asks them all to stop, and kills those that have not after a while.
pub fn stop_all(processes: &[Process]) {
    for signal in [Signal::TERM, Signal::CONT] {
        processes.iter().for_each(|process| process.signal(signal));
    }
    for process in processes {
        if !process.reaches(State::Stopped, Duration::from_secs(5)) {
            process.signal(Signal::KILL);
            process.reaches(State::Stopped, Duration::from_secs(5));
        }
    }
}
