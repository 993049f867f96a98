//! Gathering submissions into signed batches, and handing those to the driver.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use suprabft_chain::{
    EpochInfo, HashedBatch, MAX_BATCH_BYTES, MAX_BATCH_TRANSACTIONS, MAX_TRANSACTION_BYTES,
    Timestamp, TxId,
};
use suprabft_consensus::Input;
use suprabft_crypto::Signer;
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{Instant, sleep_until},
};

use super::{
    backlog::{Backlog, Permit},
    inbox::DriverHandle,
    pending_set::{OVERHEAD, Submission, charge},
};
use crate::runtime::{blocking::spawn_blocking_if_large, clock::wall_clock};

/// A batch is sealed when the driver says that one is due, at this size, or this long after the last.
const BATCH_BYTES: usize = 256 << 10;
const LINGER: Duration = Duration::from_millis(10);
/// What has gathered is cut into batches, each at the transaction that takes it to this charge.
const CUT_BYTES: usize = 2 * BATCH_BYTES;
/// A batch is dated up to this much later than its transactions, to keep it behind the one before.
const DATING_SLACK: Duration = Duration::from_millis(50);

// Charges overstate both limits of a batch, so such a cut keeps within them.
const _: () = assert!(CUT_BYTES + MAX_TRANSACTION_BYTES + OVERHEAD <= MAX_BATCH_BYTES);
const _: () = assert!(MAX_BATCH_BYTES / OVERHEAD <= MAX_BATCH_TRANSACTIONS);

struct Gathered {
    transactions: Vec<(TxId, Bytes)>,
    permit: Permit,
    on_sync: Vec<oneshot::Sender<()>>,
    /// The earliest, if any has one.
    date: Option<Timestamp>,
}

pub struct Batcher {
    pub submissions: mpsc::UnboundedReceiver<Submission>,
    pub is_due: watch::Receiver<bool>,
    pub epoch: watch::Receiver<Arc<EpochInfo>>,
    pub signer: Arc<dyn Signer>,
    pub backlog: Arc<Backlog>,
    pub driver: DriverHandle,
}

impl Batcher {
    pub async fn run(mut self) {
        let mut deadline = Instant::now();
        let mut last_date = Timestamp(0);
        while let Some(first) = self.submissions.recv().await {
            let Gathered { mut transactions, mut permit, on_sync, date } =
                self.gather(first, deadline).await;
            if !transactions.is_empty() {
                deadline = Instant::now() + LINGER;
            }
            while !transactions.is_empty() {
                let rest = transactions.split_off(batch_length(&transactions));
                last_date = date_after(last_date, date);
                self.seal(transactions, last_date, &mut permit).await;
                transactions = rest;
            }
            if !on_sync.is_empty() {
                self.driver.sync(on_sync).await;
            }
            // It shares the driver's task, which a burst of submissions must not keep from its turns.
            tokio::task::yield_now().await;
        }
    }

    async fn gather(&mut self, first: Submission, deadline: Instant) -> Gathered {
        let Submission { transactions, permit, on_sync, date } = first;
        let mut gathered =
            Gathered { transactions, permit, on_sync: Vec::from_iter(on_sync), date };
        while gathered.permit.num_permits() < BATCH_BYTES {
            let mut next = tokio::select! {
                biased;
                Some(next) = self.submissions.recv() => next,
                _ = self.is_due.wait_for(|is_due| *is_due) => break,
                () = sleep_until(deadline) => break,
            };
            gathered.transactions.append(&mut next.transactions);
            gathered.permit.merge(next.permit);
            gathered.on_sync.extend(next.on_sync);
            gathered.date = gathered.date.into_iter().chain(next.date).min();
        }
        gathered
    }

    /// The batch takes its share of `permit` with it.
    async fn seal(&self, transactions: Vec<(TxId, Bytes)>, date: Timestamp, permit: &mut Permit) {
        let bytes = transactions.iter().map(|(_, data)| charge(data)).sum();
        let slot = self.backlog.take_slot().await;
        let signer = self.signer.clone();
        let epoch = self.epoch.borrow().clone();
        let seal = move || HashedBatch::seal(&*signer, &epoch, date, &transactions);
        let batch = spawn_blocking_if_large(bytes, seal).await;
        let permit = permit.split(bytes).expect("a permit covers its transactions");
        self.backlog.add(batch.digest(), permit, slot);
        self.driver.bulk(Input::Sealed(batch), bytes).await;
    }
}

/// The date of the batch after one of the date `last`, whose transactions may have one of their `own`.
fn date_after(last: Timestamp, own: Option<Timestamp>) -> Timestamp {
    let date = own.unwrap_or_else(wall_clock);
    if (date..date.after(DATING_SLACK)).contains(&last) { last.next() } else { date }
}

/// How many of `transactions` go into the next batch.
fn batch_length(transactions: &[(TxId, Bytes)]) -> usize {
    let mut bytes = 0;
    for (at, (_, data)) in transactions.iter().enumerate() {
        bytes += charge(data);
        if bytes >= CUT_BYTES {
            return at + 1;
        }
    }
    transactions.len()
}

#[cfg(test)]
mod tests {
    use std::{pin::pin, sync::Arc};

    use futures::future::poll_immediate;
    use suprabft_chain::{Committee, Genesis, Parameters, TxId, Validator, Weight};
    use suprabft_crypto::{PublicKey, SecretKey, Signature, Signer};
    use tokio::sync::{mpsc, watch};

    use super::{Backlog, Batcher, Bytes, DriverHandle, Submission, charge};
    use crate::pipeline::backlog::Priority;

    /// Another transaction arrives while each batch is being signed.
    struct Burst {
        key: SecretKey,
        backlog: Arc<Backlog>,
        submissions: mpsc::UnboundedSender<Submission>,
    }

    impl Burst {
        fn submit(&self) {
            let data = Bytes::from("again");
            let permit = self.backlog.try_reserve(charge(&data), Priority::Light).unwrap();
            let transactions = vec![(TxId::of(&data), data)];
            _ = self.submissions.send(Submission {
                transactions,
                permit,
                on_sync: None,
                date: None,
            });
        }
    }

    impl Signer for Burst {
        fn public(&self) -> PublicKey {
            self.key.public()
        }

        fn sign(&self, message: &[u8]) -> Signature {
            self.submit();
            self.key.sign(message)
        }
    }

    #[tokio::test]
    async fn the_driver_gets_a_turn_after_each_batch_of_a_burst() {
        let key = SecretKey::generate();
        let validator = Validator { name: "alone".into(), key: key.public(), weight: Weight(1) };
        let committee = Arc::new(Committee::new(vec![validator]).unwrap());
        let epoch = Genesis::new("test".into(), committee, Parameters::default()).first_epoch();
        let backlog = Arc::new(Backlog::new(1 << 20));
        let (sender, submissions) = mpsc::unbounded_channel();
        let burst = Burst { key, backlog: backlog.clone(), submissions: sender };
        burst.submit();
        let (driver, inbox) = DriverHandle::channel();
        let batcher = Batcher {
            submissions,
            is_due: watch::channel(true).1,
            epoch: watch::channel(Arc::new(epoch)).1,
            signer: Arc::new(burst),
            backlog,
            driver,
        };
        let mut sealing = pin!(batcher.run());
        for batches in 1..=3 {
            assert!(poll_immediate(&mut sealing).await.is_none());
            assert_eq!(inbox.bulk.len(), batches);
        }
    }
}
