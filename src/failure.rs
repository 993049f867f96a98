//! How a command fails: a sentence for people, and a kind and an exit status for scripts.

use std::{fmt, process::ExitCode};

use serde::Serialize;
use serde_json::{Value, json};
use suprabft_client::TxId;
use suprabft_files::{FileError, printable};
use tokio::signal::unix::SignalKind;

use crate::output::{self, Marked, Output};

const USAGE_STATUS: u8 = 2;
/// A shell reports death by a signal as this plus the signal's number.
const SIGNAL_STATUS: u8 = 128;

/// `docs/commands.md` says what each means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Usage,
    Setup,
    Refused,
    NotFound,
    Pruned,
    Unreachable,
    TimedOut,
    UnknownOutcome,
    FalseAnswer,
    InvalidProof,
    Restarted,
    Unsound,
    CompareFailed,
    NotReady,
    Storage,
    Halted,
    Interrupted,
    Violation,
    Failed,
}

impl Kind {
    pub fn because(self, message: impl fmt::Display) -> Failure {
        Failure {
            kind: self,
            message: message.to_string(),
            id: None,
            signal: None,
            result: json!({}),
        }
    }

    fn of(error: &anyhow::Error) -> Self {
        if let Some(failure) = error.downcast_ref::<Failure>() {
            failure.kind
        } else if let Some(error) = error.downcast_ref() {
            Self::of_client(error)
        } else if let Some(error) = error.downcast_ref() {
            Self::of_node(error)
        } else if let Some(error) = error.downcast_ref() {
            Self::of_hpaxos(error)
        } else if error.is::<FileError>() {
            Self::Setup
        } else {
            Self::Failed
        }
    }

    fn of_client(error: &suprabft_client::Error) -> Self {
        use suprabft_client::Error;
        match error {
            Error::Setup(_) => Self::Setup,
            Error::Refused(_) => Self::Refused,
            Error::NotFound(_) => Self::NotFound,
            Error::Pruned(_) => Self::Pruned,
            Error::Unreachable(_) => Self::Unreachable,
            Error::TimedOut { .. } => Self::TimedOut,
            Error::Lied(_) => Self::FalseAnswer,
            Error::InvalidProof(_) => Self::InvalidProof,
            Error::Restarted(_) => Self::Restarted,
            _ => Self::Failed,
        }
    }

    fn of_hpaxos(error: &suprabft_hpaxos::Error) -> Self {
        use suprabft_hpaxos::Error;
        match error {
            Error::Setup(_) => Self::Setup,
            Error::Unsound(_) => Self::Unsound,
            Error::Refused(_) => Self::Refused,
            Error::Unreachable(_) => Self::Unreachable,
            Error::Undecided(_) => Self::TimedOut,
            Error::InvalidProof(_) => Self::InvalidProof,
            Error::Storage(_) => Self::Storage,
            _ => Self::Failed,
        }
    }

    fn of_node(error: &suprabft_node::Error) -> Self {
        use suprabft_node::Error;
        match error {
            Error::Setup(_) => Self::Setup,
            Error::Storage(_) => Self::Storage,
            Error::Halted(_) => Self::Halted,
            _ => Self::Failed,
        }
    }
}

#[derive(Debug)]
pub struct Failure {
    kind: Kind,
    message: String,
    /// The transaction whose outcome is unknown.
    id: Option<TxId>,
    /// What ended the command, if a signal did.
    signal: Option<SignalKind>,
    /// What the command has to show all the same. `error` joins its fields.
    result: Value,
}

impl Failure {
    pub fn with_result(self, result: Value) -> Self {
        Self { result, ..self }
    }

    /// As [`Self::with_result`], for what replicas have said.
    pub fn with_answer(self, value: impl Serialize, verified: bool) -> Self {
        self.with_result(json!(Marked { value, verified }))
    }

    pub fn with_id(self, id: TxId) -> Self {
        Self { id: Some(id), ..self }
    }

    pub fn after_signal(self, signal: SignalKind) -> Self {
        Self { signal: Some(signal), ..self }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Failure {}

/// For the error of a request that changes something. If a replica may have taken the request, the
/// outcome is unknown, and `advice` says what to do about that.
pub fn after_sending(
    error: impl Into<anyhow::Error>,
    id: Option<TxId>,
    advice: &str,
) -> anyhow::Error {
    let error = error.into();
    match Kind::of(&error) {
        Kind::TimedOut | Kind::FalseAnswer => {
            Failure { id, ..Kind::UnknownOutcome.because(format!("{error:#}. {advice}")) }.into()
        }
        _ => error,
    }
}

pub fn report(error: &anyhow::Error, out: &Output) {
    let message = printable(format!("{error:#}").as_bytes());
    output::note(format!("error: {message}"));
    if out.json {
        print_object(error, &message);
    }
}

pub fn print_object(error: &anyhow::Error, message: &str) {
    let failure = error.downcast_ref::<Failure>();
    let mut object = failure.map_or_else(|| json!({}), |failure| failure.result.clone());
    object["error"] = json!({ "kind": Kind::of(error), "message": message });
    if let Some(id) = failure.and_then(|failure| failure.id) {
        object["error"]["id"] = json!(id);
    }
    _ = output::print(object);
}

pub fn exit_status(error: &anyhow::Error) -> ExitCode {
    if let Some(Failure { signal: Some(signal), .. }) = error.downcast_ref() {
        return (SIGNAL_STATUS + signal.as_raw_value() as u8).into();
    }
    match error.downcast_ref::<suprabft_node::Error>() {
        Some(error) => error.exit_status().into(),
        None if Kind::of(error) == Kind::Usage => USAGE_STATUS.into(),
        None => ExitCode::FAILURE,
    }
}
