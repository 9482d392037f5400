//! Hard removals. The removal commits first and frees the quota; the teardown follows.

use cubbyhole_rules::{Amount, Timestamp, engine::Usage};
use serde::Serialize;
use uuid::Uuid;

use super::{extensions, hosts, tenants::on_live_tenant};
use crate::{
    AdminError, Store,
    commit::{Attempts, Change, Commit},
    db::{Conn, DbResult, Param, Statement, params},
    tables::{InstallRow, Maintenance},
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
        let mut attempts = Attempts::new(self.db());
        loop {
            let mut conn = attempts.begin().await?;
            let rows = [InstallRow::get(&mut conn, install).await?];
            let commits = by_tenant(&rows);
            if let Some(removal) = self.remove(&mut attempts, conn, &commits, &rows).await? {
                return Ok(removal);
            }
        }
    }

    /// Removes every version of an extension, and its installs in all tenants.
    pub async fn remove_extension(&self, name: &str) -> Result<Removal, AdminError> {
        const LIVE: &str = "extension_id IN_LIST($1) AND name IS NOT NULL ORDER BY tenant_id";
        let mut attempts = self.catalog_attempts();
        loop {
            let mut conn = attempts.begin().await?;
            let versions = extensions::versions(&mut conn, name).await?;
            for (_, id) in &versions {
                extensions::delete(&mut conn, *id).await?;
            }
            let ids: [Param<'_>; 1] = [versions.iter().map(|(_, id)| *id).collect()];
            let rows = InstallRow::select(&mut conn, LIVE, &ids).await?;
            let commits = by_tenant(&rows);
            if let Some(removal) = self.remove(&mut attempts, conn, &commits, &rows).await? {
                return Ok(removal);
            }
        }
    }

    /// Removes a tenant with all its installs and tokens.
    pub async fn delete_tenant(&self, tenant: Uuid) -> Result<Removal, AdminError> {
        // Installs are made under the catalog's lock, so none is added after they are read.
        let mut attempts = self.catalog_attempts();
        loop {
            let mut conn = attempts.begin().await?;
            let mut commit = on_live_tenant(&mut conn, tenant).await?;
            let rows = InstallRow::select(&mut conn, "tenant_id = $1", params![tenant]).await?;
            add_removals(&mut commit, &rows);
            commit.changes.extend([
                Change::MarkTenantRemoved,
                catalog_change(
                    "DELETE FROM cubbyhole.tenants WHERE tenant_id = $1",
                    params![tenant],
                ),
                catalog_change(
                    "DELETE FROM cubbyhole.tokens WHERE tenant_id = $1",
                    params![tenant],
                ),
            ]);
            if let Some(mut removal) = self.remove(&mut attempts, conn, &[commit], &rows).await? {
                removal.finished &= self.forget_tenant(tenant).await.is_ok();
                return Ok(removal);
            }
        }
    }

    /// Commits the removal of installs, and tears them down. It gives nothing if it was refused.
    async fn remove(
        &self,
        attempts: &mut Attempts,
        conn: Conn,
        commits: &[Commit],
        rows: &[InstallRow],
    ) -> DbResult<Option<Removal>> {
        let stored = attempts.commit_all(conn, commits).await;
        rows.iter().for_each(|row| self.0.installs.invalidate(row.place.install));
        self.0.catalog.tokens.clear();
        self.0.catalog.hosts.clear();
        if stored?.is_none() {
            return Ok(None);
        }
        let mut removal = Removal { finished: true, ..Removal::default() };
        for row in rows {
            removal.installs += u64::from(!row.is_removed());
            removal.freed = removal.freed + row.usage.total();
            removal.finished = removal.finished && self.clean_up_or_leave(row.place).await;
        }
        Ok(Some(removal))
    }
}

/// The commits that remove installs, which come in the order of their tenants.
fn by_tenant(rows: &[InstallRow]) -> Vec<Commit> {
    let commit = |rows: &[InstallRow]| {
        let mut commit = Commit::new(rows[0].place.tenant);
        add_removals(&mut commit, rows);
        commit
    };
    rows.chunk_by(|one, next| one.place.tenant == next.place.tenant).map(commit).collect()
}

/// Marks installs as removed, frees what they use, and takes away their tokens and host names.
fn add_removals(commit: &mut Commit, rows: &[InstallRow]) {
    for read in rows.iter().filter(|row| !row.is_removed()) {
        let removed = InstallRow {
            generation: read.generation + 1,
            usage: Usage::default(),
            name: None,
            maintenance: Maintenance::default(),
            cleanup_at: Some(Timestamp(0)),
            ..read.clone()
        };
        commit.replace_install_and_usage(read, &removed, None);
        let tokens = "DELETE FROM cubbyhole.tokens WHERE tenant_id = $1 AND install_id = $2";
        commit.changes.push(catalog_change(tokens, params![read.place.tenant, read.place.install]));
        commit.changes.extend(hosts::assign(read.place.install, None));
    }
}

fn catalog_change(sql: &str, params: &[Param<'static>]) -> Change {
    Change::Catalog(Statement::new(sql, params))
}
