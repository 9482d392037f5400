//! Permits that tenants take turns at, and of which none can hold more than its part.

use std::sync::Arc;

use cubbyhole_store::permits::TenantSemaphore;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use uuid::Uuid;

pub(crate) struct FairPermits {
    all: Arc<Semaphore>,
    parts: TenantSemaphore,
    /// A tenant has one place in the line for `all`, however many of its installs wait.
    places: TenantSemaphore,
    part: u32,
}

/// They go back when this is dropped.
pub(crate) struct Permits([OwnedSemaphorePermit; 2]);

impl FairPermits {
    pub(crate) fn new(total: u32, tenants_part: u32) -> Self {
        let total = total.max(1);
        let part = tenants_part.clamp(1, total);
        Self {
            all: Arc::new(Semaphore::new(total as usize)),
            parts: TenantSemaphore::new(part as usize),
            places: TenantSemaphore::new(1),
            part,
        }
    }

    /// The most that one tenant can hold.
    pub(crate) fn part(&self) -> u32 {
        self.part
    }

    /// Waits for so many, or for a tenant's whole part if that is less.
    pub(crate) async fn take(&self, tenant: Uuid, count: u32) -> Permits {
        let take = async |from: Arc<Semaphore>| {
            let taken = from.acquire_many_owned(count.min(self.part)).await;
            taken.expect("these semaphores are never closed")
        };
        let own = take(self.parts.of(tenant)).await;
        let _place = self.places.acquire(tenant).await;
        Permits([own, take(self.all.clone()).await])
    }
}

impl Permits {
    /// Takes some of them apart, if there are that many.
    pub(crate) fn split(&mut self, count: u32) -> Option<Self> {
        let [own, shared] = &mut self.0;
        Some(Self([own.split(count as usize)?, shared.split(count as usize)?]))
    }
}

#[cfg(test)]
mod tests {
    use futures::{FutureExt, poll};

    use super::*;

    #[tokio::test]
    async fn a_tenant_waits_behind_one_request_of_each_other_tenant() {
        let [busy, other, quiet] = [1, 2, 3].map(Uuid::from_u128);
        let permits = FairPermits::new(4, 3);
        let mut held = permits.take(other, 9).await;
        let own = permits.take(busy, 1).await;
        let mut line = [other, busy, busy, quiet].map(|tenant| permits.take(tenant, 1).boxed());
        for waiting in &mut line {
            assert!(poll!(waiting).is_pending());
        }
        drop((own, held.split(1)));
        let [_, first, second, last] = &mut line;
        let (_first, second, last) = (first.await, poll!(second), poll!(last));
        assert!(second.is_pending() && last.is_ready());
    }
}
