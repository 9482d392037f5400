//! Whether the database could take a write now. No check here changes a row.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::{Conn, Db, DbError, DbResult, os, target::Target};

/// A disk with less free space counts as full.
const ROOM_BYTES: usize = 512 * 1024;
/// Anyone may ask, and the checks write to the disk.
const VERDICT_LIFE: Duration = Duration::from_secs(1);

/// Writes this many bytes to the data's own files, and keeps none of them.
pub(crate) type TrialWrite = fn(&mut Conn, usize) -> BoxFuture<'_, DbResult<()>>;

#[derive(Default)]
pub(super) struct Readiness {
    /// A statement has failed as it would on a full disk, and no trial write has succeeded since.
    suspects_full_disk: AtomicBool,
    last_room: Mutex<Option<(Instant, DbResult<()>)>>,
}

impl Readiness {
    pub(super) fn suspect_full_disk(&self) {
        self.suspects_full_disk.store(true, Relaxed);
    }

    pub(super) async fn check(&self, db: &Db, trial_write: TrialWrite) -> DbResult<()> {
        let mut conn = db.conn().await?;
        conn.check_writable().await?;
        let suspects_full_disk = self.suspects_full_disk.load(Relaxed);
        let last = self.last_room.lock().clone();
        if let Some((when, verdict)) = last
            && when.elapsed() < VERDICT_LIFE
            && (verdict.is_err() || !suspects_full_disk)
        {
            return verdict;
        }
        let mut verdict = check_free_space(db, &mut conn).await;
        // A quota or a limit on a file's size shows only when the data's own files must grow.
        if verdict.is_ok() && suspects_full_disk {
            verdict = trial_write(&mut conn, ROOM_BYTES).await;
            self.suspects_full_disk.store(verdict.is_err(), Relaxed);
        }
        *self.last_room.lock() = Some((Instant::now(), verdict.clone()));
        verdict
    }
}

async fn check_free_space(db: &Db, conn: &mut Conn) -> DbResult<()> {
    if let Target::Sqlite(file) = &db.0.pool.target {
        return match os::free_bytes(file.path()) {
            Some(free) if free < ROOM_BYTES as u64 => Err(DbError::declined("the disk is full")),
            _ => Ok(()),
        };
    }
    // Postgres tells nobody its free space. A query that outgrows its memory writes a temporary
    // file, here beside the records, and that takes no privilege, no log and no vacuum.
    let spill = format!(
        "SET LOCAL work_mem = '64kB';
         SELECT set_config('temp_tablespaces', coalesce(quote_ident(tablespace), ''), true)
         FROM pg_tables WHERE schemaname = 'cubbyhole' AND tablename = 'records';
         SELECT count(*) FROM unnest(array_fill(repeat('x', 1024), ARRAY[{}]))",
        ROOM_BYTES / 1024
    );
    conn.snapshot().await?;
    let spilled = conn.script(&spill).await;
    conn.end().await;
    // A role's `temp_file_limit` says nothing of the disk.
    spilled.or_else(
        |error| if error.hints_at_full_disk || error.is_lost() { Err(error) } else { Ok(()) },
    )
}
