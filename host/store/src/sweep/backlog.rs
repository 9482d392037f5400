//! What the sweeper still has to delete, for metrics.

use super::leftovers::{Leftovers, Position};
use crate::{
    AdminError, Store,
    db::params,
    tables::{InstallRow, expired},
};

/// Counting reads the rows, so it stops here.
const MOST_COUNTED: u64 = 1_000_000;
const INSTALLS_COUNTED: u64 = 100;

/// What is due for deletion, and not yet deleted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backlog {
    /// Installs whose teardown after a removal, an upgrade or an import is unfinished.
    pub installs: u64,
    /// The rows that those teardowns have left, counted in the first 100 and up to a million.
    pub leftovers: u64,
    /// Expired rows, counted up to a million in each tenant.
    pub expired: u64,
}

impl Store {
    /// Counts what a [sweep](Store::sweep) would delete now.
    pub async fn backlog(&self) -> Result<Backlog, AdminError> {
        let mut conn = self.db().conn().await?.with_timeout(self.db().patience());
        conn.snapshot().await?;
        let now = conn.now().await?;
        let sql = "SELECT count(*) FROM cubbyhole.installs WHERE cleanup_at <= $1";
        let installs = conn.one(sql, params![now]).await?;
        let oldest = "cleanup_at <= $1 ORDER BY cleanup_at LIMIT $2";
        let mut leftovers = 0;
        for row in InstallRow::select(&mut conn, oldest, params![now, INSTALLS_COUNTED]).await? {
            let room = MOST_COUNTED.saturating_sub(leftovers);
            leftovers += Leftovers::find(&mut conn, &row, Position::START, room).await?.rows;
        }
        let tenants = expired::count(&mut conn, now, MOST_COUNTED).await?;
        Ok(Backlog { installs, leftovers, expired: tenants.iter().map(|(_, rows)| rows).sum() })
    }
}
