//! An install's secrets. No route reads one back.

use std::sync::Arc;

use axum::http::StatusCode;
use serde::Deserialize;
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    answer::{Answer, ok},
    paging::Page,
    target::{InstallPath, Target},
};
use crate::{
    app::App,
    failure::Failure,
    http::extract::{Input, NoBody, NoQuery, Path},
    views::{Deleted, Encoded, SecretName},
};

pub(super) fn routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new().routes(routes!(list_secrets)).routes(routes!(set_secret, delete_secret))
}

/// Give one of the two.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct NewSecret {
    value_text: Option<String>,
    value_base64: Option<String>,
}

/// List the names of an install's secrets.
#[utoipa::path(get, path = "/v1/installs/{id}/secrets", tag = "secrets", params(InstallPath),
    responses((status = 200, description = "All of them.", body = Page<SecretName>)))]
async fn list_secrets(target: Target) -> Answer<Page<SecretName>> {
    ok(Page::whole(target.data().secret_names().await?.into_iter().map(|name| SecretName { name })))
}

/// Set a secret.
#[utoipa::path(put, path = "/v1/installs/{id}/secrets/{name}", tag = "secrets",
    params(InstallPath, ("name" = String, Path)), request_body = NewSecret,
    responses((status = 204, description = "It is sealed and stored.")))]
async fn set_secret(
    target: Target,
    _: NoQuery,
    Path((_install, name)): Path<(String, String)>,
    Input(new): Input<NewSecret>,
) -> Result<StatusCode, Failure> {
    let secret = Encoded { json: None, text: new.value_text, base64: new.value_base64 };
    target.data().set_secret(&name, &secret.decode("`valueText` or `valueBase64`")?).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Delete a secret.
#[utoipa::path(delete, path = "/v1/installs/{id}/secrets/{name}", tag = "secrets",
    params(InstallPath, ("name" = String, Path)),
    responses((status = 200, description = "Whether it was there.", body = Deleted)))]
async fn delete_secret(
    target: Target,
    _: NoQuery,
    Path((_install, name)): Path<(String, String)>,
    _: NoBody,
) -> Answer<Deleted> {
    ok(target.data().delete_secret(&name).await?)
}
