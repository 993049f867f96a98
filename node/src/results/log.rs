//! The stored results and certificates, with the latest of each in memory.

use std::{collections::VecDeque, sync::Arc};

use hashlink::LruCache;
use parking_lot::Mutex;
use suprabft_chain::{
    CertifiedResult, Epoch, Height, ResultCertificate, ResultHeader, ResultProof, Verifier,
};
use suprabft_consensus::results::OwnResults;
use suprabft_crypto::Scheme;
use suprabft_storage::{DeliveredBlock, Error, Position, Result, Results, Store, StoredOutcome};

use super::executed::Executed;
use crate::runtime::shutdown::Shutdown;

const CACHED_BLOCKS: usize = 64;
const CACHED_BYTES: usize = 16 << 20;
const CACHED_EPOCHS: usize = 16;

pub struct ResultLog {
    pub stored: Arc<Results>,
    pub(super) store: Arc<Store>,
    scheme: Arc<dyn Scheme>,
    shutdown: Shutdown,
    /// Both are in order of height.
    recent: Mutex<VecDeque<Arc<Executed>>>,
    certificates: Mutex<VecDeque<ResultCertificate>>,
    verifiers: Mutex<LruCache<Epoch, Verifier>>,
}

impl ResultLog {
    pub fn new(
        stored: Arc<Results>,
        store: Arc<Store>,
        scheme: Arc<dyn Scheme>,
        shutdown: Shutdown,
    ) -> Self {
        let (recent, certificates) = Default::default();
        let verifiers = LruCache::new(CACHED_EPOCHS).into();
        Self { stored, store, scheme, shutdown, recent, certificates, verifiers }
    }

    /// For the next committed block, once its results are stored.
    pub fn cache(&self, executed: Arc<Executed>) {
        let mut recent = self.recent.lock();
        let mut bytes = executed.bytes + recent.iter().map(|it| it.bytes).sum::<usize>();
        while (recent.len() >= CACHED_BLOCKS || bytes > CACHED_BYTES)
            && let Some(oldest) = recent.pop_front()
        {
            bytes -= oldest.bytes;
        }
        recent.push_back(executed);
    }

    pub fn cached(&self, height: Height) -> Option<Arc<Executed>> {
        self.recent.lock().iter().rev().find(|it| it.header.height == height).cloned()
    }

    /// See [`Results::put_certificate`].
    pub(super) fn add_certificate(
        &self,
        certificate: ResultCertificate,
        previous: Height,
        is_highest: bool,
    ) -> Result<()> {
        self.stored.put_certificate(&certificate, previous, is_highest)?;
        let mut certificates = self.certificates.lock();
        if certificates.len() == CACHED_BLOCKS {
            certificates.pop_front();
        }
        certificates.push_back(certificate);
        Ok(())
    }

    /// Forgets the results above `height`.
    pub(super) fn truncate(&self, height: Height) -> Result<()> {
        self.recent.lock().clear();
        self.certificates.lock().clear();
        self.stored.truncate(height)
    }

    fn find_header(&self, height: Height) -> Result<Option<ResultHeader>> {
        match self.cached(height) {
            Some(executed) => Ok(Some(executed.header.clone())),
            None => self.stored.header(height),
        }
    }

    /// Of a certified block of version 2.
    pub fn executed(&self, block: &DeliveredBlock) -> Result<Arc<Executed>> {
        let height = block.block.header.height;
        if let Some(executed) = self.cached(height) {
            return Ok(executed);
        }
        self.store.while_retained(height, || {
            let header = self.stored.header(height)?.ok_or(Error::Uncertified(height))?;
            let outcomes = self.stored.get(height)?.list(block.delivered_count());
            Ok(Arc::new(Executed::new(header, outcomes)))
        })
    }

    /// Of a transaction in a certified block. It is a copy, since a slice would keep all of that block's
    /// outcomes in memory.
    pub fn outcome(&self, Position { height, index }: Position) -> Result<StoredOutcome> {
        let StoredOutcome { failed, data } = match self.cached(height) {
            Some(executed) => {
                executed.outcomes.find(index).map_or_else(StoredOutcome::default, |run| {
                    StoredOutcome { failed: run.failed, data: run.data.clone() }
                })
            }
            None => self.store.while_retained(height, || self.stored.get(height))?.get(index),
        };
        Ok(StoredOutcome { failed, data: data.to_vec().into() })
    }

    /// The proof of a certified result, by the nearest certificate. It has no excerpts yet.
    pub fn prove(&self, height: Height) -> Result<ResultProof> {
        let result = self.store.while_retained(height, || {
            self.certified_result(height)?.ok_or(Error::Uncertified(height))
        })?;
        Ok(ResultProof { result, deliveries: None, outcomes: None })
    }

    fn certified_result(&self, height: Height) -> Result<Option<CertifiedResult>> {
        let certificates = self.certificates.lock();
        let at = certificates.partition_point(|it| it.header.height < height);
        let mut nearest = certificates.get(at).cloned();
        drop(certificates);
        if at == 0 && nearest.as_ref().is_none_or(|it| it.header.height > height) {
            let candidates = nearest.into_iter().chain(self.stored.certificate_from(height)?);
            nearest = candidates.min_by_key(|it| it.header.height);
        }
        match nearest {
            Some(certificate) if certificate.header.height == height => {
                Ok(Some(CertifiedResult { certificate, earlier: None }))
            }
            Some(certificate) => self.stored.prove_earlier(height, certificate),
            None => Ok(None),
        }
    }

    fn or_stop<T>(&self, read: Result<Option<T>>) -> Option<T> {
        read.unwrap_or_else(|error| {
            self.shutdown.fail(error);
            None
        })
    }
}

impl OwnResults for ResultLog {
    fn header(&self, height: Height) -> Option<ResultHeader> {
        self.or_stop(self.find_header(height))
    }

    fn verifier(&self, ours: &ResultHeader) -> Option<Verifier> {
        let mut verifiers = self.verifiers.lock();
        if let Some(verifier) = verifiers.get(&ours.epoch) {
            return Some(verifier.clone());
        }
        let earlier = verifiers.peek(&ours.epoch.minus(1)).map(|it| (**it.epoch()).clone());
        let epoch =
            self.or_stop(self.store.epoch_at(ours.height, ours.epoch, earlier).map(Some))?;
        let verifier = Verifier::new(epoch, self.scheme.clone());
        verifiers.insert(ours.epoch, verifier.clone());
        Some(verifier)
    }

    fn certificate_up_to(&self, height: Height) -> Option<ResultCertificate> {
        let recent =
            self.certificates.lock().iter().rfind(|it| it.header.height <= height).cloned();
        recent.or_else(|| self.or_stop(self.stored.certificate_up_to(height)))
    }
}
