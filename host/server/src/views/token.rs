//! A token's JSON.

use cubbyhole_rules::Timestamp;
use cubbyhole_store::{self as store, SecretString, TokenScope};
use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

#[derive(Clone, Copy, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ScopeKind {
    Operator,
    Tenant,
    Install,
}

/// The field `scope`, which was released in two shapes.
#[derive(Serialize)]
#[serde(untagged)]
enum ScopeField {
    /// Over HTTP: `"tenant"`.
    Word(ScopeKind),
    /// From the command line: `{"kind": "tenant", "id": "…"}`.
    Object(TokenScope),
}

/// What a token covers.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Reach {
    #[schema(value_type = ScopeKind)]
    scope: ScopeField,
    #[schema(required)]
    tenant_id: Option<Uuid>,
    #[schema(required)]
    install_id: Option<Uuid>,
}

impl From<TokenScope> for Reach {
    fn from(scope: TokenScope) -> Self {
        let (kind, tenant_id, install_id) = match scope {
            TokenScope::Operator => (ScopeKind::Operator, None, None),
            TokenScope::Tenant(id) => (ScopeKind::Tenant, Some(id), None),
            TokenScope::Install(id) => (ScopeKind::Install, None, Some(id)),
            // No route honours a scope that it does not know, so this one reaches nothing.
            _ => (ScopeKind::Install, None, None),
        };
        Self { scope: ScopeField::Word(kind), tenant_id, install_id }
    }
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Token {
    id: Uuid,
    #[serde(flatten)]
    reach: Reach,
    label: String,
    #[schema(value_type = String, format = DateTime)]
    created_at: Timestamp,
    /// The token itself. Only the answer that creates it has it.
    #[serde(skip_serializing_if = "Option::is_none")]
    token: Option<String>,
}

impl From<store::Token> for Token {
    fn from(token: store::Token) -> Self {
        let store::Token { id, scope, label, created_at, .. } = token;
        Self { id, reach: scope.into(), label, created_at, token: None }
    }
}

impl Token {
    /// As the command line prints it, with an object for `scope`.
    pub fn with_scope_object(token: store::Token) -> Self {
        let scope = ScopeField::Object(token.scope);
        let mut view = Self::from(token);
        view.reach.scope = scope;
        view
    }

    /// With the token itself, for the one answer that may show it.
    pub fn revealing(self, secret: &SecretString) -> Self {
        Self { token: Some(secret.expose_secret().to_owned()), ..self }
    }
}
