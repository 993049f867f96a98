//! `submit`: one transaction, or one for each line of a file.

use std::{
    ffi::OsString,
    fs::File,
    io::Read,
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
};

use anyhow::{Result, anyhow, bail};
use bytes::Bytes;
use futures::StreamExt;
use serde_json::json;
use suprabft_chain::MAX_TRANSACTION_BYTES;
use suprabft_client::{Client, Receipt, TransactionStatus, TxId, Verdict, Wait};
use suprabft_files::Lines;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use crate::{
    context::Context,
    failure::{Failure, Kind, after_sending},
    output::{Closed, note},
    target::Target,
};

/// How many lines are read before the client takes them.
const LINES_AHEAD: usize = 64;

/// Submit a transaction and wait until it commits
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  suprabft submit hello\n  suprabft submit --hex 00ff --no-wait\n  seq 1000 | suprabft submit --lines -"
)]
pub struct Submit {
    #[command(flatten)]
    source: Source,
    /// Return once a replica has synced it; that replica then offers it until it commits
    #[arg(long)]
    no_wait: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Source {
    /// The transaction; - reads it from stdin
    text: Option<OsString>,
    /// The transaction as hex
    #[arg(long, value_name = "H", value_parser = suprabft_crypto::parse_hex::<Bytes>)]
    hex: Option<Bytes>,
    /// A file whose exact bytes are the transaction; - is stdin
    #[arg(long, value_name = "F")]
    file: Option<PathBuf>,
    /// A text file with one transaction a line; blank lines are skipped, and - is stdin
    #[arg(long, value_name = "F")]
    lines: Option<PathBuf>,
}

fn open(path: &Path) -> Result<Box<dyn Read + Send>> {
    if path.as_os_str() == "-" {
        return Ok(Box::new(std::io::stdin()));
    }
    Ok(Box::new(File::open(path).map_err(|error| unreadable(path, &error))?))
}

fn unreadable(path: &Path, error: &std::io::Error) -> Failure {
    Kind::Setup.because(format!("cannot read {}: {error}", path.display()))
}

/// Reads one byte past the limit, which is enough to be refused.
fn read_bytes(path: &Path) -> Result<Bytes> {
    let mut data = Vec::new();
    let read = open(path)?.take(MAX_TRANSACTION_BYTES as u64 + 1).read_to_end(&mut data);
    read.map_err(|error| unreadable(path, &error))?;
    Ok(data.into())
}

impl Submit {
    pub async fn run(self, cx: &Context) -> Result<()> {
        let client = self.target.client(cx).await?;
        let data = match self.source {
            Source { lines: Some(path), .. } => {
                let wait = if self.no_wait { Wait::Accepted } else { Wait::Committed };
                return lines(cx, &client, &path, wait).await;
            }
            Source { file: Some(path), .. } => read_bytes(&path)?,
            Source { text: Some(text), .. } if text == "-" => read_bytes(text.as_ref())?,
            Source { text: Some(text), .. } => text.into_vec().into(),
            Source { hex, .. } => hex.unwrap_or_default(),
        };
        let id = TxId::of(&data);
        let advice =
            format!("It may still commit: see `suprabft tx {id}`, or submit the same bytes again");
        let failed = |error| after_sending(error, Some(id), &advice);
        if !self.no_wait {
            return committed(cx, client.submit(data).await.map_err(failed)?);
        }
        match client.submit_no_wait(data).await.map_err(failed)? {
            TransactionStatus::Committed(receipt) => committed(cx, receipt),
            _ => accepted(cx, id),
        }
    }
}

pub fn committed(cx: &Context, receipt: Receipt) -> Result<()> {
    let Receipt { id, height, index, .. } = receipt;
    cx.out.verifiable(&TransactionStatus::Committed(receipt), receipt.verified, || {
        let mark = if receipt.repeat { " (a repeat)" } else { "" };
        format!("committed {id} at height {height}, index {index}{mark}")
    })
}

fn accepted(cx: &Context, id: TxId) -> Result<()> {
    cx.out.answer(&json!({ "status": "accepted", "id": id }), false, || format!("accepted {id}"))
}

async fn lines(cx: &Context, client: &Client, path: &Path, wait: Wait) -> Result<()> {
    let lines = Lines::new(open(path)?, MAX_TRANSACTION_BYTES);
    let (transactions, input) = mpsc::channel(LINES_AHEAD);
    let (numbers, numbered) = std::sync::mpsc::channel();
    let reader = std::thread::spawn(move || {
        for line in lines {
            let (number, text) = line?;
            if numbers.send(number).is_err()
                || transactions.blocking_send(Bytes::from(text)).is_err()
            {
                break;
            }
        }
        Ok::<_, String>(())
    });
    let mut answers = client.submit_stream(ReceiverStream::new(input), wait);
    let mut refused = 0;
    let mut line = 0;
    while let Some(answer) = answers.next().await {
        let advice =
            "The lines without an answer may still commit, and submitting all again is safe";
        let answer = match answer {
            Ok(answer) => answer,
            Err(error) if line == 0 => return Err(after_sending(error, None, advice)),
            Err(error) => {
                let answered = format!("the lines up to {line} have their answers; for the rest");
                return Err(after_sending(anyhow!(error).context(answered), None, advice));
            }
        };
        line = numbered.recv()?;
        let shown = match answer.verdict {
            Verdict::Committed(receipt) => committed(cx, receipt),
            Verdict::Refused(reason) => {
                refused += 1;
                note(format!("line {line}: {reason}"));
                without_receipt(cx, "refused", answer.id, &reason)
            }
            Verdict::Pruned(reason) => without_receipt(cx, "pruned", answer.id, &reason),
            _ => accepted(cx, answer.id),
        };
        // The remaining lines are still to be submitted, whether or not anyone reads their receipts.
        if let Err(error) = shown
            && !error.is::<Closed>()
        {
            return Err(error);
        }
    }
    if let Ok(Err(problem)) = reader.join() {
        let path = path.display();
        let message = format!("{path}, {problem}; only the lines before it were submitted");
        bail!(Kind::Setup.because(message));
    }
    if refused > 0 {
        bail!(
            Kind::Refused.because(format!("lines refused: {refused}; the others were submitted"))
        );
    }
    Ok(())
}

fn without_receipt(cx: &Context, status: &str, id: TxId, reason: &str) -> Result<()> {
    let object = json!({ "status": status, "id": id, "reason": reason });
    cx.out.answer(&object, false, || format!("{status} {id}"))
}
