//! What the runner has counted: for Prometheus, and as JSON for live charts.

use std::{sync::Arc, time::Duration};

use axum::{Json, extract::State, http::header::CONTENT_TYPE, response::IntoResponse};
use cubbyhole_store::Totals;
use serde::Serialize;
use tokio::time::timeout;
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    app::{App, AppState},
    metrics::{BUCKET_BOUNDS, TallySnapshot},
};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const TOTALS_TIME: Duration = Duration::from_secs(2);

pub(super) fn routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new().routes(routes!(stats))
}

pub(super) fn metrics_route() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new().routes(routes!(metrics))
}

/// The same route, with a document that says that it needs no token.
pub(super) fn open_metrics() -> OpenApiRouter<Arc<App>> {
    let mut route = metrics_route();
    let paths = route.get_openapi_mut().paths.paths.values_mut();
    for operation in paths.filter_map(|path| path.get.as_mut()) {
        operation.security = Some(Vec::new());
    }
    route
}

/// None if the database is slow or away. The runner's own counts matter most then, and must still
/// be served.
async fn totals(app: &App) -> Option<Totals> {
    timeout(TOTALS_TIME, app.store.totals()).await.ok()?.ok()
}

/// Metrics for Prometheus.
#[utoipa::path(get, path = "/metrics", tag = "status", responses((status = 200,
    description = "OpenMetrics text.", body = String, content_type = "application/openmetrics-text")))]
async fn metrics(State(app): AppState) -> impl IntoResponse {
    let backlog = timeout(TOTALS_TIME, app.metrics.backlog.refresh(&app.store));
    let jobs = timeout(TOTALS_TIME, app.metrics.jobs.refresh(&app.store));
    let (totals, ..) = tokio::join!(totals(&app), backlog, jobs);
    let text = app.metrics.render(totals, &app.runtime.stats(), app.admission.in_flight());
    ([(CONTENT_TYPE, OPEN_METRICS)], text)
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Stats {
    uptime_seconds: f64,
    /// The upper ends of the tallies' buckets.
    bucket_bounds_seconds: Vec<f64>,
    /// Guest calls.
    calls: TallySnapshot,
    /// Store operations, through every door.
    operations: TallySnapshot,
    /// Requests for storage, calls and components. An error is a status from 500 up.
    requests: TallySnapshot,
    /// Null while the database does not answer.
    #[schema(required)]
    totals: Option<Totals>,
}

/// What this runner has counted since it started.
#[utoipa::path(get, path = "/v1/stats", tag = "status",
    responses((status = 200, description = "The counts.", body = Stats)))]
async fn stats(State(app): AppState) -> Json<Stats> {
    let totals = totals(&app).await;
    let metrics = &app.metrics;
    Json(Stats {
        uptime_seconds: metrics.started.elapsed().as_secs_f64(),
        bucket_bounds_seconds: BUCKET_BOUNDS.to_vec(),
        calls: metrics.call_tally.read(),
        operations: metrics.operation_tally.read(),
        requests: metrics.request_tally.read(),
        totals,
    })
}
