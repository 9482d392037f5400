//! Bearer tokens. One is `cub_`, its ID and 256 random bits, and only its hash is stored.

use std::time::Instant;

use cubbyhole_rules::{Error, Timestamp, text};
use secrecy::SecretString;
use serde::Serialize;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use uuid::Uuid;

use super::{InstallRow, Window, tenants::lock_live_tenant};
use crate::{
    AdminError, Store,
    db::{DbResult, Row, params},
};

const SELECT: &str =
    "SELECT tenant_id, install_id, hash, token_id, label, created_at FROM cubbyhole.tokens";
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
        let mut conn = self.db().transaction().await?;
        // The lock keeps a token from outliving an owner that is being removed.
        let (tenant, install) = match scope {
            TokenScope::Operator => (None, None),
            TokenScope::Tenant(id) => {
                lock_live_tenant(&mut conn, id).await.map(|_| (Some(id), None))?
            }
            TokenScope::Install(id) => {
                (Some(InstallRow::lock(&mut conn, id).await?.0.place.tenant), Some(id))
            }
        };
        let (id, created_at) = (Uuid::now_v7(), conn.now().await?);
        let secret = format!("{PREFIX}{}_{}", id.simple(), hex::encode(rand::random::<[u8; 32]>()));
        let hash = Sha256::digest(&secret);
        let sql = "INSERT INTO cubbyhole.tokens VALUES ($1, $2, $3, $4, $5, $6)";
        conn.execute(sql, params![id, tenant, install, &hash[..], label, created_at]).await?;
        conn.commit().await?;
        Ok((Token { id, scope, label: label.to_owned(), created_at }, secret.into()))
    }

    /// Lists tokens, oldest first. [`Window::after`] is an ID.
    pub async fn tokens(&self, window: &Window) -> Result<Vec<Token>, AdminError> {
        let (after, limit) = window.checked()?;
        let after = if after.is_empty() { Ok(Uuid::nil()) } else { after.parse() };
        let after = after.map_err(|_| Error::invalid("the cursor is not a token's ID"))?;
        let sql = format!("{SELECT} WHERE token_id > $1 ORDER BY token_id LIMIT $2");
        let rows = self.db().conn().await?.rows(&sql, params![after, limit]).await?;
        let token = |row: &Row| {
            Ok(Token {
                id: row.get(3)?,
                scope: scope(row)?,
                label: row.get(4)?,
                created_at: row.time(5)?,
            })
        };
        Ok(rows.iter().map(token).collect::<DbResult<_>>()?)
    }

    /// Revokes a token: here at once, and on other runners within a second.
    pub async fn revoke_token(&self, id: Uuid) -> Result<(), AdminError> {
        let mut conn = self.db().transaction().await?;
        let sql = "DELETE FROM cubbyhole.tokens WHERE token_id = $1 RETURNING token_id";
        if conn.row(sql, params![id]).await?.is_none() {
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
        let row = self
            .db()
            .conn()
            .await?
            .row(&format!("{SELECT} WHERE token_id = $1"), params![id])
            .await?;
        let credential = match row {
            Some(row) => {
                let scope = scope(&row)?;
                row.get::<&[u8]>(2)?.try_into().ok().map(|hash| Credential { scope, hash })
            }
            None => None,
        };
        self.0.catalog.tokens.put(id, credential.clone(), asked_at);
        Ok(credential)
    }
}

fn scope(row: &Row) -> DbResult<TokenScope> {
    Ok(match (row.get(0)?, row.get(1)?) {
        (_, Some(install)) => TokenScope::Install(install),
        (Some(tenant), None) => TokenScope::Tenant(tenant),
        (None, None) => TokenScope::Operator,
    })
}
