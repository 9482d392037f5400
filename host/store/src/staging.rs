//! An import or an upgrade: many commits, of which only the last shows.
//!
//! An install has one at most. A newer one takes over, so that the operator need not wait for one
//! that died. The sweeper clears away one that has gone quiet.

use cubbyhole_rules::{Timestamp, engine::Index};
use uuid::Uuid;

use crate::{
    AdminError, Store,
    commit::{Attempts, Commit},
    db::Conn,
    tables::{InstallRow, InstallView, Place},
};

const QUIET_MILLIS: i64 = 10 * 60 * 1000;

pub(crate) struct Staging {
    store: Store,
    place: Place,
    /// Unique within the install and above its epoch, so an import stages its rows under it.
    pub(crate) id: i64,
}

impl Staging {
    /// Clears away what earlier ones left, and starts one. An upgrade gives the release that it
    /// starts from and the indexes that it will fill.
    pub(crate) async fn begin(
        store: &Store,
        install: Uuid,
        upgrade: Option<(Uuid, Vec<Index>)>,
    ) -> Result<Self, AdminError> {
        let mut attempts = Attempts::new(store.db());
        loop {
            let mut conn = attempts.begin().await?;
            let read = InstallRow::get(&mut conn, install).await?;
            if upgrade.as_ref().is_some_and(|(from, _)| *from != read.release) {
                return Err(overtaken());
            }
            if read.maintenance.staging.is_some() {
                attempts.commit(conn, Commit::replacing(&read, &read.without_staging())).await?;
            } else if read.cleanup_at.is_some() {
                drop(conn);
                store.clean_up(read.place).await?;
            } else {
                let id = read.generation + 1;
                let mut row = InstallRow { generation: id, ..read.clone() };
                row.maintenance.staging = Some(id);
                row.maintenance.filling =
                    upgrade.clone().map(|(_, indexes)| indexes).unwrap_or_default();
                row.cleanup_at = Some(Timestamp(conn.now().await?.0 + QUIET_MILLIS));
                let commit = Commit::replacing(&read, &row);
                if store.commit_generation(&mut attempts, conn, commit, install).await? {
                    return Ok(Self { store: store.clone(), place: read.place, id });
                }
            }
        }
    }

    /// Reads the install for the next step. It fails if another has taken over.
    pub(crate) async fn read(&self, conn: &mut Conn) -> Result<InstallView, AdminError> {
        let view = InstallView::get(conn, self.place.tenant, self.place.install).await?;
        self.check(&view.install)?;
        Ok(view)
    }

    /// The start of a step's commit. Now and then it tells the sweeper that this is still alive.
    pub(crate) fn step(&self, InstallView { install, now, .. }: &InstallView) -> Commit {
        let quiet_at = Timestamp(now.0 + QUIET_MILLIS);
        if install.cleanup_at.is_some_and(|due| quiet_at.0 - due.0 <= QUIET_MILLIS / 10) {
            return Commit::on(install);
        }
        Commit::replacing(install, &InstallRow { cleanup_at: Some(quiet_at), ..install.clone() })
    }

    pub(crate) fn check(&self, row: &InstallRow) -> Result<(), AdminError> {
        if row.maintenance.staging == Some(self.id) { Ok(()) } else { Err(overtaken()) }
    }

    /// Passes the outcome on, after undoing what a failed one had staged.
    pub(crate) async fn conclude<T>(self, outcome: Result<T, AdminError>) -> Result<T, AdminError> {
        if outcome.is_err() && self.abandon().await.is_ok() {
            self.store.clean_up_or_leave(self.place).await;
        }
        outcome
    }

    async fn abandon(&self) -> Result<(), AdminError> {
        let mut attempts = Attempts::new(self.store.db());
        loop {
            let mut conn = attempts.begin().await?;
            let read = self.read(&mut conn).await?.install;
            if attempts.commit(conn, Commit::replacing(&read, &read.without_staging())).await? {
                return Ok(());
            }
        }
    }
}

fn overtaken() -> AdminError {
    AdminError::Conflict(
        "another import or upgrade took over this install, or this one stalled; it changed nothing"
            .into(),
    )
}
