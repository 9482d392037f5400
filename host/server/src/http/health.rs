//! Liveness and readiness: the only routes that need no token.

use std::sync::Arc;

use axum::{Json, extract::State, http::StatusCode};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::app::{App, AppState};

pub(crate) fn routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new().routes(routes!(health)).routes(routes!(readiness))
}

pub(crate) fn is_probe(path: &str) -> bool {
    matches!(path, "/healthz" | "/readyz")
}

#[derive(Serialize, ToSchema)]
struct Health {
    /// Always `ok`.
    status: &'static str,
}

/// Is the process alive?
#[utoipa::path(get, path = "/healthz", tag = "health", security(()),
    responses((status = 200, description = "It is.", body = Health)))]
async fn health() -> Json<Health> {
    Json(Health { status: "ok" })
}

#[derive(Serialize, ToSchema)]
struct Readiness {
    /// `ok`, `unavailable` or `draining`.
    status: &'static str,
    /// `ok` or `unavailable`.
    database: &'static str,
    /// With the bridge on: `serving`, `standby` or `disconnected`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    nats: Option<&'static str>,
}

/// Should this runner be sent requests?
#[utoipa::path(get, path = "/readyz", tag = "health", security(()), responses(
    (status = 200, description = "The database is writable and has room, and NATS answers.", body = Readiness),
    (status = 503, description = "One of them fails, or the runner is stopping.", body = Readiness),
))]
async fn readiness(State(app): AppState) -> (StatusCode, Json<Readiness>) {
    let database_is_up = app.probe.is_up(&app.store).await;
    let nats_is_up = app.nats.as_ref().is_none_or(|nats| nats.is_ready());
    let (code, status) = if app.shutdown.begun.is_cancelled() {
        (StatusCode::SERVICE_UNAVAILABLE, "draining")
    } else if database_is_up && nats_is_up {
        (StatusCode::OK, "ok")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "unavailable")
    };
    let database = if database_is_up { "ok" } else { "unavailable" };
    let nats = app.nats.as_ref().map(|nats| nats.state().as_str());
    (code, Json(Readiness { status, database, nats }))
}
