//! SQLite's checkpoints, beside the commits. Left to itself, SQLite makes one within a commit now
//! and then, and every waiting write stands still while megabytes are copied and synced.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use cubbyhole_rules::Amount;
use tokio::sync::Semaphore;

use super::{Db, DbResult, params};

const PAGE_BYTES: u64 = 4096;
const PAGES_BETWEEN: u64 = 1000;
/// The log starts over only if a checkpoint leaves nothing, so at this length writes must wait.
const LOG_PAGES: u64 = 6000;

pub(super) struct Checkpoints {
    pages_since: AtomicU64,
    running: Arc<Semaphore>,
}

impl Checkpoints {
    pub(super) fn new() -> Self {
        Self { pages_since: AtomicU64::new(0), running: Arc::new(Semaphore::new(1)) }
    }

    /// Counts what was written, and starts a checkpoint if one is due.
    pub(super) fn note(&self, db: &Db, written: Amount) {
        let pages = written.keys + written.bytes / PAGE_BYTES;
        if self.pages_since.fetch_add(pages, Relaxed) + pages < PAGES_BETWEEN {
            return;
        }
        let Ok(permit) = self.running.clone().try_acquire_owned() else { return };
        self.pages_since.store(0, Relaxed);
        let db = db.clone();
        tokio::spawn(async move {
            // A failure loses nothing, since the log keeps every commit.
            if let Err(cause) = checkpoint(&db).await {
                tracing::warn!(%cause, "a checkpoint failed");
            }
            drop(permit);
        });
    }

    /// Waits for the one that is running.
    pub(super) async fn finish(&self) {
        drop(self.running.acquire().await);
    }
}

async fn checkpoint(db: &Db) -> DbResult<()> {
    if copy_log(db).await? >= LOG_PAGES {
        let _paused = db.lock_sqlite(db.deadline()).await?;
        copy_log(db).await?;
    }
    Ok(())
}

/// Returns the pages in the log.
async fn copy_log(db: &Db) -> DbResult<u64> {
    let (_is_busy, pages, _copied): (i64, u64, i64) =
        db.lane().await?.one("PRAGMA wal_checkpoint(PASSIVE)", params![]).await?;
    Ok(pages)
}
