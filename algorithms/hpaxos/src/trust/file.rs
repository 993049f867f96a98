//! The trust file as it is written, and the checks on its names and numbers.

use std::{collections::BTreeMap, time::Duration};

use serde::Deserialize;
use suprabft_chain::is_plain_name;
use suprabft_crypto::{PublicKey, Scheme};
use suprabft_files::is_address;

use super::{
    family::Family,
    formula::{Formula, Names},
    graph::{Graph, Written},
};
use crate::ids::Acceptors;

const MAX_ACCEPTORS: usize = 16;
const MAX_LEARNERS: usize = 8;
const MAX_PARTIES: usize = 16;
const DEFAULT_BALLOT_TIME: Duration = Duration::from_secs(2);
const SHORTEST_BALLOT_TIME: Duration = Duration::from_millis(10);
const LONGEST_BALLOT_TIME: Duration = Duration::from_secs(3600);
const DEFAULT_QUOTA: usize = 64;
const MAX_QUOTA: usize = 4096;

/// Which values are acceptable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Values {
    /// Any bytes that a party has signed.
    #[default]
    Any,
    /// A commit with every party's consent, or an abort that any party asks for.
    AtomicCommit,
}

/// Its maps put everything in order of name, so the order in the file does not matter.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TrustFile {
    #[serde(default)]
    pub values: Values,
    #[serde(default = "default_ballot_time", with = "humantime_serde")]
    pub ballot_time: Duration,
    #[serde(default = "default_quota")]
    pub quota: usize,
    pub acceptors: BTreeMap<String, AcceptorEntry>,
    #[serde(default)]
    pub parties: BTreeMap<String, PartyEntry>,
    #[serde(default)]
    teams: BTreeMap<String, Vec<String>>,
    learners: BTreeMap<String, LearnerEntry>,
    #[serde(default)]
    safe: Vec<SafeEntry>,
}

fn default_ballot_time() -> Duration {
    DEFAULT_BALLOT_TIME
}

fn default_quota() -> usize {
    DEFAULT_QUOTA
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AcceptorEntry {
    pub key: PublicKey,
    pub address: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PartyEntry {
    pub key: PublicKey,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LearnerEntry {
    quorums: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SafeEntry {
    between: Option<Vec<String>>,
    /// Every pair of these, and each with itself.
    among: Option<Vec<String>>,
    sets: String,
}

impl TrustFile {
    pub fn check(&self, scheme: &dyn Scheme) -> Result<(), String> {
        check_names("acceptors", &self.acceptors, 1, MAX_ACCEPTORS)?;
        check_names("learners", &self.learners, 1, MAX_LEARNERS)?;
        check_names("parties", &self.parties, 0, MAX_PARTIES)?;
        check_names("teams", &self.teams, 0, usize::MAX)?;
        let of_acceptors = self.acceptors.iter().map(|(name, entry)| (name, entry.key));
        let of_parties = self.parties.iter().map(|(name, entry)| (name, entry.key));
        check_keys(of_acceptors.chain(of_parties), scheme)?;
        for (name, entry) in &self.acceptors {
            if entry.address.as_deref().is_some_and(|address| !is_address(address)) {
                return Err(format!("the address of {name} is not HOST:PORT"));
            }
        }
        if !(SHORTEST_BALLOT_TIME..=LONGEST_BALLOT_TIME).contains(&self.ballot_time) {
            return Err("ballot_time must be from 10ms to 1h".into());
        }
        if !(1..=MAX_QUOTA).contains(&self.quota) {
            return Err(format!("quota must be from 1 to {MAX_QUOTA}"));
        }
        Ok(())
    }

    pub fn graph(&self) -> Result<Graph, String> {
        let acceptor_names: Vec<_> = self.acceptors.keys().cloned().collect();
        let learner_names: Vec<_> = self.learners.keys().cloned().collect();
        let names = self.names(&acceptor_names)?;

        let mut quorums = Vec::new();
        for (name, LearnerEntry { quorums: text }) in &self.learners {
            quorums
                .push(read(text, &names).map_err(|why| format!("the quorums of {name}: {why}"))?);
        }
        let none = Written { sets: Family::new(acceptor_names.len(), |_| false), text: "".into() };
        let mut safe = vec![vec![none; learner_names.len()]; learner_names.len()];
        for (number, entry) in (1..).zip(&self.safe) {
            let in_entry = |why| format!("[[safe]] table {number}: {why}");
            let sets = read(&entry.sets, &names).map_err(in_entry)?;
            for (a, b) in entry.ordered_pairs(&learner_names).map_err(in_entry)? {
                safe[a][b] = either(&safe[a][b], &sets, acceptor_names.len());
            }
        }
        Ok(Graph { acceptor_names, learner_names, quorums, safe })
    }

    fn names<'a>(&'a self, acceptors: &'a [String]) -> Result<Names<'a>, String> {
        if let Some(name) = acceptors.iter().find(|name| Names::is_reserved(name)) {
            return Err(format!(
                "an acceptor cannot be called {name}, which has a use in formulas"
            ));
        }
        let mut names = Names { acceptors, teams: BTreeMap::new() };
        for (team, members) in &self.teams {
            if acceptors.contains(team) {
                return Err(format!("{team} is both an acceptor and a team"));
            }
            let set: Result<Acceptors, _> = members.iter().map(|it| names.acceptor(it)).collect();
            let set = set.map_err(|why| format!("the team {team}: {why}"))?;
            if set.len() != members.len() {
                return Err(format!("the team {team} has the same member twice"));
            }
            names.teams.insert(team, set);
        }
        Ok(names)
    }
}

impl SafeEntry {
    fn ordered_pairs(&self, learners: &[String]) -> Result<Vec<(usize, usize)>, String> {
        let place = |name: &String| {
            let place = learners.iter().position(|learner| learner == name);
            place.ok_or_else(|| format!("no learner is called `{name}`"))
        };
        let mut pairs = Vec::new();
        match (self.between.as_deref(), &self.among) {
            (Some([a, b]), None) => pairs.extend([(place(a)?, place(b)?), (place(b)?, place(a)?)]),
            (None, Some(among)) if !among.is_empty() => {
                for a in among {
                    for b in among {
                        pairs.push((place(a)?, place(b)?));
                    }
                }
            }
            _ => return Err("give either `between` with two learners, or `among` with any".into()),
        }
        pairs.sort();
        pairs.dedup();
        Ok(pairs)
    }
}

fn read(text: &str, names: &Names) -> Result<Written, String> {
    let formula = Formula::parse(text, names)?;
    let sets = Family::new(names.acceptors.len(), |set| formula.holds_for(set));
    Ok(Written { sets, text: text.split_whitespace().collect::<Vec<_>>().join(" ") })
}

fn either(old: &Written, new: &Written, acceptors: usize) -> Written {
    if old.sets.is_empty() {
        return new.clone();
    }
    let sets = Family::new(acceptors, |set| old.sets.contains(set) || new.sets.contains(set));
    Written { sets, text: format!("{} or {}", old.text, new.text) }
}

fn check_names<T>(
    table: &str,
    entries: &BTreeMap<String, T>,
    fewest: usize,
    most: usize,
) -> Result<(), String> {
    if !(fewest..=most).contains(&entries.len()) {
        return Err(format!("it has {} {table}, and may have {fewest} to {most}", entries.len()));
    }
    match entries.keys().find(|name| !is_plain_name(name)) {
        Some(name) => Err(format!(
            "in [{table}], `{name}` is not 1 to 64 letters, digits, dots, hyphens and underscores"
        )),
        None => Ok(()),
    }
}

fn check_keys<'a>(
    owners: impl Iterator<Item = (&'a String, PublicKey)>,
    scheme: &dyn Scheme,
) -> Result<(), String> {
    let mut seen = BTreeMap::new();
    for (name, key) in owners {
        if !scheme.is_sound(&key) {
            return Err(format!("the key of {name} is not one that `suprabft keygen` prints"));
        }
        if let Some(other) = seen.insert(key, name) {
            return Err(format!("{other} and {name} have the same key"));
        }
    }
    Ok(())
}
