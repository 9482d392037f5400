//! Hard removals. The removal commits first and frees the quota; the teardown follows.

use cubbyhole_rules::{Amount, Timestamp};
use serde::Serialize;
use uuid::Uuid;

use super::{InstallRow, extensions, ledger, tenants::lock_live_tenant};
use crate::{
    AdminError, Store,
    db::{Conn, DbResult, Param, params},
    rows::Place,
};

/// What a hard removal took away.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Removal {
    /// The installs that were removed.
    pub installs: u64,
    /// What they held.
    pub freed: Amount,
    /// Whether every row is gone. If not, the removal stands and the sweeper finishes it.
    pub finished: bool,
}

impl Store {
    /// Removes an install with all its data and tokens.
    pub async fn uninstall(&self, install: Uuid) -> Result<Removal, AdminError> {
        let mut conn = self.db().transaction().await?;
        let (row, _) = InstallRow::lock(&mut conn, install).await?;
        self.remove(conn, vec![row]).await
    }

    /// Removes every version of an extension, and its installs in all tenants.
    pub async fn remove_extension(&self, name: &str) -> Result<Removal, AdminError> {
        const LIVE: &str = "extension_id IN_LIST($1) AND name IS NOT NULL ORDER BY tenant_id";
        let mut conn = self.lock_catalog().await?;
        let versions = extensions::versions(&mut conn, name).await?;
        let ids: [Param<'_>; 1] = [versions.iter().map(|(_, id)| *id).collect()];
        let found = InstallRow::select(&mut conn, LIVE, &ids).await?;
        let mut tenants: Vec<Uuid> = found.iter().map(|row| row.place.tenant).collect();
        tenants.dedup();
        for tenant in tenants {
            ledger::lock_tenant(&mut conn, tenant).await?;
        }
        // Their usage may have moved before the locks were held.
        let rows = InstallRow::select(&mut conn, LIVE, &ids).await?;
        for (_, id) in &versions {
            extensions::delete(&mut conn, *id).await?;
        }
        self.remove(conn, rows).await
    }

    /// Removes a tenant with all its installs and tokens.
    pub async fn delete_tenant(&self, tenant: Uuid) -> Result<Removal, AdminError> {
        let mut conn = self.db().patient_transaction().await?;
        lock_live_tenant(&mut conn, tenant).await?;
        for sql in [
            "UPDATE cubbyhole.tenant_usage SET removed_at = 0 WHERE tenant_id = $1",
            "DELETE FROM cubbyhole.tenants WHERE tenant_id = $1",
            "DELETE FROM cubbyhole.tokens WHERE tenant_id = $1",
        ] {
            conn.execute(sql, params![tenant]).await?;
        }
        let rows = InstallRow::select(&mut conn, "tenant_id = $1", params![tenant]).await?;
        let mut removal = self.remove(conn, rows).await?;
        removal.finished &= self.forget_tenant(tenant).await.is_ok();
        Ok(removal)
    }

    /// Commits the removal of locked rows, and tears them down.
    async fn remove(&self, mut conn: Conn, rows: Vec<InstallRow>) -> Result<Removal, AdminError> {
        let places: Vec<Place> = rows.iter().map(|row| row.place).collect();
        let mut removal = Removal { finished: true, ..Removal::default() };
        for row in rows.into_iter().filter(|row| !row.is_removed()) {
            removal.installs += 1;
            removal.freed = removal.freed + mark_removed(&mut conn, row).await?;
        }
        let committed = conn.commit().await;
        drop(conn);
        places.iter().for_each(|place| self.0.scopes.doubt(place.install));
        self.0.catalog.tokens.clear();
        self.0.catalog.hosts.clear();
        committed?;
        for place in places {
            removal.finished = removal.finished && self.clean_up_or_leave(place).await;
        }
        Ok(removal)
    }
}

async fn mark_removed(conn: &mut Conn, mut row: InstallRow) -> DbResult<Amount> {
    let Place { tenant, install, .. } = row.place;
    let freed = std::mem::take(&mut row.usage).total();
    row.generation += 1;
    (row.name, row.upkeep, row.cleanup_at) = (None, Default::default(), Some(Timestamp(0)));
    row.save(conn).await?;
    ledger::free_tenant_usage(conn, tenant, freed).await?;
    let sql = "DELETE FROM cubbyhole.tokens WHERE tenant_id = $1 AND install_id = $2";
    conn.execute(sql, params![tenant, install]).await?;
    conn.execute("DELETE FROM cubbyhole.hosts WHERE install_id = $1", params![install]).await?;
    Ok(freed)
}
