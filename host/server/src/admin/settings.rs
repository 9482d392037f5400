//! An install's settings.

use std::sync::Arc;

use axum::http::StatusCode;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    answer::{Answer, ok},
    paging::Page,
    target::{InstallPath, Target},
};
use crate::{
    app::App,
    failure::Failure,
    http::{
        extract::{Input, NoBody, NoQuery, Path},
        value::NewValue,
    },
    views::{Deleted, Setting},
};

pub(super) fn routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new().routes(routes!(list_settings)).routes(routes!(set_setting, delete_setting))
}

/// List an install's settings, with their values in force.
#[utoipa::path(get, path = "/v1/installs/{id}/settings", tag = "settings", params(InstallPath),
    responses((status = 200, description = "All of them.", body = Page<Setting>)))]
async fn list_settings(target: Target) -> Answer<Page<Setting>> {
    ok(Page::whole(target.data().settings().await?.into_iter().map(Setting::with_text)))
}

/// Set a setting.
#[utoipa::path(put, path = "/v1/installs/{id}/settings/{name}", tag = "settings",
    params(InstallPath, ("name" = String, Path)), request_body = NewValue,
    responses((status = 204, description = "It is set.")))]
async fn set_setting(
    target: Target,
    _: NoQuery,
    Path((_install, name)): Path<(String, String)>,
    Input(new): Input<NewValue>,
) -> Result<StatusCode, Failure> {
    target.data().set_setting(&name, new.value.get()).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Put a setting back to its default.
#[utoipa::path(delete, path = "/v1/installs/{id}/settings/{name}", tag = "settings",
    params(InstallPath, ("name" = String, Path)),
    responses((status = 200, description = "Whether it was set.", body = Deleted)))]
async fn delete_setting(
    target: Target,
    _: NoQuery,
    Path((_install, name)): Path<(String, String)>,
    _: NoBody,
) -> Answer<Deleted> {
    ok(target.data().delete_setting(&name).await?)
}
