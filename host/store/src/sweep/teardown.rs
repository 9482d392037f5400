//! Deleting the rows of removed installs, of other epochs and of dropped spaces.
//! The install's row says what is left to do, so a teardown is safe to repeat and to cut short.

use std::time::Duration;

use uuid::Uuid;

use super::{
    leftovers::{Leftovers, Position},
    pace::Pace,
};
use crate::{
    Store,
    commit::{Attempts, Change, Commit},
    db::{DbResult, params},
    tables::{InstallRow, Place, TenantRow},
    ttl_cache::FRESH_FOR,
};

impl Store {
    /// Whether the clean-up finished. If not, the sweeper will finish it.
    pub(crate) async fn clean_up_or_leave(&self, place: Place) -> bool {
        let cleaned = self.clean_up(place).await;
        if let Err(cause) = &cleaned {
            tracing::warn!(install = %place.install, %cause, "a teardown is left to the sweeper");
        }
        cleaned.is_ok()
    }

    /// Does all that is due on an install, and counts the rows that it deleted.
    pub(crate) async fn clean_up(&self, Place { tenant, install, .. }: Place) -> DbResult<u64> {
        let (mut attempts, mut pace) = (Attempts::new(self.db()), Pace::new(self.db().deadline()));
        // How far the leftovers of one generation are deleted. Any new ones raise the generation.
        let (mut deleted, mut generation, mut from) = (0, None, Position::START);
        loop {
            // The search comes before the attempt, so that even on SQLite writes go on meanwhile.
            let mut conn = self.db().conn().await?.with_timeout(self.db().patience());
            conn.snapshot().await?;
            let Some(seen) = InstallRow::at(&mut conn, tenant, install).await? else { break };
            let Some(due) = seen.cleanup_at else { break };
            if let Ok(wait @ 1..) = u64::try_from(due.0 - conn.now().await?.0) {
                drop(conn);
                if seen.maintenance.staging.is_some() {
                    break;
                }
                tokio::time::sleep(FRESH_FOR.min(Duration::from_millis(wait))).await;
                continue;
            }
            if generation.replace(seen.generation) != Some(seen.generation) {
                from = Position::START;
            }
            let batch = Leftovers::find(&mut conn, &seen, from.clone(), pace.rows()).await?;
            conn.end().await;
            drop(conn);

            let mut conn = attempts.begin().await?;
            let Some(row) = InstallRow::at(&mut conn, tenant, install).await? else { break };
            if (row.generation, row.cleanup_at) != (seen.generation, seen.cleanup_at) {
                continue;
            }
            if row.maintenance.staging.is_some() {
                attempts.commit(conn, Commit::replacing(&row, &row.without_staging())).await?;
                continue;
            }
            let mut commit = if batch.next.is_some() { Commit::on(&row) } else { finish(&row) };
            commit.changes.extend(batch.ranges.into_iter().map(Change::DeleteRange));
            let stored = pace.time(attempts.commit_all(conn, &[commit])).await?;
            let Some(stored) = stored.flatten() else { continue };
            deleted += stored.deleted;
            let Some(next) = batch.next else { break };
            from = next;
        }
        Ok(deleted)
    }

    /// Deletes a removed tenant's last row, once its installs are gone. It can gain no new ones.
    pub(crate) async fn forget_tenant(&self, tenant: Uuid) -> DbResult<()> {
        let mut attempts = Attempts::new(self.db());
        loop {
            let mut conn = attempts.begin().await?;
            let is_removed =
                TenantRow::find(&mut conn, tenant).await?.is_some_and(|row| row.is_removed);
            let installs =
                InstallRow::select(&mut conn, "tenant_id = $1 LIMIT 1", params![tenant]).await?;
            if !is_removed || !installs.is_empty() {
                return Ok(());
            }
            let mut commit = Commit::new(tenant);
            commit.changes.push(Change::DeleteTenant);
            if attempts.commit(conn, commit).await? {
                return Ok(());
            }
        }
    }
}

/// A commit which records that no leftover remains.
fn finish(read: &InstallRow) -> Commit {
    if read.is_removed() {
        let mut commit = Commit::on(read);
        commit.changes.push(Change::DeleteInstall(read.place.install));
        return commit;
    }
    let mut row = InstallRow { cleanup_at: None, ..read.clone() };
    row.maintenance.dropped.clear();
    Commit::replacing(read, &row)
}
