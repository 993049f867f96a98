//! The one policy for moving from one replica to the next, and for giving up.

use std::{
    sync::{
        Arc, Once,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::replica::{Replica, Settings};
use crate::{Error, error::Failure};

/// How long one replica may at first keep a request while there are others to try.
pub(crate) const PATIENCE: Duration = Duration::from_secs(2);
/// A request gets this much more time for each byte, as if over a link of 250 kB/s.
const TIME_PER_BYTE: Duration = Duration::from_micros(4);
/// A call's time is shared among at most this many replicas, so that two may be stuck.
const TIME_SHARES: usize = 3;
/// How long the replicas have to say what is wrong, once a call has timed out.
const DIAGNOSIS_TIME: Duration = Duration::from_millis(500);
/// Between one pass over the replicas and the next.
const PAUSE: Duration = Duration::from_millis(100);

/// Whether a request that gets no answer may still have an effect.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Read,
    Write { bytes: usize },
}

pub(crate) struct Replicas {
    /// Those in use, and after them the witnesses.
    all: Vec<Replica>,
    in_use: usize,
    /// The last one that served well.
    current: AtomicUsize,
    timeout: Duration,
    on_warning: Arc<dyn Fn(&str) + Send + Sync>,
    restart_reported: Once,
}

impl Replicas {
    pub fn new(
        endpoints: &[String],
        witnesses: &[String],
        settings: &Settings,
    ) -> Result<Self, Error> {
        if endpoints.is_empty() {
            return Err(Error::Setup("a client needs at least one endpoint".into()));
        }
        let only_witnesses = witnesses.iter().filter(|url| !endpoints.contains(url));
        let mut all = Vec::new();
        for url in endpoints.iter().chain(only_witnesses) {
            all.push(Replica::new(url, settings)?);
        }
        Ok(Self {
            all,
            in_use: endpoints.len(),
            current: 0.into(),
            timeout: settings.timeout,
            on_warning: settings.on_warning.clone(),
            restart_reported: Once::new(),
        })
    }

    /// For a call that goes on with others, who may have been left out of the recovery.
    pub fn report_restart(&self, replica: &Replica, why: &str) {
        let warning = format!("the replica at {} says that {why}", replica.url);
        self.restart_reported.call_once(|| (self.on_warning)(&warning));
    }

    pub fn with_witnesses(&self) -> &[Replica] {
        &self.all
    }

    pub fn in_use(&self) -> &[Replica] {
        &self.all[..self.in_use]
    }

    /// How long a call may take with all its retries.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// For a request that changes nothing.
    pub async fn read<'a, T, F>(&'a self, call: impl Fn(&'a Replica) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        self.try_each(Purpose::Read, call).await
    }

    pub async fn try_each<'a, T, F>(
        &'a self,
        purpose: Purpose,
        call: impl Fn(&'a Replica) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        let mut tour = Tour::new(self, purpose);
        loop {
            let result = timeout_at(tour.patience_ends(), call(tour.replica())).await;
            match result.unwrap_or(Err(Failure::Slow)) {
                Ok(value) => {
                    tour.succeeded();
                    return Ok(value);
                }
                Err(failure) => tour.failed(failure).await?,
            }
        }
    }
}

/// One request's way through the replicas, until one serves it or the time is up.
pub(crate) struct Tour<'a> {
    replicas: &'a Replicas,
    purpose: Purpose,
    began: Instant,
    at: usize,
    /// It doubles after a pass in which a replica was too slow, so that a slow link gets its chance.
    patience: Duration,
    pass: Pass,
    busy: Option<String>,
    unreachable: Option<String>,
    /// Why a replica that may have taken the request has not said so.
    unanswered: Option<String>,
    /// How often that has happened.
    silences: usize,
    /// A replica that says that the chain was restarted, and its words.
    restart: Option<(&'a Replica, String)>,
}

/// What has happened in the present pass over the replicas.
#[derive(Default)]
struct Pass {
    failures: usize,
    denial: Option<Error>,
    /// Those that said no to the request itself.
    objections: usize,
    /// Those that were busy, less those that said no.
    doubt: isize,
    was_slow: bool,
}

impl<'a> Tour<'a> {
    pub fn new(replicas: &'a Replicas, purpose: Purpose) -> Self {
        let share = replicas.timeout / replicas.in_use.min(TIME_SHARES) as u32;
        let sending = match purpose {
            Purpose::Read => Duration::ZERO,
            Purpose::Write { bytes } => TIME_PER_BYTE * bytes as u32,
        };
        Self {
            replicas,
            purpose,
            began: Instant::now(),
            at: replicas.current.load(Relaxed),
            patience: PATIENCE.min(share) + sending,
            pass: Pass::default(),
            busy: None,
            unreachable: None,
            unanswered: None,
            silences: 0,
            restart: None,
        }
    }

    fn deadline(&self) -> Instant {
        self.began + self.replicas.timeout
    }

    pub fn replica(&self) -> &'a Replica {
        &self.replicas.all[self.at]
    }

    /// When to give up on the present replica.
    pub fn patience_ends(&self) -> Instant {
        match self.replicas.in_use {
            1 => self.deadline(),
            _ => self.deadline().min(Instant::now() + self.patience),
        }
    }

    /// The present replica has served, so the time starts again.
    pub fn succeeded(&mut self) {
        if let Some((replica, why)) = &self.restart {
            self.replicas.report_restart(replica, why);
        }
        self.replicas.current.store(self.at, Relaxed);
        *self = Self { at: self.at, ..Self::new(self.replicas, self.purpose) };
    }

    /// Moves on to the next replica, or says why there is no point.
    pub async fn failed(&mut self, failure: Failure) -> Result<(), Error> {
        let replica = self.replica();
        self.note(replica, failure);
        let honest = self.replicas.in_use().iter().filter(|replica| !replica.has_lied()).count();
        if honest == 0
            && let Some(lie) = replica.lie()
        {
            return Err(Error::Lied(lie.clone()));
        }
        if self.pass.failures >= honest || Instant::now() >= self.deadline() {
            self.end_pass()?;
            _ = timeout_at(self.deadline(), sleep(PAUSE)).await;
        }
        if Instant::now() >= self.deadline() {
            return Err(self.give_up().await);
        }
        self.move_on();
        Ok(())
    }

    fn note(&mut self, replica: &'a Replica, failure: Failure) {
        match failure {
            Failure::Unreachable(why) => self.unreachable = Some(format!("{}: {why}", replica.url)),
            Failure::Lost(why) => {
                self.unreachable = Some(format!("{}: {why}", replica.url));
                self.may_have_taken(format!("the connection to {} was lost ({why})", replica.url));
            }
            Failure::Slow => {
                let why = format!("the replica at {} is slow or stopped", replica.url);
                self.may_have_taken(why.clone());
                self.busy = Some(why);
                self.pass.doubt += 1;
                self.pass.was_slow = true;
            }
            Failure::Busy(why) => {
                self.busy = Some(why);
                self.pass.doubt += 1;
            }
            Failure::Denied(error) => {
                // One that is behind says "not found" of what another has pruned.
                if !matches!(self.pass.denial, Some(Error::Pruned(_))) {
                    self.pass.denial = Some(error);
                }
                self.pass.objections += 1;
                self.pass.doubt -= 1;
            }
            Failure::Barred(why) => {
                self.pass.denial.get_or_insert(Error::Refused(why));
                self.pass.doubt -= 1;
            }
            Failure::Restarted(why) => {
                // What a replica took before it stopped lasts through a recovery.
                if let Some(busy) = self.busy.clone() {
                    self.may_have_taken(busy);
                }
                self.restart = Some((replica, why));
                self.pass.doubt -= 1;
            }
            Failure::Lied(reason) => return replica.mark_as_liar(reason),
        }
        self.pass.failures += 1;
    }

    fn may_have_taken(&mut self, why: String) {
        if self.purpose != Purpose::Read {
            self.unanswered = Some(why);
            self.silences += 1;
        }
    }

    /// Fails if the replicas have said no.
    fn end_pass(&mut self) -> Result<(), Error> {
        let Pass { mut denial, objections, doubt, was_slow, .. } = std::mem::take(&mut self.pass);
        if was_slow {
            self.patience = self.replicas.timeout.min(2 * self.patience);
        }
        match &self.restart {
            // Others still go by our genesis, so it may be a lie.
            Some((replica, why)) if objections > 0 => self.replicas.report_restart(replica, why),
            Some((_, why)) => denial = Some(Error::Restarted(why.clone())),
            None => {}
        }
        match (denial, &self.unanswered) {
            (None, _) => Ok(()),
            // Those that were busy may have, or have taken, what one liar or laggard denies.
            (Some(_), _) if doubt > 0 => Ok(()),
            (Some(denial), None) => Err(denial),
            // What most refuse, one that is stopped will refuse too.
            (Some(denial), Some(_)) if objections > self.silences => Err(denial),
            (Some(denial), Some(why)) => Err(Error::TimedOut {
                waited: Duration::from_millis(self.began.elapsed().as_millis() as u64),
                reason: format!("{why}, and may have taken it; then it was refused: {denial}"),
            }),
        }
    }

    pub fn move_on(&mut self) {
        let replicas = self.replicas.in_use();
        let mut others = (1..=replicas.len()).map(|step| (self.at + step) % replicas.len());
        self.at = others.find(|at| !replicas[*at].has_lied()).unwrap_or(self.at);
    }

    /// Asks the replicas what is wrong, since a timeout alone tells the user nothing.
    async fn give_up(&mut self) -> Error {
        if let Some((_, reason)) = self.restart.take() {
            return Error::TimedOut { waited: self.replicas.timeout, reason };
        }
        let Some(busy) = self.busy.take().or(self.unanswered.take()) else {
            return Error::Unreachable(self.unreachable.take().unwrap_or_default());
        };
        let problems = join_all(self.replicas.in_use().iter().map(problem_of)).await;
        let reason = problems.into_iter().flatten().next().unwrap_or(busy);
        Error::TimedOut { waited: self.replicas.timeout, reason }
    }
}

async fn problem_of(replica: &Replica) -> Option<String> {
    match timeout(DIAGNOSIS_TIME, replica.status()).await {
        Ok(Ok(status)) => status.problem,
        _ => None,
    }
}
