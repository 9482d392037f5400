//! The `Idempotency-Key` header of a call, and the `Idempotency-Status` of its answer.

use axum::http::{HeaderMap, HeaderName, HeaderValue};
use cubbyhole_runtime::IdempotencyStatus;
use cubbyhole_store::Scope;
use utoipa::IntoParams;

use crate::failure::Failure;

const KEY: HeaderName = HeaderName::from_static("idempotency-key");
const STATUS: HeaderName = HeaderName::from_static("idempotency-status");

// Describes the header to OpenAPI.
#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
#[expect(dead_code)]
pub(crate) struct KeyHeader {
    /// 1 to 255 characters. For 24 hours, a repeat of an atomic call with this key gets the first
    /// successful answer and writes nothing. A function that is not atomic ignores it.
    #[param(rename = "Idempotency-Key", nullable = false)]
    idempotency_key: Option<String>,
}

/// The request's key, if it has one. The runtime checks its length.
pub(crate) fn key(
    headers: &HeaderMap,
    scope: &Scope,
    function: &str,
) -> Result<Option<String>, Failure> {
    let mut values = headers.get_all(KEY).iter();
    let Some(first) = values.next() else { return Ok(None) };
    let fault = match str::from_utf8(first.as_bytes()) {
        _ if values.next().is_some() => "is sent more than once",
        Ok(key) => return Ok(Some(key.to_owned())),
        Err(_) => "is not UTF-8 text",
    };
    if scope.binding().manifest().is_atomic(function) {
        return Err(Failure::invalid(format!("`{KEY}` {fault}")));
    }
    // The runtime ignores an empty key, or refuses it if an upgrade has made the function atomic.
    Ok(Some(String::new()))
}

pub(crate) fn status_header(
    status: Option<IdempotencyStatus>,
) -> Option<[(HeaderName, HeaderValue); 1]> {
    status.map(|status| [(STATUS, HeaderValue::from_static(status.name()))])
}
