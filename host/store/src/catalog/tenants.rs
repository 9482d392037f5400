use std::collections::HashMap;

use cubbyhole_rules::{Allowance, Error, Quota, Timestamp, names, text};
use serde::Serialize;
use uuid::Uuid;

use super::{
    Window,
    ledger::{self, TENANT_BOOKS, TenantBooks},
};
use crate::{
    AdminError, Store,
    db::{Conn, DbResult, Param, Row, params},
};

const SELECT: &str = "SELECT tenant_id, name, created_at FROM cubbyhole.tenants";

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
        if conn.row(sql, params![id, name, created_at]).await?.is_none() {
            return Err(AdminError::Conflict(format!("the tenant `{name}` already exists")));
        }
        let sql = "INSERT INTO cubbyhole.tenant_usage (tenant_id, version, used_keys, used_bytes)
                   VALUES ($1, 0, 0, 0)";
        conn.execute(sql, params![id]).await?;
        conn.commit().await?;
        let usage = TenantBooks::default().allowance();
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
        let rows = conn.rows(&format!("{SELECT} WHERE {column} = $1"), &[wanted]).await?;
        with_books(&mut conn, &rows).await?.pop().ok_or_else(|| no_tenant(name_or_id))
    }

    /// Lists tenants by name.
    pub async fn tenants(&self, window: &Window) -> Result<Vec<Tenant>, AdminError> {
        let (after, limit) = window.checked()?;
        let mut conn = self.db().conn().await?;
        let sql = format!("{SELECT} WHERE name > $1 ORDER BY name LIMIT $2");
        let rows = conn.rows(&sql, params![after, limit]).await?;
        Ok(with_books(&mut conn, &rows).await?)
    }

    /// Replaces a tenant's quotas. What it already holds stays.
    pub async fn set_tenant_quota(&self, tenant: Uuid, quota: Quota) -> Result<Tenant, AdminError> {
        let mut conn = self.db().transaction().await?;
        lock_live_tenant(&mut conn, tenant).await?;
        let sql =
            "UPDATE cubbyhole.tenant_usage SET max_keys = $2, max_bytes = $3 WHERE tenant_id = $1";
        conn.execute(sql, params![tenant, quota.max_keys, quota.max_bytes]).await?;
        conn.commit().await?;
        drop(conn);
        self.tenant(&tenant.to_string()).await
    }

    /// Adds up all tenants.
    pub async fn totals(&self) -> Result<Totals, AdminError> {
        let mut conn = self.db().conn().await?;
        let sql = "SELECT count(*) FROM cubbyhole.installs WHERE name IS NOT NULL";
        let mut totals =
            Totals { installs: conn.count(sql, params![]).await?, ..Totals::default() };
        let sql = "SELECT count(*), CAST(sum(used_keys) AS bigint), CAST(sum(used_bytes) AS bigint)
                   FROM cubbyhole.tenant_usage WHERE removed_at IS NULL";
        if let Some(row) = conn.row(sql, params![]).await? {
            (totals.tenants, totals.keys, totals.bytes) =
                (row.count(0)?, row.count(1)?, row.count(2)?);
        }
        Ok(totals)
    }
}

pub(super) fn no_tenant(name: &str) -> AdminError {
    AdminError::NotFound(format!("there is no tenant {}", text::quoted(name)))
}

pub(super) async fn lock_live_tenant(
    conn: &mut Conn,
    tenant: Uuid,
) -> Result<TenantBooks, AdminError> {
    let books = ledger::lock_tenant(conn, tenant).await?;
    books.filter(|books| !books.is_removed).ok_or_else(|| no_tenant(&tenant.to_string()))
}

/// A second statement, since Citus keeps the two tables on different servers.
async fn with_books(conn: &mut Conn, tenants: &[Row]) -> DbResult<Vec<Tenant>> {
    let ids = tenants.iter().map(|row| row.get::<Uuid>(0)).collect::<DbResult<Param<'_>>>()?;
    let sql = format!(
        "SELECT {TENANT_BOOKS}, tenant_id FROM cubbyhole.tenant_usage WHERE tenant_id IN_LIST($1)"
    );
    let mut all_books: HashMap<Uuid, TenantBooks> = HashMap::new();
    for row in conn.rows(&sql, &[ids]).await? {
        all_books.insert(row.get(5)?, TenantBooks::read(&row)?);
    }
    let tenant = |row: &Row| {
        let id = row.get(0)?;
        let books = all_books.get(&id).copied().unwrap_or_default();
        let (name, created_at) = (row.get(1)?, row.time(2)?);
        Ok(Tenant { id, name, created_at, quota: books.quota, usage: books.allowance() })
    };
    tenants.iter().map(tenant).collect()
}
