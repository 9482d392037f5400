//! Making, finding and limiting tenants.

use std::collections::HashMap;

use cubbyhole_rules::{Allowance, Error, Quota, Timestamp, names, text};
use serde::Serialize;
use uuid::Uuid;

use super::Window;
use crate::{
    AdminError, Store,
    commit::{self, Attempts, Change, Commit},
    db::{Conn, DbResult, Param, params},
    tables::TenantRow,
};

/// A customer of the platform, who owns installs.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Tenant {
    /// Its ID.
    pub id: Uuid,
    /// Its unique name.
    pub name: String,
    /// When it was created.
    #[cfg_attr(feature = "openapi", schema(value_type = String, format = DateTime))]
    pub created_at: Timestamp,
    /// The quotas that the operator set.
    pub quota: Quota,
    /// What its installs hold, with expired rows until they are swept, and the quotas in force.
    pub usage: Allowance,
}

/// The size of the whole store.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Totals {
    /// Tenants.
    pub tenants: u64,
    /// Installs, active or archived.
    pub installs: u64,
    /// Keys in use.
    pub keys: u64,
    /// Bytes in use.
    pub bytes: u64,
}

impl Store {
    /// Creates a tenant, whose name must be new.
    pub async fn create_tenant(&self, name: &str) -> Result<Tenant, AdminError> {
        names::check_tenant(name)?;
        if name.parse::<Uuid>().is_ok() {
            return Err(Error::invalid("a tenant's name must not look like an ID").into());
        }
        let id = Uuid::new_v4();
        let mut conn = self.db().transaction().await?;
        let created_at = conn.now().await?;
        let sql = "INSERT INTO cubbyhole.tenants VALUES ($1, $2, $3)
                   ON CONFLICT (name) DO NOTHING RETURNING name";
        if !conn.any(sql, params![id, name, created_at]).await? {
            return Err(AdminError::Conflict(format!("the tenant `{name}` already exists")));
        }
        commit::create_tenant(&mut conn, id).await?;
        let usage = TenantRow::default().allowance();
        Ok(Tenant { id, name: name.to_owned(), created_at, quota: Quota::default(), usage })
    }

    /// Finds a tenant, or else creates it.
    pub async fn ensure_tenant(&self, name: &str) -> Result<Tenant, AdminError> {
        match self.tenant(name).await {
            Err(AdminError::NotFound(_)) => match self.create_tenant(name).await {
                Err(AdminError::Conflict(_)) => self.tenant(name).await,
                created => created,
            },
            found => found,
        }
    }

    /// Finds a tenant by its name or ID.
    pub async fn tenant(&self, name_or_id: &str) -> Result<Tenant, AdminError> {
        let (column, wanted) = match name_or_id.parse::<Uuid>() {
            Ok(id) => ("tenant_id", Param::from(id)),
            Err(_) if names::check_tenant(name_or_id).is_ok() => ("name", name_or_id.into()),
            Err(_) => return Err(no_tenant(name_or_id)),
        };
        let mut conn = self.db().conn().await?;
        select(&mut conn, &format!("{column} = $1"), &[wanted])
            .await?
            .pop()
            .ok_or_else(|| no_tenant(name_or_id))
    }

    /// Lists tenants by name.
    pub async fn tenants(&self, window: &Window) -> Result<Vec<Tenant>, AdminError> {
        let (after, limit) = window.checked()?;
        let mut conn = self.db().conn().await?;
        Ok(select(&mut conn, "name > $1 ORDER BY name LIMIT $2", params![after, limit]).await?)
    }

    /// Replaces a tenant's quotas. What it already holds stays.
    pub async fn set_tenant_quota(&self, tenant: Uuid, quota: Quota) -> Result<Tenant, AdminError> {
        let mut attempts = Attempts::new(self.db());
        loop {
            let mut conn = attempts.begin().await?;
            let mut commit = on_live_tenant(&mut conn, tenant).await?;
            commit.changes.push(Change::SetTenantQuota(quota));
            if attempts.commit(conn, commit).await? {
                break;
            }
        }
        self.tenant(&tenant.to_string()).await
    }

    /// Adds up all tenants.
    pub async fn totals(&self) -> Result<Totals, AdminError> {
        let mut conn = self.db().conn().await?;
        let sql = "SELECT count(*) FROM cubbyhole.installs WHERE name IS NOT NULL";
        let installs = conn.one(sql, params![]).await?;
        let sql = "SELECT count(*), CAST(coalesce(sum(used_keys), 0) AS bigint),
                       CAST(coalesce(sum(used_bytes), 0) AS bigint)
                   FROM cubbyhole.tenant_usage WHERE removed_at IS NULL";
        let (tenants, keys, bytes) = conn.one(sql, params![]).await?;
        Ok(Totals { tenants, installs, keys, bytes })
    }
}

pub(super) fn no_tenant(name: &str) -> AdminError {
    AdminError::NotFound(format!("there is no tenant {}", text::quoted(name)))
}

/// A commit that rests on the tenant's not being removed, or an error if it is.
pub(super) async fn on_live_tenant(conn: &mut Conn, tenant: Uuid) -> Result<Commit, AdminError> {
    if TenantRow::find(conn, tenant).await?.is_none_or(|row| row.is_removed) {
        return Err(no_tenant(&tenant.to_string()));
    }
    let mut commit = Commit::new(tenant);
    commit.checks.needs_live_tenant = true;
    Ok(commit)
}

/// The tenants that `condition` picks. It takes two statements, since Citus keeps their names and
/// their usage on different servers.
async fn select(conn: &mut Conn, condition: &str, params: &[Param<'_>]) -> DbResult<Vec<Tenant>> {
    let sql =
        format!("SELECT tenant_id, name, created_at FROM cubbyhole.tenants WHERE {condition}");
    let named: Vec<(Uuid, String, Timestamp)> = conn.all(&sql, params).await?;
    let sql = format!(
        "SELECT t.tenant_id, {} FROM cubbyhole.tenant_usage t WHERE t.tenant_id IN_LIST($1)",
        TenantRow::COLUMNS
    );
    let ids = named.iter().map(|(id, ..)| *id).collect();
    let rows: HashMap<Uuid, TenantRow> = conn.all(&sql, &[ids]).await?.into_iter().collect();
    let tenant = |(id, name, created_at)| {
        let row = rows.get(&id).copied().unwrap_or_default();
        Tenant { id, name, created_at, quota: row.quota, usage: row.allowance() }
    };
    Ok(named.into_iter().map(tenant).collect())
}
