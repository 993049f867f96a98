//! `hpaxos run`.

use std::{net::SocketAddr, path::PathBuf};

use anyhow::Result;
use suprabft_hpaxos::Server;
use suprabft_node::internal::{LogFormat, flush_log, start_log};
use tokio::io::{copy, sink, stdin};

use super::files::Credentials;
use crate::signals::interruption;

/// Run an acceptor
#[derive(clap::Args)]
#[command(after_help = "Example:\n  suprabft hpaxos run --key blue1.key --data blue1 --new")]
pub struct Run {
    #[command(flatten)]
    credentials: Credentials,
    /// The folder of its database
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// Create the database. Give this on the very first start, and never again
    #[arg(long)]
    new: bool,
    /// Listen here [default: its address in the trust file]
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// What to log
    #[arg(long, value_name = "FILTER", default_value = "info")]
    log: String,
    #[arg(long, hide = true)]
    until_stdin_closes: bool,
}

impl Run {
    pub async fn run(self) -> Result<()> {
        let signal = interruption()?;
        let (trust, key) = self.credentials.read()?;
        start_log(&self.log, LogFormat::Text)?;
        let mut server = Server::new(trust, key, self.data);
        if let Some(address) = self.listen {
            server = server.listen(address);
        }
        if self.new {
            server = server.first_start();
        }
        let stop = async {
            let end_of_stdin = async { copy(&mut stdin(), &mut sink()).await };
            tokio::select! {
                _ = signal => {}
                _ = end_of_stdin, if self.until_stdin_closes => {}
            }
        };
        let ended = server.run(stop).await;
        flush_log();
        Ok(ended?)
    }
}
