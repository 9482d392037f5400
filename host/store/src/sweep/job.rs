//! An import or an upgrade: many transactions, of which only the last shows.
//!
//! An install has one job at most. A newer one takes over, so that the operator need not wait
//! for one that died. The sweeper clears away one that has gone quiet.

use cubbyhole_rules::{Timestamp, engine::Index};
use uuid::Uuid;

use crate::{
    AdminError, Store,
    catalog::{InstallRow, ledger::TenantBooks},
    db::{Conn, DbResult},
    rows::Place,
};

const QUIET_MILLIS: i64 = 10 * 60 * 1000;

pub(crate) struct Job {
    store: Store,
    place: Place,
    /// Unique within the install and above its epoch, so an import stages under it.
    pub(crate) id: i64,
}

impl Job {
    /// Clears away what earlier jobs left, and starts one. An upgrade gives the release that it
    /// starts from and the indexes that it will fill.
    pub(crate) async fn begin(
        store: &Store,
        install: Uuid,
        upgrade: Option<(Uuid, Vec<Index>)>,
    ) -> Result<Self, AdminError> {
        loop {
            let mut conn = store.db().transaction().await?;
            let (mut row, _) = InstallRow::lock(&mut conn, install).await?;
            let place = row.place;
            if upgrade.as_ref().is_some_and(|(from, _)| *from != row.release) {
                return Err(overtaken());
            }
            if row.cleanup_at.is_none() {
                let id = row.generation + 1;
                row.upkeep.job = Some(id);
                row.upkeep.filling = upgrade.map(|(_, indexes)| indexes).unwrap_or_default();
                row.cleanup_at = Some(Timestamp(conn.now().await?.0 + QUIET_MILLIS));
                store.commit_install(conn, row).await?;
                return Ok(Self { store: store.clone(), place, id });
            }
            if row.upkeep.job.is_some() {
                abandon(&mut conn, &mut row).await?;
            }
            conn.commit().await?;
            drop(conn);
            store.clean_up(place).await?;
        }
    }

    /// Starts the job's next transaction, under the tenant's lock.
    pub(crate) async fn step(&self) -> Result<(Conn, InstallRow, TenantBooks), AdminError> {
        let mut conn = self.store.db().transaction().await?;
        let (mut row, tenant) = InstallRow::lock(&mut conn, self.place.install).await?;
        self.check(&row)?;
        let quiet_at = Timestamp(conn.now().await?.0 + QUIET_MILLIS);
        if row.cleanup_at.is_none_or(|due| quiet_at.0 - due.0 > QUIET_MILLIS / 10) {
            row.cleanup_at = Some(quiet_at);
            row.save(&mut conn).await?;
        }
        Ok((conn, row, tenant))
    }

    pub(crate) fn check(&self, row: &InstallRow) -> Result<(), AdminError> {
        if row.upkeep.job == Some(self.id) { Ok(()) } else { Err(overtaken()) }
    }

    /// Passes the job's outcome on, after undoing what a failed one had staged.
    pub(crate) async fn conclude<T>(self, outcome: Result<T, AdminError>) -> Result<T, AdminError> {
        if outcome.is_err()
            && let Ok((mut conn, mut row, _)) = self.step().await
            && abandon(&mut conn, &mut row).await.is_ok()
            && conn.commit().await.is_ok()
        {
            drop(conn);
            self.store.clean_up_or_leave(self.place).await;
        }
        outcome
    }
}

fn overtaken() -> AdminError {
    AdminError::Conflict(
        "another import or upgrade took over this install, or this one stalled; it changed nothing"
            .into(),
    )
}

/// Ends a locked row's job, and makes what it staged due for clean-up.
pub(super) async fn abandon(conn: &mut Conn, row: &mut InstallRow) -> DbResult<()> {
    let filling = std::mem::take(&mut row.upkeep.filling);
    row.upkeep.dropped.extend(filling.iter().map(Index::space));
    (row.upkeep.job, row.cleanup_at) = (None, Some(Timestamp(0)));
    row.generation += 1;
    row.save(conn).await
}
