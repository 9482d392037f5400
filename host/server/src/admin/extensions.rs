//! Extensions: publishing, looking before publishing, and removing.

use std::sync::Arc;

use axum::{
    body::Bytes,
    extract::{FromRequest, Request, State},
    http::header::CONTENT_TYPE,
};
use cubbyhole_rules::{Grants, Manifest, Version, limits::MANIFEST_BYTES};
use cubbyhole_store::{Extension, Removal};
use serde::{Deserialize, Serialize};
use tokio::sync::OwnedSemaphorePermit;
use tracing::info;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    answer::{Answer, Created, Removed, created, ok, removed},
    paging::{Page, Paging},
};
use crate::{
    app::{App, AppState},
    failure::Failure,
    http::{
        body,
        extract::{NoBody, NoQuery, Path, Query},
        json,
        openapi::Binary,
        value,
    },
    views::Raw,
};

pub(super) fn routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new()
        .routes(routes!(list_extensions, add_extension))
        .routes(routes!(get_extension, remove_extension))
        .routes(routes!(inspect))
}

/// A manifest, a component, or both. This manifest replaces one inside the component.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"manifest": {"name": "notes", "version": "1.0.0"}})))]
struct Package {
    /// An object with the keys of `cubbyhole.toml`, or that file's text. Schemas must be inline.
    #[serde(default)]
    #[schema(value_type = Value)]
    manifest: Option<Raw>,
    component_base64: Option<String>,
}

/// A request's body, which is either a component or a [`Package`].
struct Upload {
    manifest: Option<Manifest>,
    component: Option<Bytes>,
    _permit: OwnedSemaphorePermit,
}

impl FromRequest<Arc<App>> for Upload {
    type Rejection = Failure;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, Failure> {
        let media_type = request.headers().get(CONTENT_TYPE);
        let is_wasm = media_type.is_some_and(|media_type| media_type == "application/wasm");
        let in_base64 = app.runtime.options().component_bytes.div_ceil(3).saturating_mul(4);
        let limit = in_base64.saturating_add(2 * MANIFEST_BYTES);
        let permit = app.uploads.clone().acquire_owned().await.map_err(Failure::internal)?;
        let bytes = body::read(request.into_body(), limit, app.limits.body_timeout).await?;
        if is_wasm || bytes.starts_with(b"\0asm") {
            return Ok(Self { manifest: None, component: Some(bytes), _permit: permit });
        }
        Self::unpack(bytes, permit)
    }
}

impl Upload {
    fn unpack(bytes: Bytes, permit: OwnedSemaphorePermit) -> Result<Self, Failure> {
        let package: Package = json::parse(&json::to_utf8(bytes)?)?;
        let component = package.component_base64;
        let component = component.map(|text| value::from_base64("componentBase64", &text));
        let component = component.transpose()?.map(Bytes::from);
        let manifest = package.manifest.map(|json| read_manifest(json.get())).transpose()?;
        if manifest.is_none() && component.is_none() {
            let message = "send a component, or JSON with `manifest`, `componentBase64` or both";
            return Err(Failure::invalid(message));
        }
        Ok(Self { manifest, component, _permit: permit })
    }
}

fn read_manifest(json: &str) -> Result<Manifest, Failure> {
    match serde_json::from_str::<String>(json) {
        Ok(toml) => Manifest::parse(toml).map_err(|error| {
            Failure::invalid_field("manifest", error.to_string()).with("line", error.line)
        }),
        Err(_) => Ok(Manifest::from_json(json.as_bytes())?),
    }
}

/// List the extensions, by name and version.
///
/// `limit` counts names, and each name comes with all its versions.
#[utoipa::path(get, path = "/v1/extensions", tag = "extensions", params(Paging),
    responses((status = 200, description = "One page.", body = Page<Extension>)))]
async fn list_extensions(
    State(app): AppState,
    Query(paging): Query<Paging>,
) -> Answer<Page<Extension>> {
    let window = paging.window()?;
    ok(Page::of(app.store.extensions(&window).await?, &window, |version| version.name.clone()))
}

/// Add a version of an extension.
///
/// The component is compiled and checked first. Adding the same content again succeeds.
#[utoipa::path(post, path = "/v1/extensions", tag = "extensions",
    request_body(content((Binary = "application/wasm"), (Package = "application/json"))),
    responses(
        (status = 201, description = "The version.", body = Extension),
        (status = 409, description = "`CONFLICT`: that version has other content."),
    ))]
async fn add_extension(State(app): AppState, _: NoQuery, upload: Upload) -> Created<Extension> {
    let added = app.runtime.add_extension(upload.manifest.as_ref(), upload.component.as_deref());
    let added = added.await?;
    info!(name = %added.name, version = %added.version, "added an extension");
    created(added)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct WhichVersion {
    /// Without it, the latest.
    #[param(value_type = Option<String>)]
    version: Option<Version>,
}

/// Show a version of an extension.
#[utoipa::path(get, path = "/v1/extensions/{name}", tag = "extensions",
    params(("name" = String, Path), WhichVersion),
    responses((status = 200, description = "The version.", body = Extension)))]
async fn get_extension(
    State(app): AppState,
    Path(name): Path<String>,
    Query(which): Query<WhichVersion>,
) -> Answer<Extension> {
    ok(app.store.extension(&name, which.version.as_ref()).await?)
}

/// Remove every version of an extension, with its installs and their data in all tenants.
#[utoipa::path(delete, path = "/v1/extensions/{name}", tag = "extensions",
    params(("name" = String, Path)),
    responses(
        (status = 200, description = "What went.", body = Removal),
        (status = 202, description = "It is removed, but rows are left to the sweeper.", body = Removal),
    ))]
async fn remove_extension(
    State(app): AppState,
    _: NoQuery,
    Path(name): Path<String>,
    _: NoBody,
) -> Removed {
    let removal = app.store.remove_extension(&name).await?;
    info!(%name, "removed an extension");
    removed(removal)
}

/// What an upload is, and what it asks for.
#[derive(Serialize, ToSchema)]
struct Inspection {
    /// Null, like the version and the manifest, if there is no manifest.
    #[schema(required)]
    name: Option<String>,
    #[schema(value_type = Option<String>, required)]
    version: Option<Version>,
    #[schema(value_type = Option<Object>, required)]
    manifest: Option<Manifest>,
    /// Those of `handler`, `http` and `command` that the component exports.
    #[schema(value_type = Vec<String>)]
    exports: Vec<&'static str>,
    /// The capabilities that the component's imports stand for.
    #[schema(value_type = Vec<String>)]
    capabilities: Grants,
    size: usize,
}

/// Check an upload as for adding it, and add nothing.
#[utoipa::path(post, path = "/v1/inspect", tag = "extensions",
    request_body(content((Binary = "application/wasm"), (Package = "application/json"))),
    responses((status = 200, description = "What it is.", body = Inspection)))]
async fn inspect(State(app): AppState, _: NoQuery, upload: Upload) -> Answer<Inspection> {
    let Upload { mut manifest, component, _permit } = upload;
    let (mut exports, mut capabilities) = (Vec::new(), Grants::new());
    if let Some(component) = &component {
        let found = app.runtime.inspect(component).await?;
        let has = found.exports;
        let kinds = [("handler", has.handler), ("http", has.http), ("command", has.command)];
        exports.extend(kinds.into_iter().filter_map(|(name, has)| has.then_some(name)));
        capabilities = found.capabilities;
        manifest = manifest.or(found.manifest);
    }
    ok(Inspection {
        name: manifest.as_ref().map(Manifest::full_name),
        version: manifest.as_ref().map(|manifest| manifest.version.clone()),
        manifest,
        exports,
        capabilities,
        size: component.map_or(0, |component| component.len()),
    })
}
