//! Which bearer token goes to which endpoint.
//!
//! Whoever is sent a token can use it, so each goes to one endpoint only, and not in the clear.

use super::address::Address;
use crate::Error;

#[derive(Default)]
pub(crate) struct Tokens {
    /// A token that names no endpoint, and so needs a client with only one.
    pub bare: Option<String>,
    /// Each endpoint, as the user wrote it, with its token.
    pub by_endpoint: Vec<(String, String)>,
    pub allow_insecure: bool,
}

impl Tokens {
    /// Returns the token, if any, for each of `addresses`.
    pub fn assign(
        &self,
        addresses: &[Address],
        has_authority: bool,
    ) -> Result<Vec<Option<&str>>, Error> {
        let all = || addresses.iter().map(Address::to_string).collect::<Vec<_>>().join(", ");
        if self.bare.is_some() && addresses.len() > 1 {
            return Err(Error::Setup(format!(
                "a token belongs to one endpoint, and this client has several ({}); give each its \
                 own with `--token-file URL=FILE`, or in Rust with `Builder::token_for`",
                all()
            )));
        }
        let mut tokens = vec![self.bare.as_deref(); addresses.len()];
        for (endpoint, token) in &self.by_endpoint {
            let owner = Address::parse(endpoint, has_authority)?;
            let Some(index) = addresses.iter().position(|address| *address == owner) else {
                return Err(Error::Setup(format!(
                    "a token is given for {owner}, which is not one of the endpoints ({})",
                    all()
                )));
            };
            tokens[index] = Some(token);
        }
        for (address, token) in addresses.iter().zip(&tokens) {
            let is_exposed = token.is_some() && !address.is_tls && !address.is_loopback();
            if is_exposed && !self.allow_insecure {
                return Err(Error::Setup(format!(
                    "the token for {address} would cross the network in the clear; use https, or \
                     on a private network add `--allow-insecure-token`, or in Rust \
                     `Builder::allow_insecure_token`"
                )));
            }
        }
        Ok(tokens)
    }
}
