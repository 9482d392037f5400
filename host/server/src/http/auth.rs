//! Who is asking, and which installs they may reach.

use std::sync::Arc;

use axum::{
    extract::{FromRequestParts, RawPathParams},
    http::{HeaderMap, header::AUTHORIZATION, request::Parts},
};
use cubbyhole_store::{Scope, TokenScope};
use tracing::{Span, field::display};

use super::installs;
use crate::{
    app::{App, TenantPermit},
    failure::{Code, Failure},
};

pub(crate) fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

pub(crate) fn unauthenticated() -> Failure {
    Failure::new(Code::Unauthenticated, "send a valid token as `Authorization: Bearer TOKEN`")
}

pub(crate) async fn authenticate(app: &App, headers: &HeaderMap) -> Result<TokenScope, Failure> {
    let token = bearer(headers).ok_or_else(unauthenticated)?;
    app.store.authenticate(token).await?.ok_or_else(unauthenticated)
}

pub(crate) fn is_runner(app: &App, token: &str) -> bool {
    app.runner_token.as_ref().is_some_and(|runner| runner.matches(token))
}

/// Puts the tenant and the install on the log lines of this request.
pub(crate) fn name_in_log(scope: &Scope) {
    let span = Span::current();
    span.record("tenant", display(&scope.binding().install.tenant));
    span.record("install", display(scope.install_id()));
}

/// The install of a route's first parameter, which the request's token covers.
pub(crate) struct Access {
    pub(crate) scope: Scope,
    /// None for the runner's token, and where none is needed.
    pub(crate) token: Option<TokenScope>,
    _permit: TenantPermit,
}

impl Access {
    pub(crate) fn admit(app: &App, scope: Scope) -> Result<Self, Failure> {
        name_in_log(&scope);
        Ok(Self { _permit: app.admission.admit_tenant(scope.tenant_id())?, scope, token: None })
    }
}

pub(crate) async fn first_param(parts: &mut Parts) -> Result<String, Failure> {
    let params = RawPathParams::from_request_parts(parts, &()).await;
    let params = params.map_err(|_| Failure::invalid("the path is not UTF-8 text"))?;
    Ok(params.iter().next().map_or("", |(_, value)| value).to_owned())
}

async fn scope_in_path(app: &App, token: &TokenScope, parts: &mut Parts) -> Result<Scope, Failure> {
    installs::find(app, token, &first_param(parts).await?)
        .await?
        .ok_or_else(Failure::no_such_install)
}

impl FromRequestParts<Arc<App>> for Access {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Failure> {
        let token = authenticate(app, &parts.headers).await?;
        let access = Self::admit(app, scope_in_path(app, &token, parts).await?)?;
        Ok(Self { token: Some(token), ..access })
    }
}

/// Like [`Access`], for the runner's token alone.
pub(crate) struct RunnerAccess(pub(crate) Access);

impl FromRequestParts<Arc<App>> for RunnerAccess {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Failure> {
        if !bearer(&parts.headers).is_some_and(|token| is_runner(app, token)) {
            return Err(unauthenticated());
        }
        let scope = scope_in_path(app, &TokenScope::Operator, parts).await?;
        Access::admit(app, scope).map(Self)
    }
}
