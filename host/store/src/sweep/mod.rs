//! Deleting what no one can see any more: expired rows, and what removals, upgrades and imports
//! leave behind. Each batch is a transaction under its tenant's lock, so any number of runners
//! can sweep at once, and callers get their turn in between.

mod backlog;
mod expiry;
mod job;
mod leftovers;
mod pace;
mod report;
mod teardown;

use std::time::{Duration, Instant};

use uuid::Uuid;

pub use backlog::Backlog;
pub(crate) use expiry::reclaim;
pub(crate) use job::Job;
pub use report::Swept;
pub(crate) use teardown::{STALE_READ_MARGIN, after_stale_reads};

use crate::{
    AdminError, Store,
    db::{DbResult, Row, params},
    rows::Place,
};

/// How often a runner should call [`Store::sweep`].
pub const SWEEP_INTERVAL: Duration = Duration::from_secs(300);

impl Store {
    /// Deletes expired records, and finishes teardowns that were cut short.
    ///
    /// A tenant that fails does not stop the others. The first failure is returned at the end.
    pub async fn sweep(&self) -> Result<Swept, AdminError> {
        let started = Instant::now();
        let (mut swept, mut failure) = (Swept::default(), None);
        let mut note = |count: DbResult<u64>| {
            count.unwrap_or_else(|error| {
                failure.get_or_insert(error);
                0
            })
        };
        let due = self.due().await?;
        for row in due.installs {
            let place = Place { tenant: row.get(0)?, install: row.get(1)?, epoch: 0 };
            swept.torn_down += note(self.clean_up(place).await);
        }
        for row in due.removed_tenants {
            note(self.forget_tenant(row.get(0)?).await.map(|()| 0));
        }
        for (tenant, _) in due.expiring_tenants {
            swept.expired += note(self.delete_expired(tenant).await);
        }
        swept.took = started.elapsed();
        failure.map_or(Ok(swept), |error| Err(error.into()))
    }

    async fn due(&self) -> DbResult<Due> {
        let mut conn = self.db().conn().await?.with_timeout(self.db().patience());
        conn.snapshot().await?;
        let now = conn.now().await?;
        let installs =
            "SELECT tenant_id, install_id FROM cubbyhole.installs WHERE cleanup_at <= $1";
        let removed = "SELECT tenant_id FROM cubbyhole.tenant_usage WHERE removed_at IS NOT NULL";
        Ok(Due {
            installs: conn.rows(installs, params![now]).await?,
            removed_tenants: conn.rows(removed, params![]).await?,
            expiring_tenants: expiry::count_expired(&mut conn, now, 1).await?,
        })
    }
}

struct Due {
    installs: Vec<Row>,
    removed_tenants: Vec<Row>,
    expiring_tenants: Vec<(Uuid, u64)>,
}
