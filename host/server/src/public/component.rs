//! `wasi:http` components: under `/x/{id}/` on the shared origin, or at a host name of their own.

use std::net::Ipv4Addr;

use axum::{
    body::Body,
    extract::Request,
    http::{
        HeaderMap, HeaderValue,
        header::{
            AUTHORIZATION, CACHE_CONTROL, CONTENT_SECURITY_POLICY, COOKIE, EXPIRES, TRAILER,
            WWW_AUTHENTICATE,
        },
        uri::PathAndQuery,
    },
    response::{IntoResponse, Response},
};
use cubbyhole_rules::Caller;
use cubbyhole_runtime::{CallError, ResponseBody};
use cubbyhole_store::{Scope, TokenScope};
use http_body_util::BodyExt;
use percent_encoding::percent_decode_str;

use super::stream::Streamed;
use crate::{
    ServerLimits,
    app::App,
    failure::{Code, Failure},
    http::{
        auth::{self, Access},
        caller::{self, CallerHeader},
        installs::{self, InstallPath},
        middleware::call_options,
        proxy,
    },
};

pub(super) const PREFIX: &str = "/x/";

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
    let name = proxy::authority(request)?.split(':').next()?.trim_end_matches('.');
    let is_name = (1..=253).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        && name.parse::<Ipv4Addr>().is_err();
    is_name.then(|| name.to_ascii_lowercase())
}

pub(super) fn is_public(scope: &Scope) -> bool {
    scope.binding().install.config.public
}

/// Serves a request at an install's own origin, where its cookies and scripts harm no other.
pub(super) async fn at_own_host(
    app: &App,
    scope: Scope,
    mut request: Request,
) -> Result<Response, Failure> {
    let target = request.uri().path_and_query().cloned();
    proxy::rewrite(&mut request, "", target.as_ref().map_or("/", PathAndQuery::as_str))?;
    if is_public(&scope) {
        return enter_public(app, scope, request).await;
    }
    let token = auth::authenticate(app, request.headers()).await?;
    if !installs::covers(&token, &scope) {
        return Err(Failure::no_such_install());
    }
    enter_with_token(app, scope, &token, request).await
}

/// Send a request to a `wasi:http` component.
///
/// Any method and any deeper path will do. The component sees the path without `/x/{id}`, and
/// neither the token nor cookies. An install that the operator made public needs no token.
#[utoipa::path(get, path = "/x/{id}/{path}", tag = "extensions", operation_id = "component",
    params(InstallPath, ("path" = String, Path), CallerHeader),
    responses(
        (status = 502, description = "`EXTENSION_FAILED`: it trapped, or reached a limit."),
        (status = "default", description = "Whatever the component answers, with any status."),
    ))]
pub(super) async fn under_prefix(app: &App, request: Request) -> Response {
    let mut response = enter_by_path(app, request).await.into_response();
    let headers = response.headers_mut();
    remove_origin_wide(headers);
    // A browser applies every policy, so the component's own can only add to this one.
    let own: Vec<_> = headers.get_all(CONTENT_SECURITY_POLICY).iter().cloned().collect();
    headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"));
    for policy in own {
        headers.append(CONTENT_SECURITY_POLICY, policy);
    }
    // Only trailers that are announced are sent. A proxy may turn them into headers.
    if !headers.contains_key(TRAILER) {
        return response;
    }
    response.map(|body| {
        Body::new(body.map_frame(|mut frame| {
            if let Some(trailers) = frame.trailers_mut() {
                remove_origin_wide(trailers);
            }
            frame
        }))
    })
}

fn remove_origin_wide(fields: &mut HeaderMap) {
    for name in ORIGIN_WIDE {
        fields.remove(name);
    }
    if fields.get_all(WWW_AUTHENTICATE).iter().any(asks_for_a_browser_login) {
        fields.remove(WWW_AUTHENTICATE);
    }
}

fn asks_for_a_browser_login(challenges: &HeaderValue) -> bool {
    let challenges = String::from_utf8_lossy(challenges.as_bytes()).to_ascii_lowercase();
    challenges.split(|c: char| !c.is_ascii_alphabetic()).any(|word| BROWSER_LOGINS.contains(&word))
}

async fn enter_by_path(app: &App, mut request: Request) -> Result<Response, Failure> {
    let target = request.uri().path_and_query().cloned();
    let target = target.as_ref().map_or(PREFIX, PathAndQuery::as_str);
    let id_end = target[PREFIX.len()..].find(['/', '?']);
    let (mount, rest) = target.split_at(id_end.map_or(target.len(), |end| PREFIX.len() + end));
    let id = percent_decode_str(&mount[PREFIX.len()..]).decode_utf8_lossy();
    let slash = if rest.starts_with('/') { "" } else { "/" };
    proxy::rewrite(&mut request, mount, &format!("{slash}{rest}"))?;
    request.headers_mut().remove(COOKIE);

    // A name can be guessed, so only an ID opens a public install without a token.
    if let Some(scope) = installs::by_id(app, &id).await?.filter(is_public) {
        return enter_public(app, scope, request).await;
    }
    // Without a token, a private install and one that does not exist look the same.
    let token = auth::authenticate(app, request.headers()).await?;
    let scope = installs::find(app, &token, &id).await?.ok_or_else(Failure::no_such_install)?;
    enter_with_token(app, scope, &token, request).await
}

/// Enters an install that needs no token. A token that covers it still vouches for a caller.
async fn enter_public(app: &App, scope: Scope, mut request: Request) -> Result<Response, Failure> {
    match credentials(app, request.headers()).await? {
        Credentials::Token(token) if installs::covers(&token, &scope) => {
            return enter_with_token(app, scope, &token, request).await;
        }
        Credentials::Token(_) | Credentials::Withheld => {
            request.headers_mut().remove(AUTHORIZATION);
        }
        Credentials::Other => {}
    }
    caller::remove(request.headers_mut());
    enter(app, scope, None, request).await
}

async fn enter_with_token(
    app: &App,
    scope: Scope,
    token: &TokenScope,
    mut request: Request,
) -> Result<Response, Failure> {
    request.headers_mut().remove(AUTHORIZATION);
    caller::remove_lookalike(request.headers_mut());
    let caller = caller::vouched_by(token, request.headers())?;
    enter(app, scope, caller, request).await
}

async fn enter(
    app: &App,
    scope: Scope,
    caller: Option<Caller>,
    request: Request,
) -> Result<Response, Failure> {
    let (is_public, is_proxied) = (is_public(&scope), proxy::is_proxied(&request));
    let access = Access::admit(app, scope)?;
    let is_for_anyone = is_public && caller.is_none();
    let options = call_options(request.headers(), caller);
    let request = bounded(request, &app.limits)?;
    let unread = is_proxied.then(|| request.body().rest());
    let mut answer = app.runtime.handle_http(&access.scope, request, options).await;
    // The cause quotes the guest's standard error, which anonymous callers must not see.
    if is_public && let Err(CallError::Trap(trap)) = &mut answer {
        trap.message = "the operator's log has the cause".to_owned();
    }
    let mut response = relay(answer?)?;
    if let Some(unread) = unread {
        Box::pin(unread.receive()).await?;
    }
    // A shared cache would give the answer to callers who have no token.
    let headers = response.headers_mut();
    if !is_for_anyone && (headers.contains_key(CACHE_CONTROL) || headers.contains_key(EXPIRES)) {
        headers.append(CACHE_CONTROL, HeaderValue::from_static("private"));
    }
    Ok(response)
}

/// What the `Authorization` of a request to a public component holds.
enum Credentials {
    /// One of the host's tokens, sent as any other route takes it.
    Token(TokenScope),
    /// What is or may hide a token of the host's, and opens nothing here.
    Withheld,
    /// Nothing, or the component's own credentials, which it is to see.
    Other,
}

async fn credentials(app: &App, headers: &HeaderMap) -> Result<Credentials, Failure> {
    let mut values = headers.get_all(AUTHORIZATION).iter();
    let Some(value) = values.next() else { return Ok(Credentials::Other) };
    let text = String::from_utf8_lossy(value.as_bytes());
    // A header that is repeated, or that a proxy has joined, could hide a token, so it counts as one.
    if values.next().is_some() || text.to_ascii_lowercase().rfind("bearer ") > Some(0) {
        return Ok(Credentials::Withheld);
    }
    let mut words = text.split([' ', '\t', ',']).filter(|word| !word.is_empty());
    let (first, second) = (words.next(), words.next());
    let Some(token) = second.or(first) else { return Ok(Credentials::Other) };
    if auth::is_runner(app, token) {
        return Ok(Credentials::Withheld);
    }
    Ok(match app.store.authenticate(token).await? {
        Some(scope) if auth::bearer(headers) == Some(token) => Credentials::Token(scope),
        Some(_) => Credentials::Withheld,
        None => Credentials::Other,
    })
}

/// Bounds a body that is streamed to a component.
pub(crate) fn bounded(
    request: Request,
    limits: &ServerLimits,
) -> Result<Request<Streamed>, Failure> {
    let (head, body) = request.into_parts();
    Ok(Request::from_parts(head, Streamed::new(body, limits)?))
}

/// A component's answer, unless its status is 1xx, after which a client waits for another.
pub(crate) fn relay(answer: Response<ResponseBody>) -> Result<Response, Failure> {
    let status = answer.status();
    if status.is_informational() {
        let message =
            format!("the extension answered {}, which is not a final status", status.as_u16());
        return Err(Failure::new(Code::ExtensionFailed, message).with("cause", "status"));
    }
    Ok(answer.map(Body::new))
}
