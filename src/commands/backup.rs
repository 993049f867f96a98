//! `backup` and `restore`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use indicatif::ProgressBar;
use serde_json::json;
use suprabft_chain::Height;
use suprabft_files::read_genesis;
use suprabft_node::internal::{Home, Restored, Verified, back_up, restore, verify_backup};

use crate::{
    args::HomeArg,
    commands::recover::describe_given_up,
    context::Context,
    failure::Kind,
    output::{progress, warn},
};

const EXAMPLES: &str = "\
Examples:
  suprabft backup --home alice --out /backups/monday
  suprabft backup --verify /backups/monday";

/// Copy a replica's data, while it runs or not; or check such a copy
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Backup {
    /// The replica's folder
    #[arg(long, env = "SUPRABFT_HOME", value_name = "DIR", required_unless_present = "verify")]
    home: Option<PathBuf>,
    /// A new folder
    #[arg(long, value_name = "DIR", required_unless_present = "verify")]
    out: Option<PathBuf>,
    /// Check every block and proof of this backup instead, offline and without changing it
    #[arg(long, value_name = "DIR", conflicts_with = "out")]
    verify: Option<PathBuf>,
    /// The chain that it must be of [default: the home's, or else the backup's own]
    #[arg(long, value_name = "FILE", conflicts_with = "out")]
    genesis: Option<PathBuf>,
}

impl Backup {
    pub fn run(self, cx: &Context) -> Result<()> {
        let home = self.home.map(Home);
        match (self.verify, home, self.out) {
            (Some(backup), home, _) => {
                verify(cx, &backup, self.genesis.or(home.map(|home| home.genesis())))
            }
            (None, Some(home), Some(out)) => {
                let height = back_up(&home, &out)?;
                let path = out.to_string_lossy();
                let value = json!({ "backup": path, "height": height });
                cx.out.result(&value, || format!("backed up to {path}, at height {height}"))
            }
            _ => Err(Kind::Usage.because("give --home and --out, or --verify").into()),
        }
    }
}

fn verify(cx: &Context, backup: &Path, genesis: Option<PathBuf>) -> Result<()> {
    let genesis = genesis.map(|path| read_genesis(&path)).transpose()?;
    let verified = verify_backup(backup, genesis.as_ref(), show_on(progress(0, "blocks")))?;
    let Verified { genesis, height, epoch, earliest_height, .. } = verified;
    let blocks = height.minus(earliest_height.minus(1).0);
    let mut value = json!(verified);
    value["ok"] = true.into();
    cx.out.result(&value, || {
        format!("sound: {blocks} blocks, up to height {height} and epoch {epoch}, of the genesis {genesis}")
    })
}

fn show_on(bar: ProgressBar) -> impl Fn(Height, Height) {
    move |height, last| {
        bar.set_length(last.0);
        bar.set_position(height.0);
    }
}

/// Check a backup, and put a copy in the place of a stopped replica's data, which is set aside
#[derive(clap::Args)]
#[command(after_help = "Example:\n  suprabft restore --home alice --from /backups/monday")]
pub struct Restore {
    #[command(flatten)]
    home: HomeArg,
    /// From `suprabft backup`, on this replica or any other of the chain
    #[arg(long, value_name = "DIR")]
    from: PathBuf,
}

impl Restore {
    pub fn run(self, cx: &Context) -> Result<()> {
        let home = Home(self.home.home);
        let Restored { backup, set_aside, replaced_height, given_up } =
            restore(&home, &self.from, show_on(progress(0, "blocks")))?;
        if !given_up.is_empty() {
            warn(format!("a recovery since the backup gave up {}", describe_given_up(&given_up)));
        }
        let set_aside = set_aside.map(|path| path.display().to_string());
        if let (Some(path), Some(height)) = (&set_aside, replaced_height)
            && height > backup.height
        {
            warn(format!(
                "the data that was there went further than the backup, to height {height}. Unless \
                 another replica has those blocks, put it back with `suprabft restore --from {path}`"
            ));
        }
        let value = json!({
            "height": backup.height,
            "block": backup.block,
            "set_aside": set_aside,
            "given_up": given_up,
        });
        cx.out.result(&value, || {
            let mut lines = vec![format!("restored a backup of height {}", backup.height)];
            if let Some(path) = &set_aside {
                lines.push(format!("the data that was there is now in {path}"));
            }
            lines.push(
                "once started, the replica votes when a quorum of the others has committed; if they \
                 cannot, see `suprabft recover --help`"
                    .into(),
            );
            lines.join("\n")
        })
    }
}
