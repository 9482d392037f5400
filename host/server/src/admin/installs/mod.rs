//! Installs: their life cycle and their configuration.

mod requests;

use std::sync::Arc;

use axum::extract::State;
use cubbyhole_rules::UsageReport;
use cubbyhole_store::{Install, InstallFilter, InstallOptions, Origin, Removal};
use tracing::{info, warn};
use utoipa_axum::{router::OpenApiRouter, routes};

use self::requests::{ConfigChange, InstallQuery, NewInstall, Upgrade};
use super::{
    answer::{Answer, Created, Removed, created, ok, removed},
    paging::{Page, Paging},
    target::{InstallPath, Target},
};
use crate::{
    app::{App, AppState},
    http::extract::{Input, NoBody, NoQuery, Query},
};

pub(super) fn routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new()
        .routes(routes!(list_installs, install))
        .routes(routes!(get_install, configure, uninstall))
        .routes(routes!(upgrade))
        .routes(routes!(archive))
        .routes(routes!(restore))
        .routes(routes!(usage))
}

/// List installs, by tenant and name.
#[utoipa::path(get, path = "/v1/installs", tag = "installs", params(InstallQuery),
    responses((status = 200, description = "One page.", body = Page<Install>)))]
async fn list_installs(
    State(app): AppState,
    Query(query): Query<InstallQuery>,
) -> Answer<Page<Install>> {
    let window = Paging { cursor: query.cursor, limit: query.limit }.window()?;
    let mut filter = InstallFilter::default();
    filter.extension = query.extension;
    if let Some(tenant) = query.tenant {
        filter.tenant = Some(app.store.tenant(&tenant).await?.id);
    }
    ok(Page::of(app.store.installs(&filter, &window).await?, &window, |install| install.path()))
}

/// Install an extension for a tenant.
#[utoipa::path(post, path = "/v1/installs", tag = "installs", request_body = NewInstall, responses(
    (status = 201, description = "The install, with what it was granted.", body = Install),
    (status = 409, description = "`CONFLICT`: the tenant has an install of that name."),
))]
async fn install(
    State(app): AppState,
    _: NoQuery,
    Input(request): Input<NewInstall>,
) -> Created<Install> {
    let tenant = app.store.tenant(&request.tenant).await?;
    let mut options = InstallOptions::default();
    options.version = request.version;
    options.name = request.name;
    options.deny = request.deny;
    let install = app.store.install(tenant.id, &request.extension, options).await?;
    info!(path = %install.path(), id = %install.id, version = %install.version, "installed");
    created(install)
}

/// Show an install.
#[utoipa::path(get, path = "/v1/installs/{id}", tag = "installs", params(InstallPath),
    responses((status = 200, description = "The install.", body = Install)))]
async fn get_install(State(app): AppState, target: Target) -> Answer<Install> {
    ok(app.store.find_install(&target.id().to_string()).await?)
}

/// Change an install's grants, quotas, limits or exposure.
#[utoipa::path(patch, path = "/v1/installs/{id}", tag = "installs", params(InstallPath),
    request_body = ConfigChange,
    responses(
        (status = 200, description = "The install.", body = Install),
        (status = 409, description = "`CONFLICT`: another install has that host name."),
    ))]
async fn configure(
    State(app): AppState,
    target: Target,
    _: NoQuery,
    Input(change): Input<ConfigChange>,
) -> Answer<Install> {
    let install = app.store.configure(target.id(), |config| change.apply(config)).await?;
    info!("configured");
    ok(install)
}

/// Remove an install and all its data.
#[utoipa::path(delete, path = "/v1/installs/{id}", tag = "installs", params(InstallPath),
    responses(
        (status = 200, description = "What went.", body = Removal),
        (status = 202, description = "It is removed, but rows are left to the sweeper.", body = Removal),
    ))]
async fn uninstall(State(app): AppState, target: Target, _: NoQuery, _: NoBody) -> Removed {
    let removal = app.store.uninstall(target.id()).await?;
    info!("uninstalled");
    if target.own_scope().binding().install.origin == Origin::Bridge {
        warn!("revoke the plugin's NATS permissions, or its next `set` can install it again");
    }
    removed(removal)
}

/// Move an install to another version. It keeps its ID and its data.
#[utoipa::path(post, path = "/v1/installs/{id}/upgrade", tag = "installs", params(InstallPath),
    request_body = Option<Upgrade>,
    responses(
        (status = 200, description = "The install.", body = Install),
        (status = 409, description = "`NEEDS_CONSENT`: the message says what for."),
    ))]
async fn upgrade(
    State(app): AppState,
    target: Target,
    _: NoQuery,
    Input(request): Input<Upgrade>,
) -> Answer<Install> {
    let install = app.store.upgrade(target.id(), request.into()).await?;
    info!(version = %install.version, "upgraded");
    ok(install)
}

/// Stop all access to an install, and keep its data.
#[utoipa::path(post, path = "/v1/installs/{id}/archive", tag = "installs", params(InstallPath),
    responses((status = 200, description = "The install.", body = Install)))]
async fn archive(State(app): AppState, target: Target, _: NoQuery, _: NoBody) -> Answer<Install> {
    let install = app.store.archive(target.id()).await?;
    info!("archived");
    ok(install)
}

/// Bring an archived install back.
#[utoipa::path(post, path = "/v1/installs/{id}/restore", tag = "installs", params(InstallPath),
    responses((status = 200, description = "The install.", body = Install)))]
async fn restore(State(app): AppState, target: Target, _: NoQuery, _: NoBody) -> Answer<Install> {
    let install = app.store.restore(target.id()).await?;
    info!("restored");
    ok(install)
}

/// Show what an install and each of its namespaces hold.
#[utoipa::path(get, path = "/v1/installs/{id}/usage", tag = "installs", params(InstallPath),
    responses((status = 200, description = "Usage, beside the quotas.", body = UsageReport)))]
async fn usage(target: Target) -> Answer<UsageReport> {
    ok(target.data().usage().await?)
}
