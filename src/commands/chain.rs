//! Commands that read: `tx`, `block`, `watch`, `status` and `evidence`.

use std::{
    ffi::OsString,
    os::unix::ffi::OsStringExt,
    time::{Duration, SystemTime},
};

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt};
use serde_json::json;
use suprabft_client::{BlockRef, Filter, PendingChange, TransactionStatus, TxId};
use suprabft_files::printable;

use crate::{
    context::Context,
    failure::Kind,
    output::{note, table},
    target::Target,
};

const SHOWN_BYTES: usize = 64;
/// The format of times ends with the year 9999.
const LATEST_MICROS: u64 = 253_402_300_799_000_000;

/// Say whether a transaction is committed, pending, expired or unknown
#[derive(clap::Args)]
pub struct Tx {
    /// The SHA-256 of the transaction
    id: TxId,
    #[command(flatten)]
    target: Target,
}

impl Tx {
    pub async fn run(self, cx: &Context) -> Result<()> {
        let id = self.id;
        let client = self.target.client(cx).await?;
        let status = match client.transaction(id).await? {
            TransactionStatus::Committed(receipt) => return super::submit::committed(cx, receipt),
            TransactionStatus::Pending => "pending",
            TransactionStatus::Expired => "expired",
            _ => "unknown",
        };
        if status == "unknown"
            && let Some(ms) = client.status().await.ok().and_then(|status| status.replay_window_ms)
        {
            let window = humantime::format_duration(Duration::from_millis(ms));
            note(format!(
                "Ids are pruned after the replay window of {window}, so it may be older."
            ));
        }
        cx.out.answer(&json!({ "status": status, "id": id }), false, || format!("{status} {id}"))
    }
}

/// Show a committed block and what it delivered
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  suprabft block latest\n  suprabft block 1 --json")]
pub struct Block {
    /// A height, a digest, or `latest`
    block: BlockRef,
    #[command(flatten)]
    target: Target,
}

impl Block {
    pub async fn run(self, cx: &Context) -> Result<()> {
        show(cx, &self.target.client(cx).await?.block(self.block).await?)
    }
}

fn show(cx: &Context, block: &suprabft_client::Block) -> Result<()> {
    cx.out.verifiable(block, block.verified, || describe_block(block))
}

fn describe_block(block: &suprabft_client::Block) -> String {
    let suprabft_client::Block { height, epoch, round, digest, parent, .. } = block;
    let time = SystemTime::UNIX_EPOCH + Duration::from_micros(block.time.min(LATEST_MICROS));
    let time = humantime::format_rfc3339_millis(time);
    let mut text = format!(
        "block {height}, epoch {epoch}, round {round}, {time}\n  digest {digest}\n  parent {parent}"
    );
    for (index, transaction) in block.transactions.iter().enumerate() {
        let length = transaction.data.len();
        let beginning = printable(&transaction.data[..length.min(SHOWN_BYTES)]);
        text += &format!("\n  {index:>6} {} {beginning}", transaction.id);
        if length > SHOWN_BYTES {
            text += &format!("... ({length} bytes)");
        }
    }
    text
}

/// Print every block in order, and then each new one
#[derive(clap::Args)]
#[command(after_help = "Example:\n  suprabft watch --from 100 --json")]
pub struct Watch {
    /// The first height
    #[arg(long, value_name = "H", default_value_t = 1)]
    from: u64,
    /// Stop after this height
    #[arg(long, value_name = "H")]
    to: Option<u64>,
    /// Show of each block only the transactions that begin so
    #[arg(long, value_name = "TEXT")]
    prefix: Option<OsString>,
    /// Or only the requests to the key-value store that name a key which begins so
    #[arg(long, value_name = "TEXT", conflicts_with = "prefix")]
    key_prefix: Option<OsString>,
    #[command(flatten)]
    target: Target,
}

impl Watch {
    pub async fn run(self, cx: &Context) -> Result<()> {
        ensure!(
            self.to.is_none_or(|to| to >= self.from),
            Kind::Usage.because("--to is below --from; there is nothing to show")
        );
        let client = self.target.client(cx).await?;
        let bytes = |text: OsString| text.into_vec().into();
        let of_keys = self.key_prefix.map(bytes).map(Filter::KeyPrefix);
        let mut blocks = match self.prefix.map(bytes).map(Filter::Prefix).or(of_keys) {
            Some(filter) => client.subscribe_to(self.from, filter).boxed(),
            None => client.subscribe(self.from).boxed(),
        };
        while let Some(block) = blocks.try_next().await? {
            show(cx, &block)?;
            if Some(block.height) == self.to {
                break;
            }
        }
        Ok(())
    }
}

/// Show where a replica stands, and what is wrong if anything is
#[derive(clap::Args)]
pub struct Status {
    #[command(flatten)]
    target: Target,
}

impl Status {
    pub async fn run(self, cx: &Context) -> Result<()> {
        let status = self.target.client(cx).await?.status().await?;
        cx.out.answer(&status, false, || describe_status(&status))
    }
}

fn describe_status(status: &suprabft_client::Status) -> String {
    let suprabft_client::Status { height, executed_height, epoch, round, pending, .. } = status;
    let name = match status.committee.iter().find(|validator| validator.key == status.key) {
        Some(validator) => validator.name.clone(),
        None => format!("{:.8}", status.key),
    };
    let rows = status.peers.iter().map(|peer| {
        [
            peer.name.clone(),
            peer.weight.to_string(),
            if peer.connected { "up".into() } else { "down".into() },
            peer.height.to_string(),
            peer.earliest_height.to_string(),
            format!("{:+} ms", peer.clock_offset_ms),
        ]
    });
    let mut lines = vec![
        format!(
            "{name}, {} of chain {}, which runs {}",
            status.role, status.chain_id, status.protocol
        ),
        format!(
            "height {height}, executed {executed_height}, epoch {epoch}, round {round}, \
             pending {pending}"
        ),
        table(["peer", "weight", "link", "height", "earliest", "clock"], rows),
    ];
    if status.earliest_height > 0 {
        lines.insert(2, format!("pruned below height {}", status.earliest_height));
    }
    if let Some(PendingChange { epoch, digest, .. }) = &status.pending_change {
        lines.push(format!("pending change {digest}, to epoch {epoch}"));
    }
    for slow in &status.slow {
        lines.push(format!("slow: {}: {}", slow.name, slow.detail));
    }
    for warning in &status.warnings {
        lines.push(format!("warning: {warning}"));
    }
    match &status.problem {
        Some(problem) => lines.push(format!("not ready: {problem}")),
        None => lines.push("ready".into()),
    }
    lines.join("\n")
}

/// Show the evidence that a replica holds of validators signing twice
#[derive(clap::Args)]
pub struct Evidence {
    #[command(flatten)]
    target: Target,
}

impl Evidence {
    pub async fn run(self, cx: &Context) -> Result<()> {
        let client = self.target.client(cx).await?;
        let all = client.evidence().await?;
        let rows = all.iter().map(|e| {
            [e.offender.to_string(), e.act.clone(), e.epoch.to_string(), e.round.to_string()]
        });
        let text = || {
            if all.is_empty() {
                "no evidence".into()
            } else {
                table(["offender", "double", "epoch", "round"], rows)
            }
        };
        cx.out.answer(&json!({ "evidence": all }), client.verifies(), text)
    }
}
