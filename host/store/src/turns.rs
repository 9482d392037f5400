//! Fair shares of whatever tenants wait for, here and in the crates above.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use uuid::Uuid;

/// A queue for each tenant in front of something shared, so that none can crowd it.
pub struct Turns {
    at_once: usize,
    queues: Mutex<HashMap<Uuid, Weak<Semaphore>>>,
}

impl Turns {
    /// Each tenant can hold this many turns.
    pub fn new(at_once: usize) -> Self {
        Self { at_once, queues: Mutex::default() }
    }

    /// The turn lasts until it is dropped.
    pub async fn wait(&self, tenant: Uuid) -> OwnedSemaphorePermit {
        permit(self.queue(tenant)).await
    }

    fn queue(&self, tenant: Uuid) -> Arc<Semaphore> {
        let mut queues = self.queues.lock();
        queues.get(&tenant).and_then(Weak::upgrade).unwrap_or_else(|| {
            queues.retain(|_, queue| queue.strong_count() > 0);
            let queue = Arc::new(Semaphore::new(self.at_once));
            queues.insert(tenant, Arc::downgrade(&queue));
            queue
        })
    }
}

/// Waits on a semaphore that no one closes.
pub async fn permit(semaphore: Arc<Semaphore>) -> OwnedSemaphorePermit {
    semaphore.acquire_owned().await.expect("these semaphores are never closed")
}
