//! From `ifRevision` and the conditional headers to a guard.

use axum::{
    extract::FromRequestParts,
    http::{
        HeaderMap, HeaderName, HeaderValue, StatusCode,
        header::{CONTENT_RANGE, ETAG, IF_MATCH, IF_NONE_MATCH, IF_UNMODIFIED_SINCE},
        request::Parts,
    },
    response::{IntoResponse, Response},
};
use cubbyhole_rules::{Conflict, Error, Guard, Record, Stamp, text::quoted};
use utoipa::IntoParams;

use crate::failure::Failure;

const IF_REVISION_MATCH: HeaderName = HeaderName::from_static("if-revision-match");

/// Refuses a write that has a condition which the route cannot honour, since ignoring it would
/// overwrite what the client meant to protect. Guards pass only if the route `takes_guards`.
pub(crate) fn refuse_unsupported(headers: &HeaderMap, takes_guards: bool) -> Result<(), Failure> {
    let guards = [IF_MATCH, IF_NONE_MATCH, IF_REVISION_MATCH].into_iter().filter(|_| !takes_guards);
    let mut unsupported = guards.chain([IF_UNMODIFIED_SINCE, CONTENT_RANGE]);
    match unsupported.find(|name| headers.contains_key(name)) {
        Some(name) => Err(Failure::invalid(format!("this request cannot honour `{name}`"))),
        None => Ok(()),
    }
}

// Describes to OpenAPI the headers that `Conditions` reads.
#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
#[expect(dead_code)]
pub(crate) struct ConditionHeaders {
    /// Go on only if the record has one of these etags, or with `*` if it exists.
    #[param(rename = "If-Match", nullable = false)]
    if_match: Option<String>,
    /// Go on only if the record has none of these etags, or with `*` if it is absent.
    #[param(rename = "If-None-Match", nullable = false)]
    if_none_match: Option<String>,
    /// Go on only if the record has this revision.
    #[param(rename = "If-Revision-Match", nullable = false)]
    if_revision_match: Option<u64>,
}

/// The value of `If-Match` or `If-None-Match`.
enum Tags {
    Any,
    Listed(Vec<String>),
}

impl Tags {
    fn parse(headers: &HeaderMap, name: &HeaderName) -> Result<Option<Self>, Failure> {
        let mut tags = Vec::new();
        for line in headers.get_all(name) {
            let line =
                line.to_str().map_err(|_| Failure::invalid(format!("`{name}` is not ASCII")));
            for tag in line?.split(',').map(str::trim) {
                if tag == "*" {
                    return Ok(Some(Self::Any));
                }
                // A proxy that compresses marks the etag as weak. It still names one version.
                tags.push(tag.trim_start_matches("W/").trim_matches('"').to_owned());
            }
        }
        Ok((!tags.is_empty()).then_some(Self::Listed(tags)))
    }

    fn matches(&self, current: Option<&Stamp>) -> bool {
        match (self, current) {
            (_, None) => false,
            (Self::Any, Some(_)) => true,
            (Self::Listed(tags), Some(stamp)) => tags.contains(&stamp.etag.to_string()),
        }
    }
}

/// Every condition of a request. All of them must hold.
pub(crate) struct Conditions {
    revisions: Vec<u64>,
    if_match: Option<Tags>,
    if_none_match: Option<Tags>,
}

impl<S: Sync> FromRequestParts<S> for Conditions {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        let headers = &parts.headers;
        if !parts.method.is_safe() {
            refuse_unsupported(headers, true)?;
        }
        let revisions = headers.get_all(IF_REVISION_MATCH).iter().map(|value| {
            let text = String::from_utf8_lossy(value.as_bytes());
            text.trim_matches('"').parse().map_err(|_| {
                let given = quoted(&text);
                Failure::invalid(format!("`If-Revision-Match` is a whole number, not {given}"))
            })
        });
        Ok(Self {
            revisions: revisions.collect::<Result<_, _>>()?,
            if_match: Tags::parse(headers, &IF_MATCH)?,
            if_none_match: Tags::parse(headers, &IF_NONE_MATCH)?,
        })
    }
}

pub(crate) fn revision_guard(revision: Option<u64>) -> Guard {
    match revision {
        None => Guard::None,
        Some(0) => Guard::Absent,
        Some(revision) => Guard::Revision(revision),
    }
}

impl Conditions {
    pub(crate) fn is_empty(&self) -> bool {
        self.revisions.is_empty() && self.if_match.is_none() && self.if_none_match.is_none()
    }

    pub(crate) fn and_revision(mut self, revision: Option<u64>) -> Self {
        self.revisions.extend(revision);
        self
    }

    /// The guard for a write. The store takes one guard, so for several conditions this reads the
    /// `current` record, checks them against it, and guards the write by that record's etag.
    pub(crate) async fn guard(
        &self,
        current: impl Future<Output = Result<Option<Record>, Error>>,
    ) -> Result<Result<Guard, Conflict>, Error> {
        Ok(match (&self.revisions[..], &self.if_match, &self.if_none_match) {
            ([], None, None) => Ok(Guard::None),
            ([revision], None, None) => Ok(revision_guard(Some(*revision))),
            ([], Some(Tags::Listed(tags)), None) if tags.len() == 1 => {
                Ok(Guard::Etag(tags[0].clone()))
            }
            ([], None, Some(Tags::Any)) => Ok(Guard::Absent),
            _ => {
                let stamp = current.await?.map(|record| record.stamp);
                self.check(stamp.as_ref()).and_then(|()| match stamp {
                    Some(stamp) if self.is_unchanged(&stamp) => Err(Conflict::AlreadyExists(stamp)),
                    Some(stamp) => Ok(Guard::Etag(stamp.etag.to_string())),
                    None => Ok(Guard::Absent),
                })
            }
        })
    }

    /// The answer to a read of this version, which is `body` unless a condition says otherwise.
    pub(crate) fn answer(
        &self,
        stamp: &Stamp,
        body: impl IntoResponse,
    ) -> Result<Response, Failure> {
        self.check(Some(stamp))?;
        if self.is_unchanged(stamp) {
            return Ok(tagged(stamp, StatusCode::NOT_MODIFIED));
        }
        Ok(tagged(stamp, body))
    }

    fn check(&self, current: Option<&Stamp>) -> Result<(), Conflict> {
        for revision in &self.revisions {
            revision_guard(Some(*revision)).check(current)?;
        }
        if self.if_match.as_ref().is_some_and(|tags| !tags.matches(current)) {
            return Err(current.map_or(Conflict::Missing, |stamp| Conflict::Mismatch(*stamp)));
        }
        Ok(())
    }

    fn is_unchanged(&self, stamp: &Stamp) -> bool {
        self.if_none_match.as_ref().is_some_and(|tags| tags.matches(Some(stamp)))
    }
}

/// An answer with the `ETag` of this version.
pub(crate) fn tagged(stamp: &Stamp, answer: impl IntoResponse) -> Response {
    let mut response = answer.into_response();
    if let Ok(etag) = HeaderValue::try_from(format!("\"{}\"", stamp.etag)) {
        response.headers_mut().insert(ETAG, etag);
    }
    response
}

/// The failure of a write that needs something to be there, such as a guarded delete.
pub(crate) fn missing_as_not_found(conflict: Conflict) -> Failure {
    match conflict {
        Conflict::Missing => Failure::not_found(conflict.to_string()),
        _ => conflict.into(),
    }
}
