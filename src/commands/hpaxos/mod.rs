//! `hpaxos`.

mod check;
mod demo;
mod files;
mod party;
mod run;
mod verify;

use anyhow::Result;

use crate::context::Context;

#[derive(clap::Subcommand)]
pub enum Command {
    Check(check::Check),
    Run(run::Run),
    Consent(party::GiveConsent),
    Propose(party::Propose),
    Learn(party::Learn),
    Status(party::Status),
    Verify(verify::Verify),
    /// Run two organisations and four third parties on this machine, and decide a commit and an abort
    Demo,
}

impl Command {
    pub async fn run(self, cx: &Context) -> Result<()> {
        match self {
            Self::Check(command) => command.run(cx),
            Self::Run(command) => command.run().await,
            Self::Consent(command) => command.run(cx),
            Self::Propose(command) => command.run(cx).await,
            Self::Learn(command) => command.run(cx).await,
            Self::Status(command) => command.run(cx).await,
            Self::Verify(command) => command.run(cx),
            Self::Demo => demo::run(cx).await,
        }
    }
}
