//! Deleting the rows of removed installs, of other epochs and of dropped spaces.
//! The install's row says what is left to do, so a teardown is safe to repeat and to cut short.

use std::time::Duration;

use cubbyhole_rules::{
    Timestamp,
    engine::{Change, Space},
};
use uuid::Uuid;

use super::{BATCH_ROWS, job};
use crate::{
    Store,
    catalog::{InstallRow, ledger},
    db::{Conn, DbResult, Param, params},
    recent::FRESH_FOR,
    rows::{self, Place},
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
        let mut deleted = 0;
        loop {
            let mut conn = self.db().transaction().await?;
            ledger::lock_tenant(&mut conn, tenant).await?;
            let Some(mut row) = InstallRow::at(&mut conn, tenant, install).await? else { break };
            let Some(due) = row.cleanup_at else { break };
            let wait = u64::try_from(due.0 - conn.now().await?.0).unwrap_or(0);
            match (row.upkeep.job, wait) {
                (Some(_), 0) => job::abandon(&mut conn, &mut row).await?,
                (Some(_), _) => break,
                (None, 0) => deleted += delete_batch(&mut conn, row).await?,
                (None, _) => {
                    conn.end().await;
                    tokio::time::sleep(FRESH_FOR.min(std::time::Duration::from_millis(wait))).await;
                    continue;
                }
            }
            conn.commit().await?;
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

/// Deletes some of the leftovers, or with none left, records that the clean-up is done.
async fn delete_batch(conn: &mut Conn, mut row: InstallRow) -> DbResult<u64> {
    let place = row.place;
    let mut leftovers = vec![("epoch < $4", None), ("epoch > $4", None)];
    if row.is_removed() {
        leftovers.push(("epoch = $4", None));
    }
    leftovers
        .extend(row.upkeep.dropped.iter().map(|space| ("epoch = $4 AND space = $5", Some(space))));
    for (condition, space) in leftovers {
        let sql = format!(
            "SELECT epoch, space, key FROM cubbyhole.records
             WHERE tenant_id = $1 AND install_id = $2 AND {condition} LIMIT $3"
        );
        let mut params = params![place.tenant, place.install, BATCH_ROWS, place.epoch].to_vec();
        params.extend(space.map(|space| Param::from(space.as_str())));
        let found = conn.rows(&sql, &params).await?;
        let Some(first) = found.first() else { continue };
        let epoch: i64 = first.get(0)?;
        let mut changes = Vec::with_capacity(found.len());
        for row in &found {
            if row.get::<i64>(0)? == epoch {
                let address = Space::named(row.get(1)?).at(rows::text(row.get(2)?)?);
                changes.push(Change { address, record: None });
            }
        }
        rows::store(conn, Place { epoch, ..place }, &changes).await?;
        return Ok(changes.len() as u64);
    }
    if row.is_removed() {
        let sql = "DELETE FROM cubbyhole.installs WHERE tenant_id = $1 AND install_id = $2";
        conn.execute(sql, params![place.tenant, place.install]).await?;
    } else {
        (row.upkeep.dropped, row.cleanup_at) = (Vec::new(), None);
        row.save(conn).await?;
    }
    Ok(0)
}
