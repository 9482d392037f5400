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

    fn of(&self, tenant: Uuid) -> Arc<Semaphore> {
        let mut semaphores = self.semaphores.lock();
        semaphores.get(&tenant).and_then(Weak::upgrade).unwrap_or_else(|| {
            semaphores.retain(|_, semaphore| semaphore.strong_count() > 0);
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
