//! Export, import and seed: an install's data as JSON Lines.

use std::{fs::File, sync::Arc};

use axum::{
    body::Body,
    extract::{Request, State},
    http::{HeaderMap, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
};
use cubbyhole_store::{ExportOptions, ImportOptions, Imported, SecretString, Seeded};
use futures::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use tracing::{info, warn};
use utoipa::IntoParams;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    answer::{Answer, ok},
    target::{InstallPath, Target},
};
use crate::{
    app::{App, AppState},
    failure::Failure,
    http::{
        body::Upload,
        extract::{NoQuery, Query},
        openapi::Binary,
    },
    offload,
};

pub(super) fn routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new().routes(routes!(export)).routes(routes!(import)).routes(routes!(seed))
}

fn passphrase(headers: &HeaderMap) -> Result<Option<SecretString>, Failure> {
    let Some(header) = headers.get("cubbyhole-passphrase") else { return Ok(None) };
    match str::from_utf8(header.as_bytes()) {
        Ok(text) if !text.is_empty() => Ok(Some(text.into())),
        _ => Err(Failure::invalid("`Cubbyhole-Passphrase` must be UTF-8 text, and not empty")),
    }
}

/// Export an install's data.
///
/// A failure midway breaks the connection, so a file that arrives whole is complete.
#[utoipa::path(get, path = "/v1/installs/{id}/export", tag = "transfer",
    params(InstallPath, ("Cubbyhole-Passphrase" = Option<String>, Header, nullable = false,
        description = "Include the secrets, sealed with this.")),
    responses(
        (status = 200, description = "JSON Lines.", body = Binary, content_type = "application/jsonl"),
        (status = 409, description = "`CONFLICT`: the master key is missing, or the install changed."),
    ))]
async fn export(
    State(app): AppState,
    target: Target,
    _: NoQuery,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let mut options = ExportOptions::default();
    options.passphrase = passphrase(&headers)?;
    info!(with_secrets = options.passphrase.is_some(), "exporting");
    let mut export = app.store.export(target.id(), options).await?;
    // Read one chunk before the headers go out, so that an early failure gets an error status.
    let first = export.next_chunk().await?;
    let rest = stream::try_unfold(export, |mut export| {
        offload::on_own_thread(async {
            export.next_chunk().await.map(|chunk| chunk.map(|chunk| (chunk, export)))
        })
    });
    let chunks = stream::iter(first.map(Ok))
        .chain(rest)
        .inspect_err(|error| warn!(%error, "an export failed midway"));
    Ok(([(CONTENT_TYPE, "application/jsonl")], Body::from_stream(chunks)).into_response())
}

/// Receives the whole body first, so that a slow or broken upload never reaches the database.
async fn spool(app: &App, body: Body) -> Result<File, Failure> {
    Upload::new(body, app.limits.import_bytes, app.limits.body_timeout)?.spool().await
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[into_params(parameter_in = Query)]
struct ImportQuery {
    /// Replace the data that the install holds.
    #[serde(default)]
    replace: bool,
    /// Also load, and count, the rows that the install's manifest or quotas no longer allow.
    #[serde(default)]
    as_is: bool,
    /// Also load the waiting jobs, which will then run. Otherwise they are dropped, and counted.
    #[serde(default)]
    jobs: bool,
}

/// Import an export into an install.
#[utoipa::path(post, path = "/v1/installs/{id}/import", tag = "transfer",
    params(InstallPath, ImportQuery, ("Cubbyhole-Passphrase" = Option<String>, Header,
        nullable = false, description = "The one that the export's secrets were sealed with.")),
    request_body(content = Binary, content_type = "application/octet-stream"),
    responses(
        (status = 200, description = "What came in.", body = Imported),
        (status = 409, description = "`NEEDS_CONSENT` or `CONFLICT`: the install holds data."),
    ))]
async fn import(
    State(app): AppState,
    target: Target,
    Query(query): Query<ImportQuery>,
    request: Request,
) -> Answer<Imported> {
    let mut options = ImportOptions::default();
    options.replace = query.replace;
    options.as_is = query.as_is;
    options.jobs = query.jobs;
    options.passphrase = passphrase(request.headers())?;
    let file = spool(&app, request.into_body()).await?;
    let imported = app.store.import(target.id(), file, options).await?;
    let Imported { records, objects, settings, secrets, jobs, misfits, .. } = imported;
    info!(records, objects, settings, secrets, jobs, misfits = misfits.total(), "imported");
    ok(imported)
}

/// Load fixtures into an install. It is safe to repeat.
#[utoipa::path(post, path = "/v1/installs/{id}/seed", tag = "transfer", params(InstallPath),
    request_body(content = Binary, content_type = "application/octet-stream"),
    responses(
        (status = 200, description = "What became of the entries.", body = Seeded),
        (status = 409, description = "`CONFLICT`: the install changed meanwhile."),
    ))]
async fn seed(State(app): AppState, target: Target, _: NoQuery, body: Body) -> Answer<Seeded> {
    let file = spool(&app, body).await?;
    ok(app.store.seed(target.id(), file).await?)
}
