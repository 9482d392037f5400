//! Deleting the rows of removed installs, of other epochs and of dropped spaces.
//! The install's row says what is left to do, so a teardown is safe to repeat and to cut short.

use std::time::Duration;

use cubbyhole_rules::{Amount, Timestamp};
use uuid::Uuid;

use super::{
    job,
    leftovers::{Leftovers, Position},
    pace::Pace,
};
use crate::{
    Store,
    catalog::{InstallRow, ledger},
    db::{Conn, DbResult, params},
    recent::FRESH_FOR,
    rows::Place,
};

/// Half is for the commit, and half for a read that is under way.
pub(crate) const STALE_READ_MARGIN: Duration = Duration::from_millis(100);

/// The time from which no runner reads by what it knew before this transaction.
pub(crate) async fn after_stale_reads(conn: &mut Conn) -> DbResult<Timestamp> {
    Ok(Timestamp(conn.now().await?.0 + (FRESH_FOR + STALE_READ_MARGIN).as_millis() as i64))
}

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
        let (mut deleted, mut pace) = (0, Pace::new(self.db().deadline()));
        // How far the leftovers of one generation are deleted. Any new ones raise the generation.
        let (mut generation, mut from) = (None, Position::START);
        loop {
            // The search needs no lock, so the tenant's writes get their turn meanwhile.
            let mut conn = self.db().conn().await?.with_timeout(self.db().patience());
            conn.snapshot().await?;
            let Some(seen) = InstallRow::at(&mut conn, tenant, install).await? else { break };
            let Some(due) = seen.cleanup_at else { break };
            if let Ok(wait @ 1..) = u64::try_from(due.0 - conn.now().await?.0) {
                drop(conn);
                if seen.upkeep.job.is_some() {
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

            let mut conn = self.db().transaction().await?;
            ledger::lock_tenant(&mut conn, tenant).await?;
            let Some(mut row) = InstallRow::at(&mut conn, tenant, install).await? else { break };
            if (row.generation, row.cleanup_at) != (seen.generation, seen.cleanup_at) {
                continue;
            }
            if row.upkeep.job.is_some() {
                job::abandon(&mut conn, &mut row).await?;
                conn.commit().await?;
                continue;
            }
            let delete = async {
                let rows = batch.delete(&mut conn).await?;
                if batch.next.is_none() {
                    finish(&mut conn, row).await?;
                }
                conn.commit().await.map(|()| rows)
            };
            let Some(rows) = pace.time(delete).await? else { continue };
            self.0.writer.note_written(Amount { keys: rows, bytes: 0 });
            deleted += rows;
            let Some(next) = batch.next else { break };
            from = next;
        }
        Ok(deleted)
    }

    /// Deletes a removed tenant's last row, once its installs are gone.
    pub(crate) async fn forget_tenant(&self, tenant: Uuid) -> DbResult<()> {
        let mut conn = self.db().transaction().await?;
        ledger::lock_tenant(&mut conn, tenant).await?;
        if InstallRow::select(&mut conn, "tenant_id = $1 LIMIT 1", params![tenant])
            .await?
            .is_empty()
        {
            let sql = "DELETE FROM cubbyhole.tenant_usage WHERE tenant_id = $1 AND removed_at IS NOT NULL";
            conn.execute(sql, params![tenant]).await?;
        }
        conn.commit().await
    }
}

/// Records that no leftover remains.
async fn finish(conn: &mut Conn, mut row: InstallRow) -> DbResult<()> {
    if row.is_removed() {
        let sql = "DELETE FROM cubbyhole.installs WHERE tenant_id = $1 AND install_id = $2";
        return conn.execute(sql, params![row.place.tenant, row.place.install]).await;
    }
    (row.upkeep.dropped, row.cleanup_at) = (Vec::new(), None);
    row.save(conn).await
}
