//! Running the certifier: for the executor, for the messages of peers, and at each tick.
//!
//! The tasks that carry votes only leave messages in an inbox. Most signatures come before their block
//! commits, and wake nobody: the executor takes them when it gets there.

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
    thread::{self, Thread},
    time::Instant,
};

use parking_lot::Mutex;
use suprabft_chain::{Archive, Height, ResultHeader};
use suprabft_consensus::{
    To,
    results::{Certifier, Effects, Message, Report, TICK},
};
use suprabft_crypto::{PublicKey, Signer};
use suprabft_storage::Result;
use tokio::sync::watch;

use super::log::ResultLog;
use crate::{error::Error, runtime::shutdown::Shutdown};

const QUEUED_PER_PEER: usize = 64;

/// No call waits, and any message may be lost.
pub trait ResultNetwork: Send + Sync {
    fn send_result(&self, to: To, message: &Message);

    /// Keeps a message for all peers until this replica's next vote leaves.
    fn hold_for_vote(&self, message: &Message);

    /// Sends at once what is kept so.
    fn send_held(&self);
}

/// What clients may be shown.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Certified {
    /// The results up to here are final.
    pub height: Height,
    /// The replica has held a certificate for this height, and is executing up to it again.
    pub replaying_to: Option<Height>,
    /// A certificate differs from this replica's result, so it shows nothing.
    pub has_diverged: bool,
}

#[derive(Default)]
struct Inbox {
    messages: BTreeMap<PublicKey, Vec<Message>>,
    /// The certifier has it, or is about to.
    executed: Height,
}

pub struct Certification {
    log: Arc<ResultLog>,
    signer: Arc<dyn Signer>,
    network: Arc<dyn ResultNetwork>,
    certifier: Mutex<Certifier>,
    inbox: Mutex<Inbox>,
    thread: OnceLock<Thread>,
    certified: watch::Sender<Certified>,
    /// As of the last tick, so that a status never waits for the certifier.
    report: Mutex<Report>,
}

impl Certification {
    pub fn new(
        log: Arc<ResultLog>,
        signer: Arc<dyn Signer>,
        network: Arc<dyn ResultNetwork>,
    ) -> Self {
        Self {
            certifier: Certifier::new(signer.clone(), Height(0), Height(0)).into(),
            log,
            signer,
            network,
            inbox: Mutex::default(),
            thread: OnceLock::new(),
            certified: watch::Sender::default(),
            report: Mutex::default(),
        }
    }

    pub fn certified(&self) -> watch::Receiver<Certified> {
        self.certified.subscribe()
    }

    pub fn report(&self) -> Report {
        self.report.lock().clone()
    }

    /// Starts from the results up to `executed`, and forgets any later ones.
    pub fn start_at(&self, executed: Height) -> Result<()> {
        let mut certifier = self.certifier.lock();
        let log = &*self.log;
        let floor = log.stored.floor(executed)?.max(log.store.earliest().minus(1)).min(executed);
        // Before the results go, so that nobody is shown what replaces them.
        self.certified.send_modify(|it| {
            it.replaying_to = it.replaying_to.max(Some(it.height));
            it.height = floor;
        });
        log.truncate(executed)?;
        *certifier = Certifier::new(self.signer.clone(), floor, executed);
        self.inbox.lock().executed = executed;
        for certificate in log.stored.certificates_to_restore()? {
            // A recovery may have given up its block.
            let committed = log.store.committed(certificate.header.height)?;
            if committed.is_some_and(|it| it.block.digest() == certificate.header.block) {
                certifier.restore(certificate, log);
            }
        }
        self.carry_out(&mut certifier)?;
        *self.report.lock() = certifier.report();
        Ok(())
    }

    /// Returns false if `peer` has too many waiting.
    pub fn receive(&self, peer: PublicKey, message: Message) -> bool {
        let certified = self.certified.borrow().height;
        let mut inbox = self.inbox.lock();
        let height = message.header().height;
        let can_wait = matches!(message, Message::Signed(..))
            && (height > inbox.executed || height <= certified);
        let queue = inbox.messages.entry(peer).or_default();
        if queue.len() == QUEUED_PER_PEER {
            return false;
        }
        queue.push(message);
        if (!can_wait || 2 * queue.len() > QUEUED_PER_PEER)
            && let Some(thread) = self.thread.get()
        {
            thread.unpark();
        }
        true
    }

    /// If it `awaits_vote`, the signature is in time when it leaves with the next vote.
    pub fn on_speculated(&self, ours: &ResultHeader, awaits_vote: bool) {
        let mut certifier = self.certifier.lock();
        certifier.on_speculated(ours, &*self.log);
        for (to, message) in certifier.take_effects().sends {
            if awaits_vote {
                self.network.hold_for_vote(&message);
            } else {
                self.network.send_result(to, &message);
            }
        }
    }

    /// For the next committed block, once its result is in the log.
    pub fn on_executed(&self, ours: &ResultHeader, is_awaited: bool) -> Result<()> {
        self.network.send_held();
        self.inbox.lock().executed = ours.height;
        self.step(|certifier| certifier.on_executed(ours, is_awaited, &*self.log))
    }

    pub fn on_executed_without_result(&self, height: Height) -> Result<()> {
        self.step(|certifier| certifier.on_executed_without_result(height))
    }

    pub fn run(&self, shutdown: &Shutdown) -> std::result::Result<(), Error> {
        self.thread.get_or_init(thread::current);
        let mut next_tick = Instant::now();
        while !shutdown.has_begun() {
            self.step(|certifier| {
                if Instant::now() >= next_tick {
                    next_tick = Instant::now() + TICK;
                    certifier.tick(&*self.log);
                    *self.report.lock() = certifier.report();
                }
            })?;
            thread::park_timeout(next_tick.saturating_duration_since(Instant::now()));
        }
        Ok(())
    }

    fn step(&self, work: impl FnOnce(&mut Certifier)) -> Result<()> {
        let mut certifier = self.certifier.lock();
        let waiting = std::mem::take(&mut self.inbox.lock().messages);
        for (peer, messages) in waiting {
            for message in messages {
                certifier.on_message(peer, message, &*self.log);
            }
        }
        work(&mut certifier);
        self.carry_out(&mut certifier)
    }

    fn carry_out(&self, certifier: &mut Certifier) -> Result<()> {
        let Effects { sends, certificates, conflict } = certifier.take_effects();
        for (to, message) in sends {
            self.network.send_result(to, &message);
        }
        let mut previous = self.certified.borrow().height;
        let replaying_to = certifier.replaying_to();
        for certificate in certificates {
            let height = certificate.header.height;
            let previous = std::mem::replace(&mut previous, height);
            self.log.add_certificate(certificate, previous, replaying_to.is_none())?;
        }
        let (height, has_diverged) = (certifier.certified(), certifier.has_diverged());
        let now = Certified { height, replaying_to, has_diverged };
        self.certified.send_if_modified(|before| std::mem::replace(before, now) != now);
        if let Some(conflict) = conflict {
            let height = conflict.header.height.0;
            tracing::error!(height, "the application has diverged from the certified result");
            *self.report.lock() = certifier.report();
            self.log.stored.put_conflict(&conflict)?;
        }
        Ok(())
    }
}
