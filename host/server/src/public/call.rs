//! Calls to an extension's handler.

use axum::{
    extract::{Request, State},
    http::{
        HeaderValue,
        header::{CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS},
    },
    response::{IntoResponse, Response},
};
use cubbyhole_rules::json;
use cubbyhole_runtime::Answer;
use cubbyhole_store::TokenScope;

use crate::{
    app::AppState,
    failure::Failure,
    http::{
        auth::Access,
        body,
        caller::{self, CallerHeader},
        conditions,
        extract::Path,
        idempotency::{self, KeyHeader},
        installs::InstallPath,
        middleware::call_options,
        openapi::Binary,
    },
    offload,
};

/// Call a function of an extension.
#[utoipa::path(post, path = "/v1/installs/{id}/call/{function}", tag = "extensions",
    params(InstallPath, ("function" = String, Path), KeyHeader, CallerHeader),
    request_body(description = "The function's input, as it is.",
        content((Option<Value> = "application/json"), (Option<Binary> = "application/octet-stream"))),
    responses(
        (status = 200, description = "The function's output, as it is.",
            headers(("Idempotency-Status" = String,
                description = "`stored`, `replayed` or `ignored`, if the request had a key.")),
            content((Value = "application/json"), (Binary = "application/octet-stream"))),
        (status = 409, description = "`CONFLICT`: the key was used with another function, input or caller."),
        (status = 422, description = "`EXTENSION_ERROR`: the function returned this message."),
        (status = 502, description = "`EXTENSION_FAILED`: it trapped, or reached a limit."),
    ))]
pub(super) async fn call(
    State(app): AppState,
    access: Access,
    Path((_install, function)): Path<(String, String)>,
    request: Request,
) -> Result<Response, Failure> {
    conditions::refuse_unsupported(request.headers(), false)?;
    let caller = access.token.as_ref().map(|token| caller::vouched_by(token, request.headers()));
    let mut options = call_options(request.headers(), caller.transpose()?.flatten());
    options.idempotency_key = idempotency::key(request.headers(), &access.scope, &function)?;
    options.allow_internal = matches!(access.token, Some(TokenScope::Operator));
    let input =
        body::read(request.into_body(), app.limits.call_body_bytes, app.limits.body_timeout);
    let Answer { output, idempotency: status, .. } =
        app.runtime.call_with_status(&access.scope, &function, &input.await?, options).await?;
    let (tenant, size) = (access.scope.tenant_id(), output.len());
    let (is_json, output) =
        offload::if_large(tenant, size, || (json::parse(&output).is_some(), output)).await;
    let media_type = if is_json { "application/json" } else { "application/octet-stream" };
    let headers = [
        (CONTENT_TYPE, HeaderValue::from_static(media_type)),
        (X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
    ];
    Ok((headers, idempotency::status_header(status), output).into_response())
}
