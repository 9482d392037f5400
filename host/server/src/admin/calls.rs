//! Trying a function, with its log lines in the answer.

use std::{sync::Arc, time::Instant};

use axum::{
    Json,
    extract::{Request, State},
    response::IntoResponse,
};
use cubbyhole_runtime::{CallError, CallErrorCase, IdempotencyStatus, Source};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::target::{InstallPath, Target};
use crate::{
    app::{App, AppState},
    failure::Failure,
    http::{
        body,
        caller::{self, CallerHeader},
        extract::{Path, Query},
        idempotency::{self, KeyHeader},
        middleware::call_options,
        openapi::Binary,
    },
    views::{Encoded, Raw},
};

pub(super) fn routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new().routes(routes!(call))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct CallQuery {
    /// Give output that is UTF-8 as `outputText`, even if it is JSON.
    #[serde(default)]
    text: bool,
}

/// How a call went. If it is `ok`, one of the output fields is there, and otherwise `error`.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct CallReport {
    ok: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Value)]
    output: Option<Raw>,
    #[serde(skip_serializing_if = "Option::is_none")]
    output_text: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    output_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<Failure>,
    /// `stored`, `replayed` or `ignored`, if the call had an `Idempotency-Key` and is `ok`.
    #[serde(skip_serializing_if = "Option::is_none")]
    idempotency_status: Option<&'static str>,
    logs: Vec<LogLine>,
    milliseconds: f64,
}

#[derive(Serialize, ToSchema)]
struct LogLine {
    /// `trace`, `debug`, `info`, `warn`, `error`, `stdout` or `stderr`.
    level: String,
    message: String,
}

impl LogLine {
    fn new(source: Source, text: &str) -> Self {
        let level = match source {
            Source::Log(level) => level.to_string().to_lowercase(),
            Source::Stderr => "stderr".to_owned(),
            _ => "stdout".to_owned(),
        };
        Self { level, message: text.to_owned() }
    }
}

/// Call a function, and see its log lines.
///
/// A call that ran is 200 even if it failed, since its lines then matter most.
#[utoipa::path(post, path = "/v1/installs/{id}/call/{function}", tag = "installs",
    params(InstallPath, ("function" = String, Path), CallQuery, KeyHeader, CallerHeader),
    request_body(description = "The function's input, as it is.",
        content((Option<Value> = "application/json"), (Option<Binary> = "application/octet-stream"))),
    responses(
        (status = 200, description = "How it went.", body = CallReport,
            headers(("Idempotency-Status" = String,
                description = "`stored`, `replayed` or `ignored`, if the request had a key."))),
        (status = 409, description = "`CONFLICT`: the key was used with another function, input or caller."),
    ))]
async fn call(
    State(app): AppState,
    target: Target,
    Path((_install, function)): Path<(String, String)>,
    Query(query): Query<CallQuery>,
    request: Request,
) -> Result<impl IntoResponse, Failure> {
    // The runtime bounds the lines of a call.
    let lines = Arc::new(Mutex::new(Vec::new()));
    let mut options = call_options(request.headers(), caller::read(request.headers())?);
    options.idempotency_key = idempotency::key(request.headers(), target.own_scope(), &function)?;
    options.allow_internal = true;
    options.always_log_failure = true;
    options.sink = Some(Arc::new({
        let lines = lines.clone();
        move |source: Source, text: &str| lines.lock().push(LogLine::new(source, text))
    }));
    let input =
        body::read(request.into_body(), app.limits.call_body_bytes, app.limits.body_timeout);
    let input = input.await?;

    let started = Instant::now();
    let outcome =
        app.runtime.call_with_status(target.own_scope(), &function, &input, options).await;
    let milliseconds = started.elapsed().as_micros() as f64 / 1000.0;
    let status = outcome.as_ref().ok().and_then(|answer| answer.idempotency);
    let (output, error) = match outcome {
        Ok(answer) => (Encoded::preferring_text(&answer.output, query.text), None),
        Err(error) => (Encoded::default(), Some(extension_failure(error)?)),
    };
    let logs = std::mem::take(&mut *lines.lock());
    let report = CallReport {
        ok: error.is_none(),
        output: output.json,
        output_text: output.text,
        output_base64: output.base64,
        error,
        idempotency_status: status.map(IdempotencyStatus::name),
        logs,
        milliseconds,
    };
    Ok((idempotency::status_header(status), Json(report)))
}

/// `Ok` if the extension is what failed, which goes in the report beside its log lines. `Err` if
/// the call never reached it, which fails the request itself.
fn extension_failure(error: CallError) -> Result<Failure, Failure> {
    use CallErrorCase as Case;
    match error.case() {
        Case::Trap(trap) => Ok(Failure::from(error.clone()).with("backtrace", &trap.backtrace)),
        Case::Failed(_) | Case::Limit(_) | Case::Unloadable(_) => Ok(error.into()),
        Case::NoComponent
        | Case::NoExport(_)
        | Case::NoFunction(_)
        | Case::IdempotencyKeyReused
        | Case::TenantBusy
        | Case::RunnerBusy
        | Case::TenantMemoryBusy
        | Case::RunnerMemoryBusy
        | Case::Store(_) => Err(error.into()),
    }
}

#[cfg(test)]
mod tests {
    use cubbyhole_runtime::Fault;

    use super::*;

    #[test]
    fn a_call_is_reported_if_the_extension_failed_or_was_stopped() {
        for error in CallError::samples() {
            let ran = error.fault() == Fault::Extension || matches!(error, CallError::Limit(_));
            let report = extension_failure(error.clone()).ok();
            assert_eq!(report.is_some(), ran, "{error}");
            let has_backtrace = serde_json::json!(report)["details"]["backtrace"].is_array();
            assert_eq!(has_backtrace, matches!(error, CallError::Trap(_)), "{error}");
        }
    }
}
