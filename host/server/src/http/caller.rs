//! The `Cubbyhole-Caller` header: who a guest is told is calling.

use axum::http::{HeaderMap, HeaderName};
use cubbyhole_rules::Caller;
use cubbyhole_store::TokenScope;
use utoipa::IntoParams;

use crate::failure::{Code, Failure};

const CALLER: HeaderName = HeaderName::from_static("cubbyhole-caller");

// Describes the header to OpenAPI.
#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
#[expect(dead_code)]
pub(crate) struct CallerHeader {
    /// A JSON object of up to 4 KiB, such as the platform's signed-in user, which the extension
    /// can trust. It needs an operator's or a tenant's token.
    #[param(rename = "Cubbyhole-Caller", nullable = false)]
    caller: Option<String>,
}

/// The caller that a request names, if its token may name one. `token` must cover the install.
pub(crate) fn vouched_by(
    token: &TokenScope,
    headers: &HeaderMap,
) -> Result<Option<Caller>, Failure> {
    match token {
        TokenScope::Operator | TokenScope::Tenant(_) => read(headers),
        _ if headers.contains_key(CALLER) => {
            let message = "only an operator's or a tenant's token may send `Cubbyhole-Caller`";
            Err(Failure::new(Code::Unauthorized, message))
        }
        _ => Ok(None),
    }
}

/// The caller that a request names, whoever sent it.
pub(crate) fn read(headers: &HeaderMap) -> Result<Option<Caller>, Failure> {
    let mut values = headers.get_all(CALLER).iter();
    let Some(first) = values.next() else { return Ok(None) };
    // One of the two may be a client's own, which a proxy has passed on.
    if values.next().is_some() {
        return Err(Failure::invalid_field("caller", "`Cubbyhole-Caller` is sent more than once"));
    }
    let refusal = |error| Failure::from(error).with("field", "caller");
    Caller::new(first.as_bytes()).map(Some).map_err(refusal)
}

/// Takes the header out, so that a component never sees one that nobody vouches for.
pub(crate) fn remove(headers: &mut HeaderMap) {
    headers.remove(CALLER);
    remove_lookalike(headers);
}

/// CGI and WSGI read an underscore as a dash.
pub(crate) fn remove_lookalike(headers: &mut HeaderMap) {
    headers.remove("cubbyhole_caller");
}
