//! How sets of acceptors are written, such as `2 of blues and (ann or 3 of (b, c, d, e))`.
//!
//! ```text
//! formula = term {"or" term}
//! term    = factor {"and" factor}
//! factor  = ACCEPTOR | "(" formula ")" | (NUMBER | "all") "of" (TEAM | "(" formula {"," formula} ")")
//! ```

use std::{collections::BTreeMap, iter::Peekable, vec};

use crate::ids::{AcceptorId, Acceptors, Id};

const KEYWORDS: [&str; 4] = ["all", "and", "of", "or"];
const PUNCTUATION: [char; 3] = ['(', ')', ','];
/// Keeps the stack small.
const MAX_NESTING: usize = 16;

#[derive(PartialEq)]
pub enum Formula {
    Acceptor(AcceptorId),
    /// So many of the parts must hold.
    Threshold(usize, Vec<Formula>),
}

/// What a formula may mention.
pub struct Names<'a> {
    pub acceptors: &'a [String],
    pub teams: BTreeMap<&'a str, Acceptors>,
}

impl Names<'_> {
    pub fn is_reserved(name: &str) -> bool {
        KEYWORDS.contains(&name) || name.parse::<usize>().is_ok()
    }

    pub fn acceptor(&self, name: &str) -> Result<AcceptorId, String> {
        match self.acceptors.iter().position(|acceptor| acceptor == name) {
            Some(index) => Ok(AcceptorId::at(index)),
            None if self.teams.contains_key(name) => Err(format!(
                "{name} is a team; say how many, as in `2 of {name}` or `all of {name}`"
            )),
            None => Err(format!("no acceptor is called `{name}`")),
        }
    }
}

impl Formula {
    pub fn parse(text: &str, names: &Names) -> Result<Self, String> {
        let mut spaced = text.to_owned();
        for mark in PUNCTUATION {
            spaced = spaced.replace(mark, &format!(" {mark} "));
        }
        let tokens = spaced.split_whitespace().collect::<Vec<_>>().into_iter().peekable();
        let mut parser = Parser { tokens, names, nesting: 0 };
        let formula = parser.formula()?;
        match parser.tokens.next() {
            None => Ok(formula),
            Some(token) => Err(format!("expected `and` or `or`, but found `{token}`")),
        }
    }

    pub fn holds_for(&self, set: Acceptors) -> bool {
        match self {
            Self::Acceptor(acceptor) => set.contains(*acceptor),
            Self::Threshold(needed, parts) => {
                parts.iter().filter(|part| part.holds_for(set)).take(*needed).count() == *needed
            }
        }
    }

    fn threshold(needed: usize, mut parts: Vec<Self>) -> Self {
        if parts.len() == 1 { parts.remove(0) } else { Self::Threshold(needed, parts) }
    }
}

struct Parser<'a> {
    tokens: Peekable<vec::IntoIter<&'a str>>,
    names: &'a Names<'a>,
    nesting: usize,
}

impl<'a> Parser<'a> {
    fn formula(&mut self) -> Result<Formula, String> {
        self.nesting += 1;
        if self.nesting > MAX_NESTING {
            return Err("it has too many parentheses within each other".into());
        }
        let terms = self.separated("or", Self::term)?;
        self.nesting -= 1;
        Ok(Formula::threshold(1, terms))
    }

    fn term(&mut self) -> Result<Formula, String> {
        let factors = self.separated("and", Self::factor)?;
        Ok(Formula::threshold(factors.len(), factors))
    }

    fn factor(&mut self) -> Result<Formula, String> {
        let token = self.next("an acceptor, or a threshold like `2 of (a, b, c)`")?;
        if token == "(" {
            let formula = self.formula()?;
            self.expect(")")?;
            return Ok(formula);
        }
        let number = token.parse::<usize>().ok();
        if number.is_none() && token != "all" {
            return self.names.acceptor(token).map(Formula::Acceptor);
        }
        self.expect("of")?;
        let parts = self.list()?;
        let needed = number.unwrap_or(parts.len());
        if !(1..=parts.len()).contains(&needed) {
            return Err(format!("it asks for {needed} of {}", parts.len()));
        }
        Ok(Formula::threshold(needed, parts))
    }

    fn list(&mut self) -> Result<Vec<Formula>, String> {
        let token = self.next("a team, or a list in parentheses")?;
        if token != "(" {
            let team = self.names.teams.get(token);
            let team = team.ok_or_else(|| format!("no team is called `{token}`"))?;
            return Ok(team.members().map(Formula::Acceptor).collect());
        }
        let parts = self.separated(",", Self::formula)?;
        self.expect(")")?;
        if (1..parts.len()).any(|index| parts[..index].contains(&parts[index])) {
            return Err("a list has the same member twice, which would count twice".into());
        }
        Ok(parts)
    }

    fn separated(
        &mut self,
        separator: &str,
        item: fn(&mut Self) -> Result<Formula, String>,
    ) -> Result<Vec<Formula>, String> {
        let mut items = vec![item(self)?];
        while self.tokens.next_if_eq(&separator).is_some() {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn next(&mut self, wanted: &str) -> Result<&'a str, String> {
        self.tokens.next().ok_or_else(|| format!("it ends where it needs {wanted}"))
    }

    fn expect(&mut self, wanted: &str) -> Result<(), String> {
        match self.next(&format!("`{wanted}`"))? {
            token if token == wanted => Ok(()),
            token => Err(format!("expected `{wanted}`, but found `{token}`")),
        }
    }
}
