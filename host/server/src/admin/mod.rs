//! The admin listener: metrics, the operator's API and the console.

mod calls;
mod extensions;
mod installs;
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
mod upkeep;
mod views;

use std::sync::Arc;

use axum::{
    Router,
    extract::{Request, State},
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
    app::{App, Shared},
    console,
    http::{
        auth,
        failure::{Code, Failure},
        front::{Door, Serve},
        health, openapi,
    },
};

/// Only the routes above the `route_layer` need the operator's token.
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
        .merge(records::routes())
        .merge(settings::routes())
        .merge(secrets::routes())
        .merge(objects::routes())
        .merge(transfer::routes())
        .merge(tokens::routes())
        .merge(upkeep::routes())
        .merge(status::routes())
        .merge(guarded_metrics)
        .route_layer(middleware::from_fn_with_state(app.clone(), require_operator))
        .merge(open_metrics)
        .merge(tokens::whoami_route())
        .merge(health::routes());
    openapi::finish(routes, "Cubbyhole: the operator's API")
        .merge(console::routes())
        .with_state(app)
}

async fn require_operator(
    State(app): Shared,
    request: Request,
    next: Next,
) -> Result<Response, Failure> {
    match auth::authenticate(&app, request.headers()).await? {
        TokenScope::Operator => Ok(next.run(request).await),
        _ => Err(Failure::new(Code::Unauthorized, "this route needs an operator's token")),
    }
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
