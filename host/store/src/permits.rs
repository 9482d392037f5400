//! Permits by tenant, so that none can crowd out the others. The crates above use these too.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use uuid::Uuid;

/// A semaphore for each tenant, to put in front of something that tenants share.
pub struct TenantSemaphore {
    permits: usize,
    semaphores: Mutex<HashMap<Uuid, Weak<Semaphore>>>,
}

impl TenantSemaphore {
    /// Each tenant can hold this many permits at once.
    pub fn new(permits: usize) -> Self {
        Self { permits, semaphores: Mutex::default() }
    }

    /// Waits for one of the tenant's permits.
    pub async fn acquire(&self, tenant: Uuid) -> OwnedSemaphorePermit {
        permit(self.of(tenant)).await
    }

    /// The tenant's semaphore.
    pub fn of(&self, tenant: Uuid) -> Arc<Semaphore> {
        let mut semaphores = self.semaphores.lock();
        semaphores.get(&tenant).and_then(Weak::upgrade).unwrap_or_else(|| {
            if semaphores.len() == semaphores.capacity() {
                semaphores.retain(|_, semaphore| semaphore.strong_count() > 0);
                // As many again can come before the next pass, however many are in use.
                let in_use = semaphores.len();
                semaphores.reserve(in_use);
            }
            let semaphore = Arc::new(Semaphore::new(self.permits));
            semaphores.insert(tenant, Arc::downgrade(&semaphore));
            semaphore
        })
    }
}

/// Waits on a semaphore that no one closes.
pub async fn permit(semaphore: Arc<Semaphore>) -> OwnedSemaphorePermit {
    semaphore.acquire_owned().await.expect("these semaphores are never closed")
}
