//! SQLite's checkpoints, beside the commits. Left to itself, SQLite makes one within a commit now
//! and then, and every waiting write stands still while megabytes are copied and synced.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use cubbyhole_rules::Amount;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::db::{Db, DbResult, params};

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

    /// Counts what was written, and gives the turn to make a checkpoint if one is due.
    pub(super) fn due_after(&self, written: Amount) -> Option<OwnedSemaphorePermit> {
        let pages = written.keys + written.bytes / PAGE_BYTES;
        if self.pages_since.fetch_add(pages, Relaxed) + pages < PAGES_BETWEEN {
            return None;
        }
        let turn = self.running.clone().try_acquire_owned().ok()?;
        self.pages_since.store(0, Relaxed);
        Some(turn)
    }
}

/// A failure loses nothing, since the log keeps every commit.
pub(super) async fn make(db: Db, _turn: OwnedSemaphorePermit) {
    let both = async {
        if copy_log(&db).await? >= LOG_PAGES {
            let _paused = db.sqlite_turn(db.deadline()).await?;
            copy_log(&db).await?;
        }
        DbResult::Ok(())
    };
    if let Err(cause) = both.await {
        tracing::warn!(%cause, "a checkpoint failed");
    }
}

/// Returns the pages in the log.
async fn copy_log(db: &Db) -> DbResult<u64> {
    let outcome = db.lane().await?.row("PRAGMA wal_checkpoint(PASSIVE)", params![]).await?;
    outcome.map_or(Ok(0), |row| row.count(1))
}
