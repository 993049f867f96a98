//! The `suprabft` command: arguments in, text or JSON out. The work is done by the other crates.

mod args;
mod commands;
mod context;
mod failure;
mod output;
mod signals;
mod target;

use std::{
    path::PathBuf,
    process::ExitCode,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use commands::{
    backup, bench, chain, chaos, cluster, committee, hpaxos, kv, outcome, proof, query, recover,
    replica, shared_memory, sim, submit,
};
use context::{Context, DEFAULT_DIR};
use failure::Kind;
use output::Output;

/// How long a daemon that has failed waits for its last words to be written.
const LAST_WORDS_TIME: Duration = Duration::from_secs(2);

const EXAMPLES: &str = "\
Examples:
  suprabft cluster up --detach    start four replicas on this machine
  suprabft submit hello           commit a transaction
  suprabft cluster kill 3         see that the chain goes on without one
  suprabft block latest
  suprabft cluster down";

/// A Byzantine-fault-tolerant replica daemon, with its client and test tools.
#[derive(Parser)]
#[command(version, after_help = EXAMPLES)]
struct Cli {
    /// Print one JSON object, or one a line for a stream
    #[arg(long, global = true)]
    json: bool,
    /// The local cluster's folder
    #[arg(long, global = true, default_value = DEFAULT_DIR)]
    dir: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run, break and repair a cluster on this machine
    #[command(subcommand)]
    Cluster(cluster::Command),
    Submit(submit::Submit),
    Tx(chain::Tx),
    Block(chain::Block),
    Watch(chain::Watch),
    Outcome(outcome::ShowOutcome),
    Query(query::Query),
    Status(chain::Status),
    Evidence(chain::Evidence),
    Proof(proof::Prove),
    Verify(proof::Verify),
    Kv(kv::Kv),
    Keygen(replica::Keygen),
    Genesis(replica::Genesis),
    Init(replica::Init),
    Run(replica::Run),
    Check(replica::Check),
    Backup(backup::Backup),
    Restore(backup::Restore),
    Recover(recover::Recover),
    Ready(replica::Ready),
    Committee(committee::Committee),
    Chaos(chaos::Chaos),
    Sim(sim::Sim),
    Bench(bench::Bench),
    /// Heterogeneous Paxos: decide one value among parties that trust different acceptors
    #[command(subcommand)]
    Hpaxos(hpaxos::Command),
    /// Aspnes–Herlihy: wait-free agreement on a bit among threads
    #[command(subcommand)]
    SharedMemory(shared_memory::Command),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(suprabft completions bash)")]
    Completions {
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    let Cli { json, dir, command } = Cli::try_parse().unwrap_or_else(|error| exit_unparsed(&error));
    let cx = Context { dir, out: Output { json } };
    let is_daemon = matches!(command, Command::Run(_) | Command::Hpaxos(hpaxos::Command::Run(_)));
    let error = match dispatch(command, &cx) {
        Err(error) if !error.is::<output::Closed>() => error,
        _ => return ExitCode::SUCCESS,
    };
    let status = failure::exit_status(&error);
    if is_daemon {
        report_or_give_up(error, cx.out);
    } else {
        failure::report(&error, &cx.out);
    }
    status
}

/// Help, the version, or bad usage.
fn exit_unparsed(error: &clap::Error) -> ! {
    let mut flags = std::env::args_os().take_while(|argument| argument != "--");
    if error.use_stderr() && flags.any(|flag| flag == "--json") {
        let text = error.to_string();
        let first_paragraph = text.split("\n\n").next().unwrap_or_default();
        let words: Vec<_> =
            first_paragraph.trim_start_matches("error:").split_whitespace().collect();
        let message = words.join(" ");
        failure::print_object(&Kind::Usage.because(&message).into(), &message);
    }
    error.exit()
}

/// A replica or an acceptor must exit, and be restarted, even if whatever reads its log is stuck.
fn report_or_give_up(error: anyhow::Error, out: Output) {
    let (written, done) = mpsc::channel();
    let error = Arc::new(error);
    let copy = error.clone();
    let writer = thread::Builder::new().spawn(move || {
        failure::report(&copy, &out);
        _ = written.send(());
    });
    match writer {
        Ok(_) => _ = done.recv_timeout(LAST_WORDS_TIME),
        Err(_) => failure::report(&error, &out),
    }
}

fn dispatch(command: Command, cx: &Context) -> Result<()> {
    match command {
        Command::Cluster(command) => block_on(command.run(cx)),
        Command::Submit(command) => block_on(command.run(cx)),
        Command::Tx(command) => block_on(command.run(cx)),
        Command::Block(command) => block_on(command.run(cx)),
        Command::Watch(command) => block_on(command.run(cx)),
        Command::Outcome(command) => block_on(command.run(cx)),
        Command::Query(command) => block_on(command.run(cx)),
        Command::Status(command) => block_on(command.run(cx)),
        Command::Evidence(command) => block_on(command.run(cx)),
        Command::Proof(command) => block_on(command.run(cx)),
        Command::Verify(command) => command.run(cx),
        Command::Kv(command) => block_on(command.run(cx)),
        Command::Keygen(command) => command.run(cx),
        Command::Genesis(command) => command.run(cx),
        Command::Init(command) => command.run(cx),
        Command::Run(command) => command.run(),
        Command::Check(command) => command.run(cx),
        Command::Backup(command) => command.run(cx),
        Command::Restore(command) => command.run(cx),
        Command::Recover(command) => command.run(cx),
        Command::Ready(command) => block_on(command.run(cx)),
        Command::Committee(command) => block_on(command.run(cx)),
        Command::Chaos(command) => block_on(command.run(cx)),
        Command::Sim(command) => command.run(cx),
        Command::Bench(command) => block_on(command.run(cx)),
        Command::Hpaxos(command) => block_on(command.run(cx)),
        Command::SharedMemory(command) => command.run(cx),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "suprabft", &mut script);
            output::print(String::from_utf8_lossy(&script).trim_end())
        }
    }
}

fn block_on(command: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(command);
    // A thread may still be waiting for stdin.
    runtime.shutdown_background();
    result
}
