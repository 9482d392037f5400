//! Permits that tenants take turns at, and of which none can hold more than its part.

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use cubbyhole_store::permits::TenantSemaphore;
use tokio::{
    sync::{Mutex, OwnedSemaphorePermit, Semaphore},
    time::timeout,
};
use uuid::Uuid;

/// Permits come back one by one, though often in bursts. Without a moment's wait for the rest of a
/// burst, each taker would get a single one.
const GATHERING: Duration = Duration::from_millis(1);

pub(crate) struct FairPermits {
    all: Arc<Semaphore>,
    /// Whoever has this is next to take from `all`.
    line: Mutex<()>,
    parts: TenantSemaphore,
    /// A tenant has one place in the line, however many of its installs wait.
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
            line: Mutex::new(()),
            parts: TenantSemaphore::new(part as usize),
            places: TenantSemaphore::new(1),
            part,
        }
    }

    /// The most that one tenant can hold.
    pub(crate) fn part(&self) -> u32 {
        self.part
    }

    /// Waits for the least that is `wanted`, and takes more if they are free.
    pub(crate) async fn take(&self, tenant: Uuid, wanted: RangeInclusive<u32>) -> Permits {
        let (least, most) = (self.part.min(*wanted.start()), self.part.min(*wanted.end()));
        let _place = self.places.acquire(tenant).await;
        let mut own = gather(self.parts.of(tenant), least, most).await;
        let _next = self.line.lock().await;
        let shared = gather(self.all.clone(), least, own.num_permits() as u32).await;
        drop(own.split(own.num_permits() - shared.num_permits()));
        Permits([own, shared])
    }
}

/// The caller is the only one who waits on the semaphore.
async fn gather(from: Arc<Semaphore>, least: u32, most: u32) -> OwnedSemaphorePermit {
    if let Ok(all) = from.clone().try_acquire_many_owned(most) {
        return all;
    }
    let taken = from.clone().acquire_many_owned(least).await;
    let (mut taken, rest) = (taken.expect("these semaphores are never closed"), most - least);
    let more =
        timeout(GATHERING, from.clone().acquire_many_owned(rest)).await.ok().and_then(Result::ok);
    let free = || from.clone().try_acquire_many_owned(rest.min(from.available_permits() as u32));
    more.or_else(|| free().ok()).into_iter().for_each(|more| taken.merge(more));
    taken
}

impl Permits {
    pub(crate) fn count(&self) -> u32 {
        self.0[0].num_permits() as u32
    }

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
        let mut held = permits.take(other, 9..=9).await;
        let own = permits.take(busy, 1..=1).await;
        let mut line = [busy, busy, quiet].map(|tenant| permits.take(tenant, 1..=1).boxed());
        for waiting in &mut line {
            assert!(poll!(waiting).is_pending());
        }
        drop((own, held.split(1)));
        let [first, second, last] = &mut line;
        let (_first, second, last) = (first.await, poll!(second), poll!(last));
        assert!(second.is_pending() && last.is_ready());
    }

    #[tokio::test]
    async fn permits_that_are_held_for_long_keep_nobody_from_those_that_are_free() {
        let [one, other] = [1, 2].map(Uuid::from_u128);
        let permits = FairPermits::new(6, 4);
        let _long = permits.take(one, 1..=1).await;
        let rest_of_part = permits.take(one, 1..=8).await;
        let rest_of_all = permits.take(other, 1..=8).await;
        assert_eq!((rest_of_part.count(), rest_of_all.count()), (3, 2));
        drop(rest_of_part);
        assert_eq!(permits.take(other, 1..=8).await.count(), 2);
    }
}
