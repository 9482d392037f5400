//! The public listener: storage, calls and `wasi:http` components.

mod call;
pub(crate) mod component;
mod operations;
mod storage;
mod wire;

use std::sync::Arc;

use axum::{
    Router,
    extract::Request,
    response::{IntoResponse, Response},
};
use tower::ServiceExt;
use utoipa::OpenApi;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    app::App,
    http::{
        front::{Door, Serve},
        health, openapi,
    },
};

// Components are served ahead of the router, but belong in its document.
#[derive(OpenApi)]
#[openapi(paths(component::under_prefix))]
struct Components;

pub(crate) struct Site {
    app: Arc<App>,
    router: Router,
}

impl Site {
    pub(crate) fn new(app: Arc<App>) -> Self {
        let mut routes = OpenApiRouter::with_openapi(Components::openapi())
            .merge(health::routes())
            .routes(routes!(storage::get, storage::put, storage::delete))
            .routes(routes!(storage::list))
            .routes(routes!(storage::bulk_put))
            .routes(routes!(call::call));
        if app.runner_token.is_some() {
            routes = routes.routes(routes!(storage::runner));
        }
        Self { router: openapi::finish(routes, "Cubbyhole").with_state(app.clone()), app }
    }

    async fn route(&self, request: Request) -> Response {
        self.router.clone().oneshot(request).await.into_response()
    }
}

impl Serve for Site {
    async fn serve(&self, request: Request) -> (Door, Response) {
        // A probe must be answered under load, and with the database away.
        if health::is_probe(request.uri().path()) {
            return (Door::Other, self.route(request).await);
        }
        let door = door(request.uri().path());
        let _place = match self.app.admission.admit() {
            Ok(place) => place,
            Err(refusal) => return (door, refusal.into_response()),
        };
        let app = &self.app;
        let host = component::host_name(&request);
        match component::owner(app, host).await {
            Err(failure) => (door, failure.into_response()),
            Ok(Some(install)) => {
                let answer = Box::pin(component::at_own_host(app, install, request));
                (Door::Component, answer.await.into_response())
            }
            Ok(None) if door == Door::Component => {
                (door, Box::pin(component::under_prefix(app, request)).await)
            }
            Ok(None) => (door, self.route(request).await),
        }
    }
}

fn door(path: &str) -> Door {
    if let Some(rest) = path.strip_prefix("/v1/installs/") {
        if rest.contains("/call/") { Door::Call } else { Door::Storage }
    } else if path.starts_with(component::PREFIX) {
        Door::Component
    } else if path.starts_with("/api/internal/") {
        Door::Runner
    } else {
        Door::Other
    }
}
