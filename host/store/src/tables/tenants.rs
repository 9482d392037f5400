//! A tenant's row in `tenant_usage`: its counters and quotas, and the lock that its commits take.

use cubbyhole_rules::{Allowance, Amount, Quota, Timestamp};
use uuid::Uuid;

use crate::db::{Columns, Conn, DbResult, FromRow, Lookup, params};

pub(crate) const GIVEN_TENANT: Lookup =
    Lookup { table: "cubbyhole.tenant_usage", alias: "t", on: "t.tenant_id = given.tenant_id" };

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct TenantRow {
    /// Commits raise it. See [`crate::commit::Commit::raises_version`].
    pub(crate) version: i64,
    pub(crate) used: Amount,
    pub(crate) quota: Quota,
    /// The row stays until the teardown of the tenant's installs is over.
    pub(crate) is_removed: bool,
}

impl TenantRow {
    pub(crate) const COLUMNS: &str =
        "t.version, t.used_keys, t.used_bytes, t.max_keys, t.max_bytes, t.removed_at";

    pub(crate) async fn find(conn: &mut Conn, tenant: Uuid) -> DbResult<Option<Self>> {
        let sql = format!(
            "SELECT {} FROM cubbyhole.tenant_usage t WHERE t.tenant_id = $1",
            Self::COLUMNS
        );
        conn.first(&sql, params![tenant]).await
    }

    pub(crate) fn allowance(&self) -> Allowance {
        Allowance { used: self.used, limit: self.quota.or(Amount::TENANT_QUOTA) }
    }
}

impl FromRow for TenantRow {
    const WIDTH: usize = 6;

    fn from_row(columns: &mut Columns<'_>) -> DbResult<Self> {
        let (version, used, quota, removed_at): (_, _, _, Option<Timestamp>) = columns.take()?;
        Ok(Self { version, used, quota, is_removed: removed_at.is_some() })
    }
}
