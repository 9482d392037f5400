//! Completes a listener's OpenAPI document with what all its routes share, and serves it.

use std::sync::Arc;

use axum::{
    Extension, Router,
    body::Bytes,
    extract::State,
    http::{HeaderMap, header::CONTENT_TYPE},
    response::IntoResponse,
};
use utoipa::{
    OpenApi, PartialSchema, ToSchema,
    openapi::{
        self, Content, Info, Ref, RefOr, Response, Schema,
        path::{Operation, Parameter},
        schema::{KnownFormat, ObjectBuilder, SchemaFormat, Type},
        security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme},
    },
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::auth;
use crate::{
    app::{App, AppState},
    failure::{self, Failure},
};

/// The failures that any route behind a token can answer with.
const FAILURES: [(&str, &str); 8] = [
    ("400", "`VALIDATION_FAILED`: the message names the field or the limit."),
    ("401", "`UNAUTHENTICATED`: the token is missing, wrong or revoked."),
    ("403", "`UNAUTHORIZED`: a capability or a scope is lacking, or the install is archived."),
    ("404", "`NOT_FOUND`: there is no such thing, or the token does not cover it."),
    ("429", "`QUOTA_EXCEEDED`, or `RATE_LIMITED` with `Retry-After`."),
    ("500", "`INTERNAL_ERROR`: the log has the cause under `details.reference`."),
    ("503", "`UNAVAILABLE`: nothing was written, so it is safe to retry."),
    ("504", "`OUTCOME_UNKNOWN`: the write may have been applied."),
];

/// The schema of a body that is any bytes.
pub(crate) struct Binary;

impl PartialSchema for Binary {
    fn schema() -> RefOr<Schema> {
        let binary = SchemaFormat::KnownFormat(KnownFormat::Binary);
        ObjectBuilder::new().schema_type(Type::String).format(Some(binary)).into()
    }
}

impl ToSchema for Binary {}

#[derive(OpenApi)]
#[openapi(components(schemas(Failure)))]
struct Common;

#[derive(Clone)]
struct Document(Bytes);

/// This document.
#[utoipa::path(get, path = "/openapi.json", tag = "health",
    responses((status = 200, description = "Any valid token may read it.", body = Object)))]
async fn openapi(
    State(app): AppState,
    Extension(Document(document)): Extension<Document>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Failure> {
    if !auth::bearer(&headers).is_some_and(|token| auth::is_runner(&app, token)) {
        auth::authenticate(&app, &headers).await?;
    }
    Ok(([(CONTENT_TYPE, "application/json")], document))
}

/// Makes a listener's router: these routes, their document, and the error body for the rest.
pub(crate) fn finish(routes: OpenApiRouter<Arc<App>>, title: &str) -> Router<Arc<App>> {
    let (router, mut document) = routes.split_for_parts();
    let (own_route, own_entry) = OpenApiRouter::new().routes(routes!(openapi)).split_for_parts();
    document.merge(own_entry);
    complete(&mut document, title);
    let document = Document(document.to_json().unwrap_or_default().into());
    router
        .merge(own_route.layer(Extension(document)))
        .fallback(failure::no_route)
        .method_not_allowed_fallback(failure::wrong_method)
}

fn complete(document: &mut openapi::OpenApi, title: &str) {
    document.merge(Common::openapi());
    document.info = Info::new(title, env!("CARGO_PKG_VERSION"));
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", bearer);
    document.security = Some(vec![SecurityRequirement::new("token", [""; 0])]);
    for path in document.paths.paths.values_mut() {
        let operations =
            [&mut path.get, &mut path.put, &mut path.post, &mut path.patch, &mut path.delete];
        for operation in operations.into_iter().flatten() {
            declare_parameters_once(operation);
            add_failures(operation);
        }
    }
}

/// utoipa adds what it infers from a handler's `Path` to what the route declares, which OpenAPI
/// does not allow. The declared one has the description.
fn declare_parameters_once(operation: &mut Operation) {
    let Some(parameters) = &mut operation.parameters else { return };
    for next in std::mem::take(parameters) {
        let twin = |known: &&mut RefOr<Parameter>| match (&**known, &next) {
            (RefOr::T(a), RefOr::T(b)) => a.name == b.name && a.parameter_in == b.parameter_in,
            _ => false,
        };
        match parameters.iter_mut().find(twin) {
            Some(known @ RefOr::T(Parameter { description: None, .. })) => *known = next,
            Some(_) => {}
            None => parameters.push(next),
        }
    }
}

fn add_failures(operation: &mut Operation) {
    let responses = &mut operation.responses.responses;
    let is_open = operation.security.is_some();
    for (status, description) in if is_open { &FAILURES[..1] } else { &FAILURES[..] } {
        responses.entry((*status).to_owned()).or_insert_with(|| Response::new(*description).into());
    }
    for (status, response) in responses {
        if let RefOr::T(response) = response
            && status.starts_with(['4', '5'])
            && response.content.is_empty()
        {
            let body = Content::new(Some(Ref::from_schema_name(Failure::name())));
            response.content.insert("application/json".to_owned(), body.into());
        }
    }
}
