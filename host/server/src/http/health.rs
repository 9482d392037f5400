//! Liveness and readiness: the only routes that need no token.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{Json, extract::State, http::StatusCode};
use cubbyhole_store::Store;
use serde::Serialize;
use tokio::{sync::Mutex, time::timeout};
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::app::{App, Shared};

const PING_TIME: Duration = Duration::from_secs(2);

pub(crate) fn routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new().routes(routes!(health)).routes(routes!(readiness))
}

pub(crate) fn is_probe(path: &str) -> bool {
    matches!(path, "/healthz" | "/readyz")
}

/// Asks the database afresh for each probe. Probes that overlap share one answer, since anyone
/// can send them.
#[derive(Default)]
pub(crate) struct DatabaseProbe {
    last: Mutex<Option<(Instant, bool)>>,
}

impl DatabaseProbe {
    async fn is_up(&self, store: &Store) -> bool {
        let asked = Instant::now();
        let mut last = self.last.lock().await;
        if let Some((answered, is_up)) = *last
            && answered > asked
        {
            return is_up;
        }
        let is_up = matches!(timeout(PING_TIME, store.ping()).await, Ok(Ok(())));
        *last = Some((Instant::now(), is_up));
        is_up
    }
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
async fn readiness(State(app): Shared) -> (StatusCode, Json<Readiness>) {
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
