//! Lets pages of the origins that the operator names use the public listener from a browser.

use axum::{
    extract::Request,
    http::{
        HeaderMap, HeaderValue, Method, StatusCode, Uri,
        header::{
            ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
            ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
            ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
        },
    },
    response::{IntoResponse, Response},
};
use cubbyhole_rules::text::quoted;

use crate::ServerError;

const ANY: &str = "*";
const PREFLIGHT_SECONDS: u32 = 600;
/// The headers that a page may read. The API's are named, for browsers that ignore the wildcard.
const EXPOSED: &str = "etag, idempotency-status, retry-after, x-request-id, *";

/// The origins, spelt as a browser sends them.
pub(crate) struct Cors(Vec<String>);

/// What the answer to one request says about its origin.
pub(super) struct CorsDecision {
    allowed: Option<HeaderValue>,
}

impl Cors {
    pub(crate) fn new(given: &[String]) -> Result<Self, ServerError> {
        let parse = |text: &str| {
            read_origin(text).ok_or_else(|| {
                ServerError::Options(format!(
                    "a CORS origin is a scheme and a host, such as https://app.example.com, or * \
                     alone for any, not {}",
                    quoted(text)
                ))
            })
        };
        let given = given.iter().map(|text| text.trim()).filter(|text| !text.is_empty());
        given.map(parse).collect::<Result<_, _>>().map(Self)
    }

    /// None if the operator has named no origin.
    pub(super) fn decide(&self, headers: &HeaderMap) -> Option<CorsDecision> {
        let is_named =
            |origin: &&HeaderValue| self.0.iter().any(|named| named == ANY || *origin == named);
        (!self.0.is_empty())
            .then(|| CorsDecision { allowed: headers.get(ORIGIN).filter(is_named).cloned() })
    }
}

impl CorsDecision {
    /// The answer to a preflight from a named origin. A browser sends no token with one.
    pub(super) fn preflight(&self, request: &Request) -> Option<Response> {
        let asked = request.headers();
        let method = asked.get(ACCESS_CONTROL_REQUEST_METHOD)?;
        if self.allowed.is_none() || request.method() != Method::OPTIONS {
            return None;
        }
        let mut headers = HeaderMap::new();
        headers.insert(ACCESS_CONTROL_ALLOW_METHODS, method.clone());
        for names in asked.get_all(ACCESS_CONTROL_REQUEST_HEADERS) {
            headers.append(ACCESS_CONTROL_ALLOW_HEADERS, names.clone());
        }
        headers.insert(ACCESS_CONTROL_MAX_AGE, PREFLIGHT_SECONDS.into());
        Some((StatusCode::NO_CONTENT, headers).into_response())
    }

    /// Adds itself to an answer. Cookies are never allowed, and a component's own CORS
    /// headers are left as they are.
    pub(super) fn mark(self, headers: &mut HeaderMap) {
        headers.append(VARY, HeaderValue::from_static("origin"));
        if let Some(origin) = self.allowed
            && !headers.contains_key(ACCESS_CONTROL_ALLOW_ORIGIN)
        {
            headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
            headers.append(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED));
        }
    }
}

/// Takes an origin as it is copied from an address bar: in any case, and with a last slash.
fn read_origin(text: &str) -> Option<String> {
    if text == ANY {
        return Some(text.to_owned());
    }
    let uri: Uri = text.to_ascii_lowercase().parse().ok()?;
    let (scheme, authority) = (uri.scheme_str()?, uri.authority()?.as_str());
    if uri.path() != "/" || text.contains(['*', '@', '?', '#']) {
        return None;
    }
    let host = match (scheme, uri.port_u16()) {
        ("http", Some(80)) | ("https", Some(443)) => uri.host()?,
        _ => authority,
    };
    Some(format!("{scheme}://{host}"))
}
