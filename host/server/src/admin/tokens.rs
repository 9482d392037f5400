//! Tokens.

use std::sync::Arc;

use axum::{
    extract::State,
    http::{HeaderMap, StatusCode},
};
use cubbyhole_store::TokenScope;
use serde::{Deserialize, Serialize};
use tracing::info;
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};
use uuid::Uuid;

use super::{
    answer::{Answer, Created, created, ok},
    paging::{Page, Paging},
};
use crate::{
    app::{App, AppState},
    failure::Failure,
    http::{
        auth,
        extract::{Input, NoBody, NoQuery, Path, Query},
    },
    views::{Reach, ScopeKind, Token},
};

pub(super) fn routes() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new().routes(routes!(list_tokens, create_token)).routes(routes!(revoke_token))
}

/// The one route that takes a token of any scope.
pub(super) fn whoami_route() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new().routes(routes!(whoami))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewToken {
    scope: ScopeKind,
    /// For the scope `tenant`: its name or ID.
    tenant: Option<String>,
    /// For the scope `install`: its ID or `tenant/name`.
    install: Option<String>,
    #[serde(default)]
    label: String,
}

/// List the tokens, without their secret parts.
#[utoipa::path(get, path = "/v1/tokens", tag = "tokens", params(Paging),
    responses((status = 200, description = "One page.", body = Page<Token>)))]
async fn list_tokens(State(app): AppState, Query(paging): Query<Paging>) -> Answer<Page<Token>> {
    let window = paging.window()?;
    ok(Page::of(app.store.tokens(&window).await?, &window, |token| token.id.to_string()))
}

/// Create a token. It is shown this once.
#[utoipa::path(post, path = "/v1/tokens", tag = "tokens", request_body = NewToken,
    responses((status = 201, description = "The token.", body = Token)))]
async fn create_token(
    State(app): AppState,
    _: NoQuery,
    Input(new): Input<NewToken>,
) -> Created<Token> {
    let scope = match (new.scope, &new.tenant, &new.install) {
        (ScopeKind::Operator, None, None) => TokenScope::Operator,
        (ScopeKind::Tenant, Some(name), None) => {
            TokenScope::Tenant(app.store.tenant(name).await?.id)
        }
        (ScopeKind::Install, None, Some(name)) => {
            TokenScope::Install(app.store.find_install(name).await?.id)
        }
        _ => {
            let message = "give `tenant` with the scope `tenant`, `install` with the scope \
                           `install`, and neither with the scope `operator`";
            return Err(Failure::invalid_field("scope", message));
        }
    };
    let (token, secret) = app.store.create_token(scope, &new.label).await?;
    info!(id = %token.id, scope = ?token.scope, "created a token");
    created(Token::from(token).revealing(&secret))
}

/// Revoke a token. Every runner refuses it within a second.
#[utoipa::path(delete, path = "/v1/tokens/{tokenId}", tag = "tokens",
    params(("tokenId" = Uuid, Path)), responses((status = 204, description = "It is revoked.")))]
async fn revoke_token(
    State(app): AppState,
    _: NoQuery,
    Path(id): Path<Uuid>,
    _: NoBody,
) -> Result<StatusCode, Failure> {
    app.store.revoke_token(id).await?;
    info!(%id, "revoked a token");
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Serialize, ToSchema)]
struct Identity {
    #[serde(flatten)]
    reach: Reach,
    /// Cubbyhole's version.
    version: &'static str,
}

/// Show what the request's token covers. A token of any scope may ask.
#[utoipa::path(get, path = "/v1/whoami", tag = "tokens",
    responses((status = 200, description = "The token's scope.", body = Identity)))]
async fn whoami(State(app): AppState, headers: HeaderMap) -> Answer<Identity> {
    let scope = auth::authenticate(&app, &headers).await?;
    ok(Identity { reach: scope.into(), version: env!("CARGO_PKG_VERSION") })
}
