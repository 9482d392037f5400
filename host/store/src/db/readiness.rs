//! Whether the database could take a write now. No check here changes a row.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use uuid::Uuid;

use super::{Conn, Db, DbError, DbResult, Dialect, os, params, target::Target};

/// A disk with less free space counts as full.
const ROOM_BYTES: usize = 512 * 1024;
/// Anyone may ask, and the checks write to the disk.
const VERDICT_LIFE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Readiness {
    /// A statement has failed as it would on a full disk, and no trial write has succeeded since.
    is_in_doubt: AtomicBool,
    last_room: Mutex<Option<(Instant, DbResult<()>)>>,
}

impl Readiness {
    pub(super) fn doubt_room(&self) {
        self.is_in_doubt.store(true, Relaxed);
    }

    pub(super) async fn check(&self, db: &Db) -> DbResult<()> {
        let mut conn = db.conn().await?;
        conn.check_writable().await?;
        let is_in_doubt = self.is_in_doubt.load(Relaxed);
        let last = self.last_room.lock().clone();
        if let Some((when, verdict)) = last
            && when.elapsed() < VERDICT_LIFE
            && (verdict.is_err() || !is_in_doubt)
        {
            return verdict;
        }
        let mut verdict = check_free_space(db, &mut conn).await;
        // A quota or a limit on a file's size shows only when the data's own files must grow.
        if verdict.is_ok() && is_in_doubt {
            verdict = try_a_write(&mut conn).await;
            self.is_in_doubt.store(verdict.is_err(), Relaxed);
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

/// Writes a large record of no tenant, which no other transaction ever sees.
async fn try_a_write(conn: &mut Conn) -> DbResult<()> {
    // Random, so that Postgres cannot compress it.
    let mut ballast = vec![0_u8; ROOM_BYTES];
    rand::fill(&mut ballast[..]);
    let (nobody, install) = (Uuid::nil(), Uuid::new_v4());
    let insert = "INSERT INTO cubbyhole.records
                      (tenant_id, install_id, epoch, revision, created_at, updated_at, space, key, etag, value)
                  VALUES ($1, $2, 0, 0, 0, 0, '', $3, $3, $4)";
    conn.begin().await?;
    conn.execute(insert, params![nobody, install, &b"0"[..], &ballast[..]]).await?;
    if conn.dialect() != Dialect::Sqlite {
        conn.end().await;
        return Ok(());
    }
    // SQLite writes its pages at the commit, and those of a deleted row too.
    let delete = "DELETE FROM cubbyhole.records WHERE tenant_id = $1 AND install_id = $2";
    conn.execute(delete, params![nobody, install]).await?;
    conn.commit().await
}
