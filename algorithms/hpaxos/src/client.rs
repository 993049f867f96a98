//! A party's client. It asks every acceptor, and trusts the first valid proof.

use std::{sync::Arc, time::Duration};

use futures::future::{join_all, select_all};
use parking_lot::Mutex;
use serde::Serialize;
use suprabft_crypto::{SecretKey, codec::Codec};
use suprabft_files::printable;
use tokio::time::{sleep, timeout};
use tonic::{Code, Status};

use crate::{
    decision::Decision,
    error::Error,
    ids::InstanceName,
    link::{
        Connection, Dialler, FIRST_PAUSE, MAX_PAUSE, Reading,
        proto::{LearnRequest, ProposeRequest},
        trouble,
    },
    proposal::Proposal,
    scope::Scope,
    trust::Trust,
    value::Value,
};

pub struct Client {
    trust: Arc<Trust>,
    key: SecretKey,
    timeout: Duration,
    /// A connection carries only so many calls, and those that wait to learn must not keep out the
    /// proposals that they wait for. So there are two for each acceptor, each dialled when needed.
    for_proposing: Vec<Remote>,
    for_learning: Vec<Remote>,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct AcceptorStatus {
    pub name: String,
    pub open_instances: Option<u64>,
    /// How far its clock is ahead of this machine's.
    pub skew_ms: Option<i64>,
    pub problem: Option<String>,
}

struct Remote {
    dialler: Dialler,
    /// Shared by all calls. It is locked while one of them dials.
    connection: tokio::sync::Mutex<Option<Connection>>,
}

struct Question<'a> {
    instance: &'a str,
    learner: &'a str,
    value: Option<Value>,
}

/// How one acceptor has dealt with one question so far.
#[derive(Default)]
struct AcceptorProgress {
    /// Then it may act on it, even after it has refused: it may be a liar.
    was_sent: bool,
    trouble: Option<String>,
}

impl Client {
    /// `key` is a party's. Each call tries for as long as `timeout`.
    pub fn new(trust: Arc<Trust>, key: SecretKey, timeout: Duration) -> Result<Self, Error> {
        trust.party_of(&key)?;
        let for_proposing = Remote::all(&trust, &key)?;
        let for_learning = Remote::all(&trust, &key)?;
        Ok(Self { trust, key, timeout, for_proposing, for_learning })
    }

    /// Returns what `learner` has decided, which may be another party's proposal. It is safe to
    /// repeat.
    pub async fn propose(
        &self,
        instance: &str,
        proposal: &Proposal,
        learner: &str,
    ) -> Result<Decision, Error> {
        let scope = Scope { trust: &self.trust, instance: &InstanceName::new(instance)? };
        let value = proposal.sign(scope, &self.key)?;
        self.ask(&Question { instance, learner, value: Some(value) }).await
    }

    /// Waits for what `learner` decides, and proposes nothing.
    pub async fn learn(&self, instance: &str, learner: &str) -> Result<Decision, Error> {
        InstanceName::new(instance)?;
        self.ask(&Question { instance, learner, value: None }).await
    }

    pub async fn status(&self) -> Vec<AcceptorStatus> {
        join_all(self.for_proposing.iter().map(|remote| self.status_of(remote))).await
    }

    async fn status_of(&self, remote: &Remote) -> AcceptorStatus {
        let read = async {
            let reading = Reading::take(&mut remote.connect().await?).await;
            match reading {
                Ok(reading) => Ok(reading),
                Err(status) => Err(remote.hang_up(&status).await),
            }
        };
        let name = remote.dialler.name.clone();
        match timeout(self.timeout, read).await.unwrap_or_else(|late| Err(trouble(&late))) {
            Ok(reading) => AcceptorStatus {
                name,
                open_instances: Some(reading.open_instances),
                skew_ms: Some((reading.skew * 1e3).round() as i64),
                problem: (reading.is_skewed(&self.trust))
                    .then(|| "its clock, or this machine's, is too far off".into()),
            },
            Err(why) => {
                AcceptorStatus { name, open_instances: None, skew_ms: None, problem: Some(why) }
            }
        }
    }

    async fn ask(&self, question: &Question<'_>) -> Result<Decision, Error> {
        self.trust.learner(question.learner)?;
        let remotes =
            if question.value.is_some() { &self.for_proposing } else { &self.for_learning };
        let progress: Vec<_> = remotes.iter().map(|_| Mutex::default()).collect();
        let attempts = remotes.iter().zip(&progress);
        let attempts =
            attempts.map(|(remote, it)| Box::pin(self.keep_asking(remote, question, it)));
        if let Ok((decision, ..)) = timeout(self.timeout, select_all(attempts)).await {
            return Ok(decision);
        }
        Err(self.failure(question, progress.into_iter().map(Mutex::into_inner).collect()))
    }

    async fn keep_asking(
        &self,
        remote: &Remote,
        question: &Question<'_>,
        progress: &Mutex<AcceptorProgress>,
    ) -> Decision {
        let mut pause = FIRST_PAUSE;
        loop {
            match self.ask_once(remote, question, progress).await {
                Ok(decision) => return decision,
                Err(trouble) => progress.lock().trouble = Some(trouble),
            }
            sleep(pause).await;
            pause = MAX_PAUSE.min(pause * 2);
        }
    }

    async fn ask_once(
        &self,
        remote: &Remote,
        question: &Question<'_>,
        progress: &Mutex<AcceptorProgress>,
    ) -> Result<Decision, String> {
        let mut connection = remote.connect().await?;
        *progress.lock() = AcceptorProgress { was_sent: true, trouble: None };
        let (instance, learner) = (question.instance.into(), question.learner.into());
        let answer = match &question.value {
            Some(value) => {
                let value = value.encode().into();
                connection.propose(ProposeRequest { instance, learner, value }).await
            }
            None => connection.learn(LearnRequest { instance, learner }).await,
        };
        let proof = match answer {
            Ok(answer) => answer.into_inner().proof,
            Err(status)
                if matches!(status.code(), Code::InvalidArgument | Code::FailedPrecondition) =>
            {
                return Err(printable(status.message().as_bytes()));
            }
            Err(status) => return Err(remote.hang_up(&status).await),
        };
        let decision = Decision::verify(&self.trust, &proof).map_err(|why| why.to_string())?;
        if decision.instance != question.instance || decision.learner != question.learner {
            return Err("it answers with the proof of something else".into());
        }
        Ok(decision)
    }

    fn failure(&self, question: &Question, progress: Vec<AcceptorProgress>) -> Error {
        let Question { instance, learner, .. } = question;
        let mut text = format!("{learner} has no decision on {instance} after {:?}", self.timeout);
        for (acceptor, progress) in self.trust.acceptors.iter().zip(&progress) {
            if let Some(trouble) = &progress.trouble {
                text += &format!("; {}: {trouble}", acceptor.name);
            }
        }
        if progress.iter().any(|progress| progress.was_sent) {
            Error::Undecided(text)
        } else {
            Error::Unreachable(text)
        }
    }
}

impl Remote {
    fn all(trust: &Trust, key: &SecretKey) -> Result<Vec<Self>, Error> {
        let remote = |acceptor| {
            Ok(Self {
                dialler: Dialler::new(trust, acceptor, key)?,
                connection: Default::default(),
            })
        };
        trust.all_acceptors().members().map(remote).collect()
    }

    async fn connect(&self) -> Result<Connection, String> {
        let mut shared = self.connection.lock().await;
        match &*shared {
            Some(connection) => Ok(connection.clone()),
            None => Ok(shared.insert(self.dialler.dial().await?).clone()),
        }
    }

    /// Has the next call dial again, and returns why.
    async fn hang_up(&self, failure: &Status) -> String {
        *self.connection.lock().await = None;
        trouble(failure)
    }
}
