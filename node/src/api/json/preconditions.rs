//! `If-Match` and `If-None-Match` (RFC 9110, section 13). The entity tag of a key is its revision,
//! and nothing else has one.
//!
//! Nothing has a modification date, so the RFC has the conditions on dates ignored.

use axum::{
    extract::Request,
    http::{
        HeaderMap, HeaderName, HeaderValue, Method, StatusCode,
        header::{ETAG, IF_MATCH, IF_NONE_MATCH},
    },
    middleware::Next,
    response::{IntoResponse, Response},
};

use super::failure::{Failure, Kind};

/// What a request's URL names, as far as a precondition can tell.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Resource {
    Absent,
    Untagged,
    Revision(u64),
}

impl Resource {
    /// The store gives an absent key the revision 0.
    pub fn at(revision: u64) -> Self {
        if revision == 0 { Self::Absent } else { Self::Revision(revision) }
    }
}

#[derive(PartialEq, Eq)]
enum Tags {
    Any,
    /// Tags that cannot match any revision are left out.
    Revisions(Vec<u64>),
}

impl Tags {
    fn matches(&self, resource: Resource) -> bool {
        match (self, resource) {
            (Self::Any, _) => resource != Resource::Absent,
            (Self::Revisions(listed), Resource::Revision(revision)) => listed.contains(&revision),
            (Self::Revisions(_), _) => false,
        }
    }
}

#[derive(PartialEq, Eq)]
pub struct Preconditions {
    if_match: Option<Tags>,
    if_none_match: Option<Tags>,
}

impl Preconditions {
    pub const NONE: Self = Self { if_match: None, if_none_match: None };
    pub const IF_PRESENT: Self = Self { if_match: Some(Tags::Any), if_none_match: None };
    pub const IF_ABSENT: Self = Self { if_match: None, if_none_match: Some(Tags::Any) };

    pub fn of(headers: &HeaderMap) -> Result<Self, Failure> {
        Ok(Self {
            if_match: read_tags(headers, IF_MATCH)?,
            if_none_match: read_tags(headers, IF_NONE_MATCH)?,
        })
    }

    pub fn hold_for(&self, resource: Resource) -> bool {
        self.if_match_holds_for(resource)
            && !self.if_none_match.as_ref().is_some_and(|tags| tags.matches(resource))
    }

    fn if_match_holds_for(&self, resource: Resource) -> bool {
        self.if_match.as_ref().is_none_or(|tags| tags.matches(resource))
    }

    pub fn require(&self, resource: Resource) -> Result<(), Failure> {
        if self.hold_for(resource) { Ok(()) } else { Err(failed()) }
    }

    /// The revision that the client most likely expects a key to have, if they name any that will do.
    pub fn expected_revision(&self) -> Option<u64> {
        let candidates = match &self.if_match {
            Some(Tags::Revisions(listed)) => listed.as_slice(),
            _ => &[0],
        };
        candidates.iter().copied().filter(|it| self.hold_for(Resource::at(*it))).max()
    }
}

pub fn failed() -> Failure {
    let message = "If-Match or If-None-Match does not hold, so nothing was done";
    Failure::new(StatusCode::PRECONDITION_FAILED, Kind::CompareFailed, message)
}

pub fn entity_tag(revision: u64) -> [(HeaderName, String); 1] {
    [(ETAG, format!("\"{revision}\""))]
}

/// A read changes nothing, so its preconditions are tested on its answer.
pub async fn check_reads(request: Request, next: Next) -> Result<Response, Failure> {
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        return Ok(next.run(request).await);
    }
    let preconditions = Preconditions::of(request.headers())?;
    let response = next.run(request).await;
    let revision = response.headers().get(ETAG).and_then(revision_in);
    let resource = revision.map_or(Resource::Untagged, Resource::Revision);
    if response.status() != StatusCode::OK || preconditions.hold_for(resource) {
        return Ok(response);
    }
    let tag = revision.map(entity_tag);
    if preconditions.if_match_holds_for(resource) {
        return Ok((StatusCode::NOT_MODIFIED, tag, ()).into_response());
    }
    Ok((tag, failed()).into_response())
}

fn revision_in(tag: &HeaderValue) -> Option<u64> {
    parse_revision(tag.to_str().ok()?.trim_matches('"'))
}

/// Tags are compared as text, so `07` is not the revision 7.
fn parse_revision(text: &str) -> Option<u64> {
    text.parse().ok().filter(|revision: &u64| revision.to_string() == text)
}

fn read_tags(headers: &HeaderMap, name: HeaderName) -> Result<Option<Tags>, Failure> {
    let lines = headers.get_all(&name).iter().map(|it| String::from_utf8_lossy(it.as_bytes()));
    let lines: Vec<_> = lines.collect();
    if lines.is_empty() {
        return Ok(None);
    }
    let weak_tags_match = name == IF_NONE_MATCH;
    let malformed = || Failure::usage(format!("{name} takes * or revisions in quotes, like \"7\""));
    parse_tags(&lines.join(","), weak_tags_match).map(Some).ok_or_else(malformed)
}

fn parse_tags(list: &str, weak_tags_match: bool) -> Option<Tags> {
    const SEPARATORS: [char; 3] = [',', ' ', '\t'];
    let mut rest = list.trim_matches(SEPARATORS);
    if rest == "*" {
        return Some(Tags::Any);
    }
    let mut revisions = Vec::new();
    // A tag may have a comma between its quotes.
    loop {
        let weak = rest.strip_prefix("W/");
        let (tag, after) = weak.unwrap_or(rest).strip_prefix('"')?.split_once('"')?;
        if weak.is_none() || weak_tags_match {
            revisions.extend(parse_revision(tag));
        }
        if after.is_empty() {
            return Some(Tags::Revisions(revisions));
        }
        rest = after.trim_start().strip_prefix(',')?.trim_start_matches(SEPARATORS);
    }
}
