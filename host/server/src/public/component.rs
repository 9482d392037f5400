//! `wasi:http` components: under `/x/{id}/` on the shared origin, or at a host name of their own.

use std::net::Ipv4Addr;

use axum::{
    body::Body,
    extract::Request,
    http::{
        HeaderMap, HeaderValue, Uri,
        header::{AUTHORIZATION, CONTENT_SECURITY_POLICY, COOKIE, HOST, WWW_AUTHENTICATE},
    },
    response::{IntoResponse, Response},
};
use cubbyhole_runtime::{CallError, ResponseBody};
use cubbyhole_store::Scope;
use http_body_util::Limited;
use uuid::Uuid;

use crate::{
    ServerLimits,
    app::App,
    http::{
        auth::{self, Access},
        body,
        failure::{Code, Failure},
        front::call_options,
    },
};

pub(super) const PREFIX: &str = "/x/";
const FORWARDED_PREFIX: &str = "x-forwarded-prefix";

/// Headers by which one answer would change what a browser does with the whole origin.
const ORIGIN_WIDE: [&str; 10] = [
    "set-cookie",
    "set-cookie2",
    "clear-site-data",
    "service-worker-allowed",
    "strict-transport-security",
    "alt-svc",
    "nel",
    "report-to",
    "accept-ch",
    "set-login",
];

/// A browser keeps these logins for the whole origin, and gives them to any path that asks.
const BROWSER_LOGINS: [&str; 4] = ["basic", "digest", "negotiate", "ntlm"];

/// The request's host, if it is a name that an install could have.
pub(super) fn host_name(request: &Request) -> Option<String> {
    let host = request.uri().host().or_else(|| request.headers().get(HOST)?.to_str().ok())?;
    let name = host.split(':').next()?.trim_end_matches('.');
    let is_name = (1..=253).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        && name.parse::<Ipv4Addr>().is_err();
    is_name.then(|| name.to_ascii_lowercase())
}

/// The install that the operator gave this host name to.
pub(super) async fn owner(app: &App, host: Option<String>) -> Result<Option<Uuid>, Failure> {
    match host {
        Some(host) => Ok(app.store.install_by_host(&host).await?),
        None => Ok(None),
    }
}

/// Serves a request at an install's own origin, where its cookies and scripts harm no other.
pub(super) async fn at_own_host(
    app: &App,
    install: Uuid,
    request: Request,
) -> Result<Response, Failure> {
    let scope = app.store.scope(install).await?;
    enter(app, scope, request).await
}

/// Send a request to a `wasi:http` component.
///
/// Any method and any deeper path will do. The component sees the path without `/x/{id}`, and
/// neither the token nor cookies. An install that the operator made public needs no token.
#[utoipa::path(get, path = "/x/{id}/{path}", tag = "extensions", operation_id = "component",
    params(("id" = Uuid, Path), ("path" = String, Path)),
    responses(
        (status = 502, description = "`EXTENSION_FAILED`: it trapped, or reached a limit."),
        (status = "default", description = "Whatever the component answers, with any status."),
    ))]
pub(super) async fn under_prefix(app: &App, request: Request) -> Response {
    let mut response = enter_by_path(app, request).await.into_response();
    let headers = response.headers_mut();
    for name in ORIGIN_WIDE {
        headers.remove(name);
    }
    if headers.get_all(WWW_AUTHENTICATE).iter().any(asks_for_a_browser_login) {
        headers.remove(WWW_AUTHENTICATE);
    }
    // A browser applies every policy, so the component's own can only add to this one.
    let own: Vec<_> = headers.get_all(CONTENT_SECURITY_POLICY).iter().cloned().collect();
    headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"));
    for policy in own {
        headers.append(CONTENT_SECURITY_POLICY, policy);
    }
    response
}

fn asks_for_a_browser_login(challenges: &HeaderValue) -> bool {
    let challenges = String::from_utf8_lossy(challenges.as_bytes()).to_ascii_lowercase();
    challenges.split(|c: char| !c.is_ascii_alphabetic()).any(|word| BROWSER_LOGINS.contains(&word))
}

async fn enter_by_path(app: &App, mut request: Request) -> Result<Response, Failure> {
    let uri = std::mem::take(request.uri_mut());
    let target = uri.path_and_query().and_then(|target| target.as_str().strip_prefix(PREFIX));
    let target = target.unwrap_or_default();
    let (id, rest) = target.split_at(target.find(['/', '?']).unwrap_or(target.len()));
    let scope = auth::find_scope(app, id).await?;

    let slash = if rest.starts_with('/') { "" } else { "/" };
    let inner = Uri::builder().path_and_query(format!("{slash}{rest}")).build();
    *request.uri_mut() = inner.map_err(|_| Failure::invalid("the path is not valid"))?;
    let headers = request.headers_mut();
    headers.remove(COOKIE);
    if let Ok(prefix) = HeaderValue::try_from(format!("{PREFIX}{id}")) {
        headers.insert(FORWARDED_PREFIX, prefix);
    }
    enter(app, scope, request).await
}

async fn enter(app: &App, scope: Option<Scope>, mut request: Request) -> Result<Response, Failure> {
    let is_public = scope.as_ref().is_some_and(|scope| scope.binding().install.config.public);
    let scope = match scope {
        Some(scope) if is_public => {
            if holds_host_token(app, request.headers()).await? {
                request.headers_mut().remove(AUTHORIZATION);
            }
            scope
        }
        // Without a token, a private install and one that does not exist look the same.
        _ => {
            let token = auth::authenticate(app, request.headers()).await?;
            request.headers_mut().remove(AUTHORIZATION);
            scope.filter(|scope| auth::covers(&token, scope)).ok_or_else(auth::no_such_install)?
        }
    };
    let access = Access::admit(app, scope)?;
    let options = call_options(request.headers());
    let request = bounded(request, &app.limits)?;
    let mut answer = app.runtime.handle_http(&access.scope, request, options).await;
    // The cause quotes the guest's standard error, which is not for passers-by.
    if is_public && let Err(CallError::Trap(trap)) = &mut answer {
        trap.message = "the operator's log has the cause".to_owned();
    }
    relay(answer?)
}

/// A public component may have credentials of its own, so only the host's are taken away.
async fn holds_host_token(app: &App, headers: &HeaderMap) -> Result<bool, Failure> {
    let mut values = headers.get_all(AUTHORIZATION).iter();
    let Some(value) = values.next() else { return Ok(false) };
    let text = String::from_utf8_lossy(value.as_bytes());
    // The header may come once. Repeated, or joined by a proxy, it is not worth sorting out.
    if values.next().is_some() || text.to_ascii_lowercase().rfind("bearer ") > Some(0) {
        return Ok(true);
    }
    let mut words = text.split([' ', '\t', ',']).filter(|word| !word.is_empty());
    let (first, second) = (words.next(), words.next());
    let Some(token) = second.or(first) else { return Ok(false) };
    Ok(auth::is_runner(app, token) || app.store.authenticate(token).await?.is_some())
}

/// Bounds a body that is streamed to a component.
pub(crate) fn bounded(
    request: Request,
    limits: &ServerLimits,
) -> Result<Request<Limited<Body>>, Failure> {
    body::check_length(request.body(), limits.stream_body_bytes as u64)?;
    Ok(request.map(|body| Limited::new(body, limits.stream_body_bytes)))
}

/// A component's answer, unless it would leave the client waiting for another.
pub(crate) fn relay(answer: Response<ResponseBody>) -> Result<Response, Failure> {
    let status = answer.status();
    if status.is_informational() {
        let message =
            format!("the extension answered {}, which is not a final status", status.as_u16());
        return Err(Failure::new(Code::ExtensionFailed, message).with("cause", "status"));
    }
    Ok(answer.map(Body::new))
}
