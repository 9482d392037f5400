//! Deleting what no one can see any more: expired rows, and what removals, upgrades and imports
//! leave behind. Each batch is a commit of its own, so any number of runners can sweep at once,
//! and callers' writes go on in between.

mod backlog;
mod expiry;
mod leftovers;
mod pace;
mod report;
mod teardown;

use std::time::{Duration, Instant};

use uuid::Uuid;

pub use backlog::Backlog;
pub(crate) use expiry::reclaim;
pub use report::Swept;

use crate::{
    AdminError, Store,
    db::{DbResult, params},
    tables::{Place, expired},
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
        for place in due.installs {
            swept.torn_down += note(self.clean_up(place).await);
        }
        for tenant in due.removed_tenants {
            note(self.forget_tenant(tenant).await.map(|()| 0));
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
            "SELECT tenant_id, install_id, epoch FROM cubbyhole.installs WHERE cleanup_at <= $1";
        let removed = "SELECT tenant_id FROM cubbyhole.tenant_usage WHERE removed_at IS NOT NULL";
        Ok(Due {
            installs: conn.all(installs, params![now]).await?,
            removed_tenants: conn.all(removed, params![]).await?,
            expiring_tenants: expired::count(&mut conn, now, 1).await?,
        })
    }
}

struct Due {
    installs: Vec<Place>,
    removed_tenants: Vec<Uuid>,
    expiring_tenants: Vec<(Uuid, u64)>,
}
