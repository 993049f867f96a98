//! The application's process as an [`Application`], for as long as it is attached.

use std::{
    path::PathBuf,
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use parking_lot::Mutex;
use suprabft_application::{Application, Block, Fault, NoAnswer, Outcome, State};
use suprabft_chain::{EpochInfo, Height};
use suprabft_crypto::codec::Codec;
use suprabft_kv as kv;
use tendermint_proto::v0_38::abci::{RequestCheckTx, RequestQuery};
use tokio_util::sync::CancellationToken;

use super::{
    history::History,
    messages::{block_request, finalize, outcome},
    session::Session,
    snapshots,
};

pub struct Abci {
    pub address: String,
    /// For `InitChain`.
    pub(super) app_state: Bytes,
    /// A snapshot that has been fetched, until the application has taken it.
    pub(super) snapshot_file: PathBuf,
    pub(super) history: OnceLock<Arc<dyn History>>,
    link: Mutex<Link>,
    pub(super) progress: Mutex<AbciProgress>,
}

struct Link {
    session: Option<Arc<Session>>,
    /// Why the application is of no use yet. Without one, it is attached.
    trouble: Option<String>,
}

#[derive(Default)]
pub(super) struct AbciProgress {
    /// Of the last block that it has been given.
    pub height: u64,
    pub app_hash: Bytes,
    pub is_uncommitted: bool,
    /// It will not ask for a block up to this height again.
    pub needless: u64,
    pub epoch: Option<EpochInfo>,
}

impl Abci {
    pub fn new(address: String, app_state: Bytes, snapshot_file: PathBuf) -> Self {
        let link =
            Mutex::new(Link { session: None, trouble: Some("it has not answered yet".into()) });
        Self {
            address,
            app_state,
            snapshot_file,
            history: OnceLock::new(),
            link,
            progress: Mutex::default(),
        }
    }

    /// Returns whether that is news.
    pub fn set_trouble(&self, trouble: Option<String>) -> bool {
        std::mem::replace(&mut self.link.lock().trouble, trouble.clone()) != trouble
    }

    /// Ends the last one. The application is of no use to clients until its trouble is cleared.
    pub(super) fn begin_session(&self) -> Result<Arc<Session>, Fault> {
        self.hang_up();
        let session = Arc::new(
            Session::open(&self.address).map_err(|why| format!("it cannot be reached: {why}"))?,
        );
        self.link.lock().session = Some(session.clone());
        Ok(session)
    }

    /// Ends any call that waits.
    pub fn hang_up(&self) {
        if let Some(session) = self.link.lock().session.take() {
            session.end();
        }
    }

    /// Whether the same run of the application still answers.
    pub fn is_connected(&self) -> bool {
        let session = self.link.lock().session.clone();
        session.is_some_and(|session| {
            _ = session.echo(Default::default());
            !session.broken.is_cancelled()
        })
    }

    /// Cancelled once a call on any connection of the present session has failed.
    pub fn lost(&self) -> Result<CancellationToken, NoAnswer> {
        Ok(self.attached()?.broken.clone())
    }

    fn attached(&self) -> Result<Arc<Session>, NoAnswer> {
        let link = self.link.lock();
        link.session.clone().filter(|_| link.trouble.is_none()).ok_or(NoAnswer)
    }

    fn history(&self) -> Result<&Arc<dyn History>, NoAnswer> {
        self.history.get().ok_or(NoAnswer)
    }
}

impl Application for Abci {
    fn try_check(&self, transaction: &Bytes) -> Result<Result<(), String>, NoAnswer> {
        if kv::Request::from_transaction(transaction).is_some() {
            return Ok(Err(kv::NO_STORE.into()));
        }
        let request = RequestCheckTx { tx: transaction.clone(), ..RequestCheckTx::default() };
        let answer = self.attached()?.check_tx(request).map_err(|_| NoAnswer)?;
        Ok(outcome(answer.code, answer.data, &answer.log).map(drop))
    }

    fn try_query(&self, path: &str, query: &Bytes) -> Result<Outcome, NoAnswer> {
        let request =
            RequestQuery { data: query.clone(), path: path.into(), ..RequestQuery::default() };
        let answer = self.attached()?.query(request).map_err(|_| NoAnswer)?;
        Ok(outcome(answer.code, answer.value, &answer.log))
    }

    fn may_read(&self, _transaction: &Bytes) -> bool {
        false
    }

    fn trouble(&self) -> Option<String> {
        let trouble = self.link.lock().trouble.clone()?;
        Some(format!("the application at abci://{} executes nothing: {trouble}", self.address))
    }

    fn execute(&self, block: &Block) -> Result<Vec<Outcome>, Fault> {
        let history = self.history()?;
        let header = history.header(Height(block.height))?;
        let epoch = history.epoch_of(&header, self.progress.lock().epoch.take())?;
        let txs = block.transactions.iter().map(|transaction| transaction.data.clone()).collect();
        let request = block_request(&header, &epoch.committee, txs);
        let (outcomes, app_hash) = finalize(&*self.attached()?, request)?;

        let mut progress = self.progress.lock();
        (progress.height, progress.app_hash) = (block.height, app_hash);
        (progress.is_uncommitted, progress.epoch) = (true, Some(epoch));
        Ok(outcomes)
    }

    /// With its length, so that even an empty hash is recorded.
    fn summary(&self) -> Bytes {
        self.progress.lock().app_hash.encode().into()
    }

    fn state_root(&self) -> Bytes {
        self.progress.lock().app_hash.clone()
    }

    fn commit(&self) -> Result<(), Fault> {
        if !std::mem::take(&mut self.progress.lock().is_uncommitted) {
            return Ok(());
        }
        let retain_height = self.attached()?.commit()?.retain_height;
        let mut progress = self.progress.lock();
        let wanted_from = u64::try_from(retain_height).unwrap_or(0).min(progress.height);
        // A snapshot of the height before needs that height's app hash.
        progress.needless = progress.needless.max(wanted_from.saturating_sub(2));
        Ok(())
    }

    fn commits_every_block(&self) -> bool {
        true
    }

    /// Only its `retain_height` says what it has stored.
    fn applied_height(&self) -> u64 {
        self.progress.lock().needless
    }

    fn query(&self, query: &Bytes) -> Outcome {
        self.try_query("", query).map_err(|why| why.to_string())?
    }

    fn supports_snapshots(&self) -> bool {
        true
    }

    fn snapshot(&self) -> Result<State<'static>, Fault> {
        let history = self.history()?.clone();
        let height = Height(self.progress.lock().height);
        snapshots::export(self.attached()?, history, height)
    }

    /// A start must not wait for the application, which gets the snapshot once it is attached.
    fn restore(&self, _height: u64, state: State<'_>) -> Result<(), Fault> {
        snapshots::keep(&self.snapshot_file, state)
    }
}
