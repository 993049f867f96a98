//! Processes that outlive the command that started them.

use std::{
    fs,
    io::Write,
    os::unix::{fs::OpenOptionsExt, process::CommandExt},
    path::Path,
    process::Command,
    str::FromStr,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};
use serde::Serialize;

/// Runs its arguments once it has read a line. So if we are killed before the pid file is written,
/// no process is left that nobody could find.
const GATE: &str = r#"read -r line && exec "$@" </dev/null"#;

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

/// How long a process has to stop before it is killed, and then to be gone.
const STOP_TIME: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// Fields of `/proc/PID/stat`, numbered as in its manual page.
#[derive(Clone, Copy)]
enum Stat {
    State = 3,
    UserTicks = 14,
    SystemTicks = 15,
    Threads = 20,
    StartTime = 22,
}

fn stat<T: FromStr>(pid: u32, field: Stat) -> Option<T> {
    let line = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    // The name may hold spaces. The state is the first field after it.
    let (_, after_name) = line.rsplit_once(") ")?;
    after_name.split(' ').nth(field as usize - Stat::State as usize)?.parse().ok()
}

/// The number after `label` in `/proc/PID/FILE`.
fn labelled_number(pid: u32, file: &str, label: &str) -> Option<f64> {
    let text = fs::read_to_string(format!("/proc/{pid}/{file}")).ok()?;
    let after_label = text.lines().find_map(|line| line.strip_prefix(label))?;
    after_label.split_whitespace().next()?.parse().ok()
}

impl Process {
    pub fn with_id(pid: u32) -> Option<Self> {
        Some(Self { pid, started: stat(pid, Stat::StartTime)? })
    }

    /// Starts `command` in a group of its own, appending to `log`, and notes it in `pid_file`.
    pub fn spawn(command: &Command, log: &Path, pid_file: &Path) -> Result<Self> {
        let output = fs::File::options().create(true).append(true).mode(0o600).open(log)?;
        let (gate, mut opener) = std::io::pipe()?;
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", GATE, "sh"]).arg(command.get_program()).args(command.get_args());
        shell.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        shell.stdin(gate).stdout(output.try_clone()?).stderr(output).process_group(0);
        let mut child = shell.spawn().context("cannot run /bin/sh")?;
        let process = Self::with_id(child.id()).context("local clusters need Linux's /proc")?;
        std::thread::spawn(move || child.wait());
        suprabft_files::replace(pid_file, &format!("{} {}\n", process.pid, process.started))?;
        writeln!(opener)?;
        Ok(process)
    }

    /// `None` if the process is gone.
    pub fn read(pid_file: &Path) -> Option<Self> {
        let text = fs::read_to_string(pid_file).ok()?;
        let (pid, started) = text.trim().split_once(' ')?;
        let process = Self { pid: pid.parse().ok()?, started: started.parse().ok()? };
        if process.state() == State::Stopped { None } else { Some(process) }
    }

    pub fn state(self) -> State {
        let threads = stat(self.pid, Stat::Threads).unwrap_or(0);
        let state = stat(self.pid, Stat::State);
        if Self::with_id(self.pid) != Some(self) {
            return State::Stopped;
        }
        match state {
            None => State::Stopped,
            // A zombie's files stay open until its last thread has ended.
            Some('Z' | 'X') if threads <= 1 => State::Stopped,
            Some('T' | 't') => State::Paused,
            Some(_) => State::Running,
        }
    }

    pub fn signal(self, signal: Signal) {
        if let Some(pid) = Pid::from_raw(self.pid as i32)
            && self.state() != State::Stopped
        {
            _ = kill_process(pid, signal);
        }
    }

    /// Returns whether the process got there within `limit`.
    pub fn reaches(self, state: State, limit: Duration) -> bool {
        let began = Instant::now();
        while self.state() != state && began.elapsed() < limit {
            std::thread::sleep(POLL_INTERVAL);
        }
        self.state() == state
    }

    pub fn usage(self) -> Option<Usage> {
        let user_ticks: f64 = stat(self.pid, Stat::UserTicks)?;
        let system_ticks: f64 = stat(self.pid, Stat::SystemTicks)?;
        let memory_mb = |label| Some(labelled_number(self.pid, "status", label)? * 1024.0 / 1e6);
        Some(Usage {
            cpu_seconds: (user_ticks + system_ticks)
                / rustix::param::clock_ticks_per_second() as f64,
            rss_mb: memory_mb("VmRSS:")?,
            peak_rss_mb: memory_mb("VmHWM:")?,
            written_mb: labelled_number(self.pid, "io", "write_bytes:").unwrap_or(0.0) / 1e6,
            open_files: fs::read_dir(format!("/proc/{}/fd", self.pid)).ok()?.count(),
        })
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub cpu_seconds: f64,
    pub rss_mb: f64,
    pub peak_rss_mb: f64,
    pub written_mb: f64,
    pub open_files: usize,
}

/// Asks them all to stop, and kills those that have not after a while.
pub fn stop_all(processes: &[Process]) {
    for signal in [Signal::TERM, Signal::CONT] {
        for process in processes {
            process.signal(signal);
        }
    }
    for process in processes {
        if !process.reaches(State::Stopped, STOP_TIME) {
            process.signal(Signal::KILL);
            process.reaches(State::Stopped, STOP_TIME);
        }
    }
}
