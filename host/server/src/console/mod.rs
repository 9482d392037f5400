//! The operator's console: static files, which reach data only through the operator's API.

use axum::{
    Router,
    extract::{Path, rejection::PathRejection},
    http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY},
    response::{IntoResponse, Redirect, Response},
    routing::get,
};
use include_dir::{Dir, include_dir};

use crate::failure::{self, Failure};

static ASSETS: Dir = include_dir!("$CARGO_MANIFEST_DIR/src/console/assets");

/// Only the console's own files load. With no Trusted Types policy, no string can become markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

/// The files hold no data, so they need no token.
pub(crate) fn routes<State: Clone + Send + Sync + 'static>() -> Router<State> {
    Router::new()
        .route("/", get(async || serve("index.html")))
        .route("/console", get(async || Redirect::temporary("./")))
        .route("/console/", get(async || Redirect::temporary("../")))
        .route("/console/{*path}", get(asset))
        .method_not_allowed_fallback(failure::wrong_method)
}

async fn asset(path: Result<Path<String>, PathRejection>) -> Response {
    serve(&path.map(|Path(path)| path).unwrap_or_default())
}

fn serve(path: &str) -> Response {
    let (Some(file), Some(media_type)) = (ASSETS.get_file(path), media_type(path)) else {
        return Failure::not_found("the console has no such file").into_response();
    };
    let headers = [
        (CONTENT_TYPE, media_type),
        (CONTENT_SECURITY_POLICY, POLICY),
        (REFERRER_POLICY, "no-referrer"),
    ];
    (headers, file.contents()).into_response()
}

fn media_type(path: &str) -> Option<&'static str> {
    match path.rsplit_once('.')?.1 {
        "html" => Some("text/html; charset=utf-8"),
        "js" => Some("text/javascript; charset=utf-8"),
        "css" => Some("text/css; charset=utf-8"),
        "svg" => Some("image/svg+xml"),
        _ => None,
    }
}
