//! Bearer tokens. One is `cub_`, its ID and 256 random bits, and only its hash is stored.

use std::time::Instant;

use cubbyhole_rules::{Error, Timestamp, text};
use secrecy::SecretString;
use serde::Serialize;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use uuid::Uuid;

use super::{Window, tenants::on_live_tenant};
use crate::{
    AdminError, Store,
    commit::{Attempts, Commit},
    db::{Columns, DbResult, FromRow, params},
    tables::InstallRow,
};

const PREFIX: &str = "cub_";
const LABEL_CHARS: usize = 200;

/// What a token opens.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(tag = "kind", content = "id", rename_all = "lowercase")]
#[non_exhaustive]
pub enum TokenScope {
    /// Everything.
    Operator,
    /// All installs of this tenant.
    Tenant(Uuid),
    /// This install.
    Install(Uuid),
}

/// A token, without its text.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Token {
    /// Its ID, which is no secret.
    pub id: Uuid,
    /// What it opens.
    pub scope: TokenScope,
    /// The operator's note.
    pub label: String,
    /// When it was made.
    pub created_at: Timestamp,
}

#[derive(Clone)]
pub(super) struct Credential {
    scope: TokenScope,
    hash: [u8; 32],
}

impl Store {
    /// Makes a token. Its text cannot be had again.
    pub async fn create_token(
        &self,
        scope: TokenScope,
        label: &str,
    ) -> Result<(Token, SecretString), AdminError> {
        if label.chars().count() > LABEL_CHARS || text::printable(label) != label {
            let message =
                format!("a token's label is one line of {LABEL_CHARS} characters at most");
            return Err(Error::Invalid(message).into());
        }
        let id = Uuid::now_v7();
        let secret = format!("{PREFIX}{}_{}", id.simple(), hex::encode(rand::random::<[u8; 32]>()));
        let hash = Sha256::digest(&secret);
        let mut attempts = Attempts::new(self.db());
        loop {
            let mut conn = attempts.begin().await?;
            // The commit changes nothing else. It keeps a token from outliving a removed owner.
            let (tenant, install, on_owner) = match scope {
                TokenScope::Operator => (None, None, None),
                TokenScope::Tenant(id) => {
                    (Some(id), None, Some(on_live_tenant(&mut conn, id).await?))
                }
                TokenScope::Install(id) => {
                    let row = InstallRow::get(&mut conn, id).await?;
                    (Some(row.place.tenant), Some(id), Some(Commit::on(&row)))
                }
            };
            let created_at = conn.now().await?;
            let sql = "INSERT INTO cubbyhole.tokens VALUES ($1, $2, $3, $4, $5, $6)";
            conn.begin().await?;
            conn.execute(sql, params![id, tenant, install, &hash[..], label, created_at]).await?;
            if attempts.commit_all(conn, on_owner.as_slice()).await?.is_some() {
                return Ok((
                    Token { id, scope, label: label.to_owned(), created_at },
                    secret.into(),
                ));
            }
        }
    }

    /// Lists tokens, oldest first. [`Window::after`] is an ID.
    pub async fn tokens(&self, window: &Window) -> Result<Vec<Token>, AdminError> {
        let (after, limit) = window.checked()?;
        let after = if after.is_empty() { Ok(Uuid::nil()) } else { after.parse() };
        let after = after.map_err(|_| Error::invalid("the cursor is not a token's ID"))?;
        let sql = "SELECT token_id, tenant_id, install_id, label, created_at FROM cubbyhole.tokens
                   WHERE token_id > $1 ORDER BY token_id LIMIT $2";
        let rows = self.db().conn().await?.all(sql, params![after, limit]).await?;
        let token = |(id, scope, label, created_at)| Token { id, scope, label, created_at };
        Ok(rows.into_iter().map(token).collect())
    }

    /// Revokes a token: here at once, and on other runners within a second.
    pub async fn revoke_token(&self, id: Uuid) -> Result<(), AdminError> {
        let mut conn = self.db().transaction().await?;
        let sql = "DELETE FROM cubbyhole.tokens WHERE token_id = $1 RETURNING token_id";
        if !conn.any(sql, params![id]).await? {
            return Err(AdminError::NotFound(format!("there is no token {id}")));
        }
        let committed = conn.commit().await;
        self.0.catalog.tokens.clear();
        Ok(committed?)
    }

    /// What a token's text opens, if anything.
    pub async fn authenticate(&self, token: &str) -> Result<Option<TokenScope>, Error> {
        let id = token.strip_prefix(PREFIX).and_then(|rest| rest.split_once('_')?.0.parse().ok());
        let Some(id) = id else { return Ok(None) };
        let credential = match self.0.catalog.tokens.get(&id) {
            Some(credential) => credential,
            None => Box::pin(self.read_credential(id)).await?,
        };
        let hash: [u8; 32] = Sha256::digest(token).into();
        Ok(credential.filter(|known| known.hash.ct_eq(&hash).into()).map(|known| known.scope))
    }

    async fn read_credential(&self, id: Uuid) -> DbResult<Option<Credential>> {
        let asked_at = Instant::now();
        let sql = "SELECT tenant_id, install_id, hash FROM cubbyhole.tokens WHERE token_id = $1";
        let row: Option<(TokenScope, Vec<u8>)> =
            self.db().conn().await?.first(sql, params![id]).await?;
        let credential =
            row.and_then(|(scope, hash)| Some(Credential { scope, hash: hash.try_into().ok()? }));
        self.0.catalog.tokens.put(id, credential.clone(), asked_at);
        Ok(credential)
    }
}

/// From `tenant_id` and `install_id`.
impl FromRow for TokenScope {
    const WIDTH: usize = 2;

    fn from_row(columns: &mut Columns<'_>) -> DbResult<Self> {
        Ok(match columns.take()? {
            (_, Some(install)) => Self::Install(install),
            (Some(tenant), None) => Self::Tenant(tenant),
            (None, None) => Self::Operator,
        })
    }
}
