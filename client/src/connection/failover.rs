//! The one policy for moving from one replica to the next, and for giving up.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::{Client, Error, Lie, connection::replica::Replica, error::Failure};

/// How long one replica may at first keep a request while there are others to try.
pub(crate) const PATIENCE: Duration = Duration::from_secs(2);
/// A request gets this much more time for each byte, as if over a link of 250 kB/s.
const TIME_PER_BYTE: Duration = Duration::from_micros(4);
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
    pub all: Vec<Replica>,
    pub in_use: usize,
    /// The last one that served well.
    pub current: AtomicUsize,
}

/// One request's way through the replicas, until one serves it or the time is up.
pub(crate) struct Tour<'a> {
    client: &'a Client,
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
    pub fn new(client: &'a Client, purpose: Purpose) -> Self {
        // There is time for three, so that two may be stuck.
        let share = client.0.timeout / client.0.replicas.in_use.min(3) as u32;
        let sending = match purpose {
            Purpose::Read => Duration::ZERO,
            Purpose::Write { bytes } => TIME_PER_BYTE * bytes as u32,
        };
        Self {
            client,
            purpose,
            began: Instant::now(),
            at: client.0.replicas.current.load(Relaxed),
            patience: PATIENCE.min(share) + sending,
            pass: Pass::default(),
            busy: None,
            unreachable: None,
            unanswered: None,
            silences: 0,
        }
    }

    fn deadline(&self) -> Instant {
        self.began + self.client.0.timeout
    }

    pub fn replica(&self) -> &'a Replica {
        &self.client.0.replicas.all[self.at]
    }

    /// When to give up on the present replica.
    pub fn patience_ends(&self) -> Instant {
        match self.client.0.replicas.in_use {
            1 => self.deadline(),
            _ => self.deadline().min(Instant::now() + self.patience),
        }
    }

    /// The present replica has served, so the time starts again.
    pub fn succeeded(&mut self) {
        self.client.0.replicas.current.store(self.at, Relaxed);
        *self = Self { at: self.at, ..Self::new(self.client, self.purpose) };
    }

    /// Moves on to the next replica, or says why there is no point.
    pub async fn failed(&mut self, failure: Failure) -> Result<(), Error> {
        let replica = self.replica();
        self.note(replica, failure);
        let Replicas { all, in_use, .. } = &self.client.0.replicas;
        let honest = all[..*in_use].iter().filter(|replica| !replica.has_lied()).count();
        if honest == 0
            && let Some(lie) = replica.lie.get()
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

    fn note(&mut self, replica: &Replica, failure: Failure) {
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
                self.pass.denial = Some(error);
                self.pass.objections += 1;
                self.pass.doubt -= 1;
            }
            Failure::Barred(why) => {
                self.pass.denial.get_or_insert(Error::Refused(why));
                self.pass.doubt -= 1;
            }
            Failure::Lied(reason) => return self.client.catch(replica, reason),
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
        let Pass { denial, objections, doubt, was_slow, .. } = std::mem::take(&mut self.pass);
        if was_slow {
            self.patience = self.client.0.timeout.min(2 * self.patience);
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
        let Replicas { all, in_use, .. } = &self.client.0.replicas;
        let mut others = (1..=*in_use).map(|step| (self.at + step) % in_use);
        self.at = others.find(|at| !all[*at].has_lied()).unwrap_or(self.at);
    }

    /// Asks the replicas what is wrong, since a timeout alone tells the user nothing.
    async fn give_up(&mut self) -> Error {
        let Some(busy) = self.busy.take().or(self.unanswered.take()) else {
            return Error::Unreachable(self.unreachable.take().unwrap_or_default());
        };
        let Replicas { all, in_use, .. } = &self.client.0.replicas;
        let ask = |replica| async move {
            let status = timeout(PATIENCE / 4, crate::status::fetch(replica)).await;
            status.ok()?.ok()?.problem
        };
        let problems = futures::future::join_all(all[..*in_use].iter().map(ask)).await;
        let reason = problems.into_iter().flatten().next().unwrap_or(busy);
        Error::TimedOut { waited: self.client.0.timeout, reason }
    }
}

impl Client {
    /// For a request that changes nothing.
    pub(crate) async fn on_any<'a, T, F>(
        &'a self,
        call: impl Fn(&'a Replica) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        self.tour(Purpose::Read, call).await
    }

    pub(crate) async fn tour<'a, T, F>(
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

    pub(crate) fn catch(&self, replica: &Replica, reason: String) {
        let lie = Lie { endpoint: replica.url.clone(), reason };
        if replica.lie.set(lie.clone()).is_ok() {
            (self.0.on_lie)(&lie);
        }
    }
}
