//! Work on the whole database, on demand.

use std::sync::Arc;

use axum::extract::State;
use cubbyhole_store::{Rotation, Swept};
use tracing::info;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::answer::{Answer, ok};
use crate::{
    app::{App, AppState},
    http::extract::{NoBody, NoQuery},
    sweeper,
};

pub(super) fn routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new().routes(routes!(sweep)).routes(routes!(rotate_key))
}

/// Sweep now.
#[utoipa::path(post, path = "/v1/sweep", tag = "upkeep",
    responses((status = 200, description = "What was deleted.", body = Swept)))]
async fn sweep(State(app): AppState, _: NoQuery, _: NoBody) -> Answer<Swept> {
    ok(sweeper::sweep(&app).await?)
}

/// Seal every secret with a new master key.
#[utoipa::path(post, path = "/v1/rotate-key", tag = "upkeep", responses(
    (status = 200, description = "What was done.", body = Rotation),
    (status = 409, description = "`CONFLICT`: there is no key to rotate to."),
))]
async fn rotate_key(State(app): AppState, _: NoQuery, _: NoBody) -> Answer<Rotation> {
    let rotation = app.store.rotate_master_key().await?;
    info!(resealed = rotation.resealed, new_key = rotation.new_key, "rotated the master key");
    ok(rotation)
}
