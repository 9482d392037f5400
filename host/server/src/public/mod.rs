//! The public listener: storage, calls and `wasi:http` components.

mod bodies;
mod call;
pub(crate) mod component;
pub(crate) mod cors;
mod operations;
mod storage;
mod stream;

use std::sync::Arc;

use axum::{
    Router,
    extract::Request,
    response::{IntoResponse, Response},
};
use cubbyhole_store::Scope;
use tower::ServiceExt;
use utoipa::OpenApi;
use utoipa_axum::{router::OpenApiRouter, routes};

use self::cors::{Cors, CorsDecision};
use crate::{
    app::App,
    failure::Failure,
    http::{health, middleware::Serve, openapi},
    metrics::Door,
};

// Components are served ahead of the router, but belong in its document.
#[derive(OpenApi)]
#[openapi(paths(component::under_prefix))]
struct Components;

pub(crate) struct Site {
    app: Arc<App>,
    cors: Cors,
    router: Router,
}

impl Site {
    pub(crate) fn new(app: Arc<App>, cors: Cors) -> Self {
        let mut routes = OpenApiRouter::with_openapi(Components::openapi())
            .merge(health::routes())
            .routes(routes!(storage::get, storage::put, storage::delete))
            .routes(routes!(storage::list))
            .routes(routes!(storage::bulk_put))
            .routes(routes!(call::call));
        if app.runner_token.is_some() {
            routes = routes.routes(routes!(storage::runner));
        }
        Self { router: openapi::finish(routes, "Cubbyhole").with_state(app.clone()), app, cors }
    }

    async fn route(&self, request: Request) -> Response {
        self.router.clone().oneshot(request).await.into_response()
    }

    /// The install that the operator gave this host name to, if there is one.
    async fn owner(&self, host: Option<String>) -> Result<Option<Scope>, Failure> {
        let Some(host) = host else { return Ok(None) };
        let Some(install) = self.app.store.install_by_host(&host).await? else { return Ok(None) };
        self.app.store.scope(install).await?.ok_or_else(Failure::no_such_install).map(Some)
    }

    async fn dispatch(
        &self,
        request: Request,
        cors: &mut Option<CorsDecision>,
    ) -> (Door, Response) {
        // A probe must be answered under load, and with the database away.
        if health::is_probe(request.uri().path()) {
            let preflight = cors.as_ref().and_then(|cors| cors.preflight(&request));
            return match preflight {
                Some(answer) => (Door::Other, answer),
                None => (Door::Other, self.route(request).await),
            };
        }
        let (app, door) = (&self.app, door(request.uri().path()));
        let _permit = match app.admission.admit() {
            Ok(permit) => permit,
            Err(refusal) => return (door, refusal.into_response()),
        };
        let host = component::host_name(&request);
        let owner = match self.owner(host).await {
            Ok(owner) => owner,
            Err(failure) => return (door, failure.into_response()),
        };
        // With an origin of its own and no need of a token, a component does its own CORS.
        if owner.as_ref().is_some_and(component::is_public) {
            *cors = None;
        }
        if let Some(answer) = cors.as_ref().and_then(|cors| cors.preflight(&request)) {
            return (Door::Other, answer);
        }
        match owner {
            Some(scope) => {
                let answer = Box::pin(component::at_own_host(app, scope, request));
                (Door::Component, answer.await.into_response())
            }
            None if door == Door::Component => {
                (door, Box::pin(component::under_prefix(app, request)).await)
            }
            None => (door, self.route(request).await),
        }
    }
}

impl Serve for Site {
    async fn serve(&self, request: Request) -> (Door, Response) {
        let mut cors = self.cors.decide(request.headers());
        let (door, mut response) = self.dispatch(request, &mut cors).await;
        if let Some(cors) = cors {
            cors.mark(response.headers_mut());
        }
        (door, response)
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
