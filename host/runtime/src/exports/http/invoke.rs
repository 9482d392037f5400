//! Calls a guest's HTTP handler.

use http::{Request, Response, uri};
use wasmtime_wasi_http::{
    WasiBody, WasiHttpView,
    p2::bindings::http::types::{ErrorCode, Scheme},
};

use crate::{CallError, Export, instance::Instance, limits, text::cut};

/// A response whose body the guest may have yet to write, or the guest's refusal to give one.
pub(super) type Head = Result<Response<WasiBody>, CallError>;

pub(super) async fn invoke(
    instance: &mut Instance,
    request: Request<WasiBody>,
    on_head: impl FnOnce(Head) + Send + Sync + 'static,
) -> wasmtime::Result<()> {
    let started = instance.start().await?;
    let Instance { store, compiled, functions, .. } = instance;
    let handle = match &mut functions.http {
        Some(known) => known,
        unknown => unknown.insert(compiled.entry_points.function(Export::Http, started, store)?),
    };
    let is_secure = request.uri().scheme() == Some(&uri::Scheme::HTTPS);
    let scheme = if is_secure { Scheme::Https } else { Scheme::Http };
    let mut http = store.data_mut().http();
    let request = http.new_incoming_request(scheme, request)?;
    let response = http.new_response_outparam_from_callback(move |head| {
        on_head(head.map_err(|code| refusal(&code)));
    })?;
    handle.call_async(store, (request, response)).await
}

fn refusal(code: &ErrorCode) -> CallError {
    let message = match code {
        ErrorCode::InternalError(Some(message)) => message,
        other => &format!("it answered with the HTTP error {other:?}"),
    };
    CallError::Failed(cut(message, limits::LINE_BYTES).into_owned())
}

pub(super) fn no_response() -> CallError {
    CallError::protocol_violation("it returned without sending a response")
}
