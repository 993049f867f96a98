//! Which `SUPRABFT_*` variables are settings, which are mistakes, and which are somebody else's.

use crate::Error;

const PREFIX: &str = "SUPRABFT_";
/// These belong to the command line, and are no settings.
const COMMAND_LINE: [&str; 2] = ["home", "token"];
/// A name shorter than this is a near miss at one slip, and a longer one at two.
const SHORT_NAME: usize = 7;

pub struct Variable {
    pub name: String,
    pub setting: String,
    pub value: String,
}

#[derive(Default)]
pub struct Variables {
    pub settings: Vec<Variable>,
    /// The names of those that are like no setting.
    pub ignored: Vec<String>,
}

impl Variables {
    /// Sorts this process's variables. `known` names every setting.
    pub fn read(known: &[String]) -> Result<Self, Error> {
        let mut variables = Self::default();
        for (name, value) in std::env::vars_os() {
            let name = name.to_string_lossy().into_owned();
            let Some(setting) = name.strip_prefix(PREFIX).map(str::to_lowercase) else { continue };
            let value = value.to_string_lossy().trim().to_owned();
            // Compose files and charts leave a variable empty when they are given no value for it.
            if value.is_empty() || COMMAND_LINE.contains(&setting.as_str()) {
                continue;
            }
            if known.contains(&setting) {
                variables.settings.push(Variable { name, setting, value });
            } else if is_service_link(&setting, &value) {
                continue;
            } else if let Some(meant) = near_miss(&setting, known) {
                let meant = meant.to_uppercase();
                return Err(Error::Setup(format!(
                    "{name}: unknown field `{setting}`; did you mean {PREFIX}{meant}?"
                )));
            } else {
                variables.ignored.push(name);
            }
        }
        Ok(variables)
    }
}

/// Kubernetes and Docker announce a service called `suprabft` or `suprabft-…` in variables such as
/// `…_SERVICE_HOST`, `…_SERVICE_PORT_GRPC`, `…_PORT=tcp://…` and `…_PORT_7100_TCP_ADDR`.
fn is_service_link(name: &str, value: &str) -> bool {
    let words: Vec<_> = name.split('_').collect();
    let is_link = |pair: &[&str]| match pair {
        ["service", "host" | "port"] => true,
        ["port", number] => number.parse::<u16>().is_ok(),
        _ => false,
    };
    words.windows(2).any(is_link) || words.last() == Some(&"port") && value.contains("://")
}

/// The name that was probably meant: one with a slip or two, or with a word more or less.
fn near_miss<'a>(name: &str, known: &'a [String]) -> Option<&'a str> {
    let extends = |long: &str, short: &str| {
        long.strip_prefix(short).is_some_and(|rest| rest.starts_with('_'))
    };
    let is_slip = |meant: &str| {
        let slips = if meant.len() < SHORT_NAME { 1 } else { 2 };
        strsim::damerau_levenshtein(name, meant) <= slips
    };
    let settings = || known.iter().map(String::as_str);
    let slipped = settings().chain(COMMAND_LINE).find(|meant| is_slip(meant));
    slipped.or_else(|| settings().find(|meant| extends(name, meant) || extends(meant, name)))
}
