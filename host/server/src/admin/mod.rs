//! The admin listener: metrics, the operator's API and the console.

mod answer;
mod calls;
mod extensions;
mod installs;
mod jobs;
mod maintenance;
mod objects;
mod paging;
mod records;
mod secrets;
mod settings;
mod status;
mod target;
mod tenants;
mod tokens;
mod transfer;

use std::sync::Arc;

use axum::{
    Router,
    extract::{MatchedPath, Request, State},
    http::{
        HeaderValue,
        header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS},
    },
    middleware::{self, Next},
    response::{IntoResponse, Response},
};
use cubbyhole_store::TokenScope;
use tower::ServiceExt;
use utoipa_axum::router::OpenApiRouter;

use crate::{
    app::{App, AppState},
    console,
    failure::{Code, Failure},
    http::{auth, conditions, health, middleware::Serve, openapi},
    metrics::Door,
    offload,
};

/// The routes whose writes read `Conditions`.
const GUARDED_ROUTES: [&str; 2] =
    ["/v1/installs/{id}/record", "/v1/installs/{id}/objects/{type}/{objectId}"];

/// Only the routes that are merged before the `route_layer` need the operator's token.
fn router(app: Arc<App>, open_metrics: bool) -> Router {
    let (guarded_metrics, open_metrics) = match open_metrics {
        true => (OpenApiRouter::new(), status::open_metrics()),
        false => (status::metrics_route(), OpenApiRouter::new()),
    };
    let routes = OpenApiRouter::new()
        .merge(tenants::routes())
        .merge(extensions::routes())
        .merge(installs::routes())
        .merge(calls::routes())
        .merge(jobs::routes())
        .merge(records::routes())
        .merge(settings::routes())
        .merge(secrets::routes())
        .merge(objects::routes())
        .merge(transfer::routes())
        .merge(tokens::routes())
        .merge(maintenance::routes())
        .merge(status::routes())
        .merge(guarded_metrics)
        .route_layer(middleware::from_fn_with_state(app.clone(), serve_operator))
        .merge(open_metrics)
        .merge(tokens::whoami_route())
        .merge(health::routes());
    openapi::finish(routes, "Cubbyhole: the operator's API")
        .merge(console::routes())
        .with_state(app)
}

async fn serve_operator(
    State(app): AppState,
    route: MatchedPath,
    request: Request,
    next: Next,
) -> Result<Response, Failure> {
    if !matches!(auth::authenticate(&app, request.headers()).await?, TokenScope::Operator) {
        return Err(Failure::new(Code::Unauthorized, "this route needs an operator's token"));
    }
    if !request.method().is_safe() {
        conditions::refuse_unsupported(
            request.headers(),
            GUARDED_ROUTES.contains(&route.as_str()),
        )?;
    }
    // Uploads, manifests and pages can be large, and these requests are few.
    Ok(offload::on_own_thread(next.run(request)).await)
}

pub(crate) struct Site(Router);

impl Site {
    pub(crate) fn new(app: Arc<App>, open_metrics: bool) -> Self {
        Self(router(app, open_metrics))
    }
}

impl Serve for Site {
    async fn serve(&self, request: Request) -> (Door, Response) {
        let is_api = request.uri().path().starts_with("/v1/");
        let mut response = self.0.clone().oneshot(request).await.into_response();
        let headers = response.headers_mut();
        headers.entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
        headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        (if is_api { Door::Operator } else { Door::Other }, response)
    }
}
