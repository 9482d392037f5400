//! Extractors that refuse with the API's error body, where axum's would send plain text.

use std::sync::Arc;

use axum::{
    body::Bytes,
    extract::{self, FromRequest, FromRequestParts, Request},
    http::{Uri, request::Parts},
};
use cubbyhole_rules::text;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;

use super::{body, json};
use crate::{app::App, failure::Failure};

/// Bytes in a JSON body: room for a full bulk put in base64.
const JSON_BODY_BYTES: usize = 1024 * 1024;

/// A route's path parameters.
pub(crate) struct Path<T>(pub(crate) T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Path<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Failure> {
        match extract::Path::from_request_parts(parts, state).await {
            Ok(extract::Path(params)) => Ok(Self(params)),
            Err(refusal) => Err(Failure::invalid(text::with_suggestion(&refusal.body_text()))),
        }
    }
}

/// A query string.
pub(crate) struct Query<T>(pub(crate) T);

impl<T: DeserializeOwned> Query<T> {
    pub(crate) fn parse(uri: &Uri) -> Result<T, Failure> {
        // The parser would put U+FFFD for such bytes, and so name another key.
        if percent_decode_str(uri.query().unwrap_or_default()).decode_utf8().is_err() {
            return Err(Failure::invalid("the query string is not UTF-8 text"));
        }
        let refusal = match extract::Query::try_from_uri(uri) {
            Ok(extract::Query(query)) => return Ok(query),
            Err(refusal) => refusal.body_text(),
        };
        let cause = match refusal.find("unknown field `") {
            Some(start) => &refusal[start..],
            None => refusal.split_once(": ").map_or(refusal.as_str(), |(_, cause)| cause),
        };
        Err(Failure::invalid(format!("in the query string: {}", text::with_suggestion(cause))))
    }
}

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        Self::parse(&parts.uri).map(Self)
    }
}

/// Refuses a query string, so that a guard or an option put there is not silently dropped.
pub(crate) struct NoQuery;

impl<S: Sync> FromRequestParts<S> for NoQuery {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Failure> {
        match parts.uri.query() {
            None | Some("") => Ok(Self),
            Some(query) => Err(Failure::invalid(format!(
                "this request takes no query string, and has {}",
                text::quoted(query)
            ))),
        }
    }
}

/// The bytes of a body that is to be read as JSON.
pub(crate) struct JsonBytes(pub(crate) Bytes);

impl FromRequest<Arc<App>> for JsonBytes {
    type Rejection = Failure;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, Failure> {
        let bytes = body::read(request.into_body(), JSON_BODY_BYTES, app.limits.body_timeout);
        json::to_utf8(bytes.await?).map(Self)
    }
}

/// A JSON object, whatever the request's content type says.
pub(crate) struct Input<T>(pub(crate) T);

impl<T: DeserializeOwned> FromRequest<Arc<App>> for Input<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, Failure> {
        let JsonBytes(bytes) = JsonBytes::from_request(request, app).await?;
        json::parse(&bytes).map(Self)
    }
}

/// Refuses a body with anything in it, so that a guard or an option there is not silently dropped.
pub(crate) struct NoBody;

impl FromRequest<Arc<App>> for NoBody {
    type Rejection = Failure;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, Failure> {
        match JsonBytes::from_request(request, app).await?.0.trim_ascii() {
            b"" | b"{}" => Ok(Self),
            _ => Err(Failure::invalid("this request takes no body")),
        }
    }
}
