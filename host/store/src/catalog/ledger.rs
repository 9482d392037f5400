//! The tenant's row, which is both its lock and its total, and the installs' totals.

use cubbyhole_rules::{
    Allowance, Amount, Quota, Timestamp,
    engine::{Space, Usage},
};
use uuid::Uuid;

use crate::{
    db::{Conn, DbResult, Dialect, Row, params},
    rows::{BY_EXPIRY, FOOTPRINT, Place},
};

/// The columns that [`TenantBooks::read`] reads.
pub(super) const TENANT_BOOKS: &str = "used_keys, used_bytes, max_keys, max_bytes, removed_at";

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct TenantBooks {
    pub(crate) used: Amount,
    pub(crate) quota: Quota,
    pub(crate) is_removed: bool,
}

impl TenantBooks {
    pub(super) fn read(row: &Row) -> DbResult<Self> {
        Ok(Self {
            used: Amount { keys: row.count(0)?, bytes: row.count(1)? },
            quota: Quota::new(row.optional_count(2)?, row.optional_count(3)?),
            is_removed: row.optional_time(4)?.is_some(),
        })
    }

    pub(crate) fn allowance(&self) -> Allowance {
        Allowance { used: self.used, limit: self.quota.or(Amount::TENANT_QUOTA) }
    }
}

/// Every change to a tenant's rows comes after this, in the same transaction. Locks on records
/// would miss absent keys.
pub(crate) async fn lock_tenant(conn: &mut Conn, tenant: Uuid) -> DbResult<Option<TenantBooks>> {
    let sql = format!(
        "UPDATE cubbyhole.tenant_usage SET version = version + 1 WHERE tenant_id = $1
         RETURNING {TENANT_BOOKS}"
    );
    conn.row(&sql, params![tenant]).await?.as_ref().map(TenantBooks::read).transpose()
}

pub(crate) async fn set_tenant_usage(conn: &mut Conn, tenant: Uuid, used: Amount) -> DbResult<()> {
    let sql =
        "UPDATE cubbyhole.tenant_usage SET used_keys = $2, used_bytes = $3 WHERE tenant_id = $1";
    conn.execute(sql, params![tenant, used.keys, used.bytes]).await
}

pub(crate) async fn free_tenant_usage(
    conn: &mut Conn,
    tenant: Uuid,
    freed: Amount,
) -> DbResult<()> {
    let sql = "UPDATE cubbyhole.tenant_usage
               SET used_keys = used_keys - $2, used_bytes = used_bytes - $3 WHERE tenant_id = $1";
    conn.execute(sql, params![tenant, freed.keys, freed.bytes]).await
}

pub(crate) async fn set_install_usage(conn: &mut Conn, place: Place, json: &str) -> DbResult<()> {
    let sql = "UPDATE cubbyhole.installs SET usage = $3 WHERE tenant_id = $1 AND install_id = $2";
    conn.execute(sql, params![place.tenant, place.install, json]).await
}

/// The new totals of a commit group.
#[derive(Default)]
pub(crate) struct Totals<'a> {
    /// Each install's [`Usage`], as JSON.
    pub(crate) installs: Vec<(Place, &'a str)>,
    pub(crate) tenants: Vec<(Uuid, Amount)>,
}

impl Totals<'_> {
    /// Stores them. On SQLite a group spans tenants, and a statement for each would hold up all.
    pub(crate) async fn store(self, conn: &mut Conn) -> DbResult<()> {
        let Self { installs, tenants } = self;
        if conn.dialect() != Dialect::Sqlite || installs.len() <= 1 {
            for (place, json) in installs {
                set_install_usage(conn, place, json).await?;
            }
            for (tenant, used) in tenants {
                set_tenant_usage(conn, tenant, used).await?;
            }
            return Ok(());
        }
        let sql = "UPDATE cubbyhole.installs AS i SET usage = given.usage FROM GIVEN
                   WHERE i.tenant_id = given.tenant_id AND i.install_id = given.install_id";
        let columns = vec![
            ("tenant_id", installs.iter().map(|(place, _)| place.tenant).collect()),
            ("install_id", installs.iter().map(|(place, _)| place.install).collect()),
            ("usage", installs.iter().map(|(_, json)| *json).collect()),
        ];
        conn.with_table(sql, columns).await?;
        let sql = "UPDATE cubbyhole.tenant_usage AS t
                   SET used_keys = given.keys, used_bytes = given.bytes
                   FROM GIVEN WHERE t.tenant_id = given.tenant_id";
        let columns = vec![
            ("tenant_id", tenants.iter().map(|(tenant, _)| *tenant).collect()),
            ("keys", tenants.iter().map(|(_, used)| used.keys).collect()),
            ("bytes", tenants.iter().map(|(_, used)| used.bytes).collect()),
        ];
        conn.with_table(sql, columns).await.map(drop)
    }
}

pub(crate) async fn install_usage(conn: &mut Conn, place: Place) -> DbResult<Usage> {
    let sql = "SELECT usage FROM cubbyhole.installs WHERE tenant_id = $1 AND install_id = $2";
    let row = conn.row(sql, params![place.tenant, place.install]).await?;
    row.map_or(Ok(Usage::default()), |row| row.json(0))
}

/// The install's usage without its expired rows. The caller holds a snapshot or the lock.
pub(crate) async fn live_usage(conn: &mut Conn, place: Place, now: Timestamp) -> DbResult<Usage> {
    let mut usage = install_usage(conn, place).await?;
    // The OR keeps the search on the index of expiries, and off the install's every row.
    let sql = format!(
        "SELECT space, count(*), CAST(sum(bytes) AS bigint) FROM (
             SELECT r.space, {FOOTPRINT} AS bytes FROM cubbyhole.records r
             WHERE r.tenant_id = $1 AND r.expires_at <= $2
               AND ($3 IS NULL OR (r.install_id = $3 AND r.epoch = $4))
             {BY_EXPIRY}
         ) expired GROUP BY space"
    );
    for row in conn.rows(&sql, params![place.tenant, now, place.install, place.epoch]).await? {
        usage.subtract(
            &Space::named(row.get(0)?),
            Amount { keys: row.count(1)?, bytes: row.count(2)? },
        );
    }
    Ok(usage)
}
