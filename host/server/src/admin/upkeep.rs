//! Work on the whole database, on demand.

use std::sync::Arc;

use axum::extract::State;
use serde::Serialize;
use tracing::info;
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::views::{Answer, ok};
use crate::{
    app::{App, Shared},
    http::extract::{NoBody, NoQuery},
    sweeper,
};

pub(super) fn routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new().routes(routes!(sweep)).routes(routes!(rotate_key))
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Swept {
    /// Expired records deleted.
    expired: u64,
    /// Rows of removed installs deleted.
    torn_down: u64,
    milliseconds: u64,
}

/// Sweep now.
#[utoipa::path(post, path = "/v1/sweep", tag = "upkeep",
    responses((status = 200, description = "What was deleted.", body = Swept)))]
async fn sweep(State(app): Shared, _: NoQuery, _: NoBody) -> Answer<Swept> {
    let swept = sweeper::sweep(&app).await?;
    let milliseconds = swept.took.as_millis() as u64;
    ok(Swept { expired: swept.expired, torn_down: swept.torn_down, milliseconds })
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Rotation {
    /// Secrets sealed anew.
    resealed: u64,
    /// Whether a key was added to this runner's key file.
    new_key: bool,
}

/// Seal every secret with a new master key.
#[utoipa::path(post, path = "/v1/rotate-key", tag = "upkeep", responses(
    (status = 200, description = "What was done.", body = Rotation),
    (status = 409, description = "`CONFLICT`: there is no key to rotate to."),
))]
async fn rotate_key(State(app): Shared, _: NoQuery, _: NoBody) -> Answer<Rotation> {
    let rotation = app.store.rotate_master_key().await?;
    info!(resealed = rotation.resealed, new_key = rotation.new_key, "rotated the master key");
    ok(Rotation { resealed: rotation.resealed, new_key: rotation.new_key })
}
