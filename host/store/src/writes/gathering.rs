//! Larger groups for a tenant that several runners are writing to.
//!
//! A busy tenant's callers fall into two halves, of which one commits while the other prepares its
//! next writes. That keeps a lone runner and its database both at work. But runners that share a
//! tenant overlap in that way already, and halves would only double their commits. So there, after
//! a large batch, the next one waits a moment for those callers to come back.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{TenantPermit, Writer};

/// With fewer in a batch the load is light, and a short wait matters more than a saved commit.
const MANY_CALLERS: usize = 8;
const LONGEST_WAIT: Duration = Duration::from_millis(5);

impl Writer {
    /// Takes a batch that is about to be answered, and how long its attempt took.
    pub(super) fn gather_after(
        &self,
        permit: &Arc<TenantPermit>,
        callers: usize,
        was_contended: bool,
        took: Duration,
    ) {
        if callers < MANY_CALLERS {
            return;
        }
        if was_contended {
            self.shared_tenants.put(permit.tenant, (), Instant::now());
        } else if self.shared_tenants.get(&permit.tenant).is_none() {
            return;
        }
        // A few may have no more to write.
        let arrival = self.queue.arrival_of(permit.tenant, callers - callers / 8);
        let permit = permit.clone();
        self.tasks.spawn(async move {
            let _ = tokio::time::timeout((2 * took).min(LONGEST_WAIT), arrival).await;
            drop(permit);
        });
    }
}
