//! Commands that read: `tx`, `block`, `watch`, `status` and `evidence`.

use std::{
    pin::pin,
    time::{Duration, SystemTime},
};

use anyhow::{Result, ensure};
use futures::TryStreamExt;
use serde_json::json;
use suprabft_client::{BlockRef, PendingChange, TransactionStatus, TxId};
use suprabft_files::printable;

use crate::{context::Context, failure::Kind, output::table, target::Target};

const SHOWN_BYTES: usize = 64;

/// Say whether a transaction is committed, pending or unknown
#[derive(clap::Args)]
pub struct Tx {
    /// The SHA-256 of the transaction
    id: TxId,
    #[command(flatten)]
    target: Target,
}

impl Tx {
    pub async fn run(self, cx: &Context) -> Result<()> {
        let (id, client) = (self.id, self.target.client(cx)?);
        let status = match client.transaction(id).await? {
            TransactionStatus::Committed(receipt) => return super::submit::committed(cx, receipt),
            TransactionStatus::Pending => "pending",
            _ => "unknown",
        };
        cx.out.result(&json!({ "status": status, "id": id }), || format!("{status} {id}"))
    }
}

/// Show a committed block and what it delivered
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  suprabft block latest\n  suprabft block 1 --json")]
pub struct Block {
    /// A height, a digest, or `latest`
    #[arg(value_parser = block_ref)]
    block: BlockRef,
    #[command(flatten)]
    target: Target,
}

fn block_ref(text: &str) -> Result<BlockRef, &'static str> {
    let latest = text.trim().eq_ignore_ascii_case("latest").then_some(BlockRef::Latest);
    let named =
        || text.parse().map(BlockRef::Digest).or(text.trim().parse().map(BlockRef::Height)).ok();
    latest.or_else(named).ok_or("expected a height, a digest of 64 hex digits, or `latest`")
}

impl Block {
    pub async fn run(self, cx: &Context) -> Result<()> {
        show(cx, &self.target.client(cx)?.block(self.block).await?)
    }
}

fn show(cx: &Context, block: &suprabft_client::Block) -> Result<()> {
    cx.out.result(block, || {
        let suprabft_client::Block {
            height, epoch, round, digest, parent, time, transactions, ..
        } = block;
        // The format ends with the year 9999.
        let time =
            SystemTime::UNIX_EPOCH + Duration::from_micros(*time.min(&253_402_300_799_000_000));
        let mut text = format!(
            "block {height}, epoch {epoch}, round {round}, {}\n  \
             digest {digest}\n  parent {parent}",
            humantime::format_rfc3339_millis(time)
        );
        for (index, transaction) in transactions.iter().enumerate() {
            let (id, data) = (transaction.id, &transaction.data);
            let more = if data.len() > SHOWN_BYTES {
                format!("... ({} bytes)", data.len())
            } else {
                String::new()
            };
            text += &format!(
                "\n  {index:>6} {id} {}{more}",
                printable(&data[..data.len().min(SHOWN_BYTES)])
            );
        }
        text
    })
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
    #[command(flatten)]
    target: Target,
}

impl Watch {
    pub async fn run(self, cx: &Context) -> Result<()> {
        ensure!(
            self.to.is_none_or(|to| to >= self.from),
            Kind::Usage.because("--to is below --from; there is nothing to show")
        );
        let mut blocks = pin!(self.target.client(cx)?.subscribe(self.from));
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
        let s = self.target.client(cx)?.status().await?;
        cx.out.result(&s, || {
            let me = s.committee.iter().find(|validator| validator.key == s.key);
            let name =
                me.map_or_else(|| format!("{:.8}", s.key), |validator| validator.name.clone());
            let rows = s.peers.iter().map(|p| {
                let link = if p.connected { "up" } else { "down" };
                [
                    p.name.clone(),
                    p.weight.to_string(),
                    link.into(),
                    p.height.to_string(),
                    format!("{:+} ms", p.clock_offset_ms),
                ]
            });
            let mut lines = vec![
                format!("{name}, {} of chain {}", s.role, s.chain_id),
                format!(
                    "height {}, executed {}, epoch {}, round {}, pending {}",
                    s.height, s.executed_height, s.epoch, s.round, s.pending
                ),
                table(["peer", "weight", "link", "height", "clock"], rows),
            ];
            if let Some(PendingChange { epoch, digest, .. }) = &s.pending_change {
                lines.push(format!("pending change {digest}, to epoch {epoch}"));
            }
            lines.extend(s.warnings.iter().map(|warning| format!("warning: {warning}")));
            lines.push(
                s.problem
                    .as_ref()
                    .map_or("ready".into(), |problem| format!("not ready: {problem}")),
            );
            lines.join("\n")
        })
    }
}

/// Show the evidence that a replica holds of validators signing twice
#[derive(clap::Args)]
pub struct Evidence {
    #[command(flatten)]
    target: Target,
}

impl Evidence {
    pub async fn run(self, cx: &Context) -> Result<()> {
        let all = self.target.client(cx)?.evidence().await?;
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
        cx.out.result(&json!({ "evidence": all }), text)
    }
}
