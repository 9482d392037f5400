//! Bounds the requests in flight. Nothing queues here: a request gets a permit or a refusal.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::Arc,
};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use uuid::Uuid;

use crate::failure::{Code, Failure};

type Counts = Arc<Mutex<HashMap<Uuid, usize>>>;

pub(crate) struct Admission {
    limit: usize,
    permits: Semaphore,
    tenants: Counts,
}

impl Admission {
    pub(crate) fn new(limit: usize) -> Self {
        let limit = limit.min(Semaphore::MAX_PERMITS);
        Self { limit, permits: Semaphore::new(limit), tenants: Counts::default() }
    }

    pub(crate) fn in_flight(&self) -> usize {
        self.limit - self.permits.available_permits()
    }

    pub(crate) fn admit(&self) -> Result<SemaphorePermit<'_>, Failure> {
        self.permits.try_acquire().map_err(|_| {
            let message = format!("the runner has its limit of {} requests in flight", self.limit);
            Failure::new(Code::Unavailable, message)
        })
    }

    /// Counts a request against its tenant, which leaves a quarter of the permits to the others.
    pub(crate) fn admit_tenant(&self, tenant: Uuid) -> Result<TenantPermit, Failure> {
        let share = self.limit - self.limit / 4;
        let mut tenants = self.tenants.lock();
        let count = tenants.entry(tenant).or_default();
        if *count >= share {
            let message = format!("the tenant has its limit of {share} requests in flight");
            return Err(Failure::new(Code::RateLimited, message));
        }
        *count += 1;
        Ok(TenantPermit { tenants: self.tenants.clone(), tenant })
    }
}

/// One of a tenant's permits, given back when it is dropped.
pub(crate) struct TenantPermit {
    tenants: Counts,
    tenant: Uuid,
}

impl Drop for TenantPermit {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.tenants.lock().entry(self.tenant) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
