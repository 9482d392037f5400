//! Tenants and their quotas.

use std::sync::Arc;

use axum::extract::State;
use cubbyhole_rules::Quota;
use cubbyhole_store::{Removal, Tenant};
use serde::Deserialize;
use tracing::info;
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    answer::{Answer, Created, Removed, created, ok, removed},
    paging::{Page, Paging},
};
use crate::{
    app::{App, AppState},
    http::extract::{Input, NoBody, NoQuery, Path, Query},
};

pub(super) fn routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new()
        .routes(routes!(list_tenants, create_tenant))
        .routes(routes!(get_tenant, delete_tenant))
        .routes(routes!(set_tenant_quota))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewTenant {
    #[schema(pattern = "^[a-z0-9_][a-z0-9_.-]{0,99}$")]
    name: String,
}

/// List the tenants, by name.
#[utoipa::path(get, path = "/v1/tenants", tag = "tenants", params(Paging),
    responses((status = 200, description = "One page.", body = Page<Tenant>)))]
async fn list_tenants(State(app): AppState, Query(paging): Query<Paging>) -> Answer<Page<Tenant>> {
    let window = paging.window()?;
    ok(Page::of(app.store.tenants(&window).await?, &window, |tenant| tenant.name.clone()))
}

/// Create a tenant.
#[utoipa::path(post, path = "/v1/tenants", tag = "tenants", request_body = NewTenant, responses(
    (status = 201, description = "The tenant.", body = Tenant),
    (status = 409, description = "`CONFLICT`: the name is taken."),
))]
async fn create_tenant(
    State(app): AppState,
    _: NoQuery,
    Input(request): Input<NewTenant>,
) -> Created<Tenant> {
    let tenant = app.store.create_tenant(&request.name).await?;
    info!(name = %tenant.name, "created a tenant");
    created(tenant)
}

/// Show a tenant.
#[utoipa::path(get, path = "/v1/tenants/{tenant}", tag = "tenants",
    params(("tenant" = String, Path, description = "Its name or ID.")),
    responses((status = 200, description = "The tenant.", body = Tenant)))]
async fn get_tenant(State(app): AppState, Path(tenant): Path<String>) -> Answer<Tenant> {
    ok(app.store.tenant(&tenant).await?)
}

/// Delete a tenant, with its installs and all their data.
#[utoipa::path(delete, path = "/v1/tenants/{tenant}", tag = "tenants",
    params(("tenant" = String, Path, description = "Its name or ID.")),
    responses(
        (status = 200, description = "What went.", body = Removal),
        (status = 202, description = "It is removed, but rows are left to the sweeper.", body = Removal),
    ))]
async fn delete_tenant(
    State(app): AppState,
    _: NoQuery,
    Path(tenant): Path<String>,
    _: NoBody,
) -> Removed {
    let tenant = app.store.tenant(&tenant).await?;
    let removal = app.store.delete_tenant(tenant.id).await?;
    info!(name = %tenant.name, "deleted a tenant");
    removed(removal)
}

/// Set both of a tenant's quotas.
#[utoipa::path(put, path = "/v1/tenants/{tenant}/quota", tag = "tenants", request_body = Quota,
    params(("tenant" = String, Path, description = "Its name or ID.")),
    responses((status = 200, description = "The tenant.", body = Tenant)))]
async fn set_tenant_quota(
    State(app): AppState,
    _: NoQuery,
    Path(tenant): Path<String>,
    Input(quota): Input<Quota>,
) -> Answer<Tenant> {
    let tenant = app.store.tenant(&tenant).await?;
    ok(app.store.set_tenant_quota(tenant.id, quota).await?)
}
