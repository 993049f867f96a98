//! The one policy for moving from one replica to the next, and for giving up.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::atomic::Ordering::Relaxed,
    time::Duration,
};

use tokio::time::{Instant, sleep, timeout_at};

use super::{diagnosis::first_problem, replica::Replica, replicas::Replicas};
use crate::{Error, error::Failure};

/// How long one replica may at first keep a request while there are others to try.
pub(crate) const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(2);
/// A request gets this much more time for each byte, as if over a link of 250 kB/s.
const TIME_PER_BYTE: Duration = Duration::from_micros(4);
/// A call's time is shared among at most this many replicas, so that two may be stuck.
const TIME_SHARES: usize = 3;
/// Between one pass over the replicas and the next.
const PAUSE: Duration = Duration::from_millis(100);

/// Whether a request that gets no answer may still have an effect.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Read,
    Write { bytes: usize },
}

impl Replicas {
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
            let result = timeout_at(tour.attempt_deadline(), call(tour.replica())).await;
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
    attempt_timeout: Duration,
    pass: Pass,
    busy: Option<String>,
    /// The latest cause for each replica that could not be reached, by its index.
    unreachable: BTreeMap<usize, String>,
    /// Why a replica that may have taken the request has not said so.
    unanswered: Option<String>,
    /// How often that has happened.
    silences: usize,
    /// Which replicas have not let this client in, and why.
    barred: BTreeSet<String>,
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
    was_barred: bool,
}

impl<'a> Tour<'a> {
    pub fn new(replicas: &'a Replicas, purpose: Purpose) -> Self {
        let share = replicas.timeout() / replicas.in_use().len().min(TIME_SHARES) as u32;
        let sending = match purpose {
            Purpose::Read => Duration::ZERO,
            Purpose::Write { bytes } => TIME_PER_BYTE * bytes as u32,
        };
        Self {
            replicas,
            purpose,
            began: Instant::now(),
            at: replicas.current.load(Relaxed),
            attempt_timeout: ATTEMPT_TIMEOUT.min(share) + sending,
            pass: Pass::default(),
            busy: None,
            unreachable: BTreeMap::new(),
            unanswered: None,
            silences: 0,
            barred: BTreeSet::new(),
            restart: None,
        }
    }

    fn deadline(&self) -> Instant {
        self.began + self.replicas.timeout()
    }

    pub fn replica(&self) -> &'a Replica {
        &self.replicas.in_use()[self.at]
    }

    /// When to give up on the present replica.
    pub fn attempt_deadline(&self) -> Instant {
        match self.replicas.in_use().len() {
            1 => self.deadline(),
            _ => self.deadline().min(Instant::now() + self.attempt_timeout),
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
        let address = &replica.address;
        match failure {
            Failure::Unreachable(why) => {
                self.unreachable.insert(self.at, format!("{address}: {why}"));
            }
            Failure::Lost(why) | Failure::Busy(why) if !replica.is_client_port() => {
                let why = format!("{address} does not answer as a replica's client port: {why}");
                self.unreachable.insert(self.at, why);
            }
            Failure::Lost(why) => {
                self.unreachable.insert(self.at, format!("{address}: {why}"));
                self.may_have_taken(format!("the connection to {address} was lost ({why})"));
            }
            // The deadline has cut the last attempt short, and an earlier one showed the cause.
            Failure::Slow
                if !replica.is_client_port()
                    && self.unreachable.contains_key(&self.at)
                    && Instant::now() >= self.deadline() => {}
            Failure::Slow if self.unanswered.is_some() && Instant::now() >= self.deadline() => {
                self.pass.doubt += 1;
            }
            Failure::Slow => {
                let why = format!("the replica at {address} is slow or stopped");
                if self.purpose == Purpose::Read || replica.is_client_port() {
                    self.may_have_taken(why.clone());
                    self.busy = Some(why);
                } else {
                    self.unreachable.insert(self.at, why);
                }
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
                let why = replica.token_rejection().unwrap_or_else(|| {
                    format!("the replica at {address} does not let this client in: {why}")
                });
                self.barred.insert(why);
                self.pass.was_barred = true;
                self.pass.doubt -= 1;
            }
            Failure::Oversized => {
                self.may_have_taken(format!("the replica at {address} sent too large an answer"));
                self.pass.denial.get_or_insert(Error::Refused(format!("{address}: {failure}")));
                self.pass.doubt -= 1;
            }
            Failure::Restarted(why) => {
                self.restart = Some((replica, why));
                self.pass.doubt -= 1;
            }
            Failure::Lied(reason) => {
                self.may_have_taken(format!("the replica at {address} gave a false answer"));
                return replica.mark_as_liar(reason);
            }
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
        let Pass { mut denial, objections, doubt, was_slow, was_barred, .. } =
            std::mem::take(&mut self.pass);
        if was_slow {
            self.attempt_timeout = self.replicas.timeout().min(2 * self.attempt_timeout);
        }
        if was_barred && denial.is_none() {
            denial = Some(Error::Refused(listed(&self.barred)));
        }
        match &self.restart {
            // Others still go by our genesis, so it may be a lie.
            Some((replica, why)) if objections > 0 => self.replicas.report_restart(replica, why),
            Some((_, why)) => denial = Some(Error::Restarted(why.clone())),
            None => {}
        }
        // A replica that stops may have taken the request before it said that it was busy. Only a
        // refusal of the request itself shows that it has not.
        let busy = self.busy.as_ref().filter(|_| self.purpose != Purpose::Read && objections == 0);
        match (denial, self.unanswered.as_ref().or(busy)) {
            (None, _) => Ok(()),
            // Those that were busy may have, or have taken, what one liar or laggard denies.
            (Some(_), _) if doubt > 0 => Ok(()),
            (Some(denial), None) => Err(denial),
            // What most refuse, one that is stopped will refuse too.
            (Some(denial), Some(_)) if objections > self.silences => Err(denial),
            (Some(denial), Some(why)) => Err(Error::timed_out(
                Duration::from_millis(self.began.elapsed().as_millis() as u64),
                format!("{why}, and may have taken it; then it was refused: {denial}"),
            )),
        }
    }

    pub fn move_on(&mut self) {
        let replicas = self.replicas.in_use();
        let mut others = (1..=replicas.len()).map(|step| (self.at + step) % replicas.len());
        self.at = others.find(|at| !replicas[*at].has_lied()).unwrap_or(self.at);
    }

    /// The error for a request whose time is up.
    async fn give_up(&mut self) -> Error {
        let waited = self.replicas.timeout();
        if let Some((_, reason)) = self.restart.take() {
            return Error::timed_out(waited, reason);
        }
        let Some(silence) = self.busy.take().or(self.unanswered.take()) else {
            if self.barred.is_empty() {
                return Error::Unreachable(listed(self.unreachable.values()));
            }
            return Error::Refused(listed(&self.barred));
        };
        let reason = first_problem(self.replicas.in_use()).await.unwrap_or(silence);
        if self.barred.is_empty() {
            return Error::timed_out(waited, reason);
        }
        let reason = format!("{}; and {reason}", listed(&self.barred));
        match self.purpose {
            Purpose::Read => Error::Refused(reason),
            // Another replica may have taken it, so it cannot be called refused.
            Purpose::Write { .. } => Error::timed_out(waited, reason),
        }
    }
}

fn listed<'a>(causes: impl IntoIterator<Item = &'a String>) -> String {
    Vec::from_iter(causes.into_iter().map(String::as_str)).join("; ")
}
