//! Parsers for the values that several commands take.

use std::{path::PathBuf, time::Duration};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use suprabft_chain::{Parameters, Protocol, Validator, Weight};

#[derive(clap::Args)]
pub struct HomeArg {
    /// The replica's folder
    #[arg(long, env = "SUPRABFT_HOME", value_name = "DIR")]
    pub home: PathBuf,
}

pub fn duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(duration) if duration.as_secs() <= u32::MAX.into() => Ok(duration),
        _ => Err("expected a duration with its unit, like 50ms or 10s".into()),
    }
}

#[derive(clap::Args)]
pub struct ProtocolArg {
    /// The engine that orders the chain [default: moonshot]
    #[arg(long, value_name = "NAME")]
    #[arg(value_parser = PossibleValuesParser::new(Protocol::ALL.map(Protocol::name)).try_map(|name| name.parse::<Protocol>()))]
    pub protocol: Option<Protocol>,
}

/// The flags of the commands that begin a chain.
#[derive(clap::Args)]
pub struct ParameterArgs {
    /// Let replicas forget a delivered transaction's id after this much block time [default: never]
    #[arg(long, value_name = "D", value_parser = duration)]
    replay_window: Option<Duration>,
}

impl ParameterArgs {
    pub fn parameters(&self) -> Parameters {
        Parameters { replay_window: self.replay_window, ..Parameters::default() }
    }
}

pub fn pair(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok((name.trim().into(), value.trim().into()))
}

/// `NAME=KEY` or `NAME=KEY:WEIGHT`.
pub fn validator(text: &str) -> Result<Validator, String> {
    let (name, rest) = pair(text).map_err(|_| "expected NAME=KEY or NAME=KEY:WEIGHT")?;
    let (key, weight) = rest.split_once(':').unwrap_or((&rest, "1"));
    let key = key.parse().map_err(|error| format!("in the key, {error}"))?;
    let weight = Weight(weight.parse().map_err(|_| "the weight is not a whole number")?);
    Ok(Validator { name, key, weight })
}
