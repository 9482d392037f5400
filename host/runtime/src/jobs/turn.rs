//! An install's turn at the instance slots, while it has a backlog.
//!
//! If the slots went to the next install after each job, every job would find its install's warm
//! instances evicted. So for a moment, those of a job that ends go to the install's next one.

use std::{
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::fair_permits::Permits;

const LENGTH: Duration = Duration::from_millis(100);

/// Dropping it gives up the slots that no job has.
pub(super) struct Turn {
    ends_at: Instant,
    /// One job's slots each.
    free: Arc<Mutex<Vec<Permits>>>,
}

/// One job's slots.
pub(super) struct JobSlots {
    permits: Permits,
    /// Where they go when the job ends, if the turn still lasts.
    free: Weak<Mutex<Vec<Permits>>>,
}

impl Turn {
    pub(super) fn new(mut permits: Permits, slots_each: u32) -> Self {
        let free = std::iter::from_fn(|| permits.split(slots_each)).collect();
        Self { ends_at: Instant::now() + LENGTH, free: Arc::new(Mutex::new(free)) }
    }

    pub(super) fn is_over(&self) -> bool {
        Instant::now() >= self.ends_at
    }

    pub(super) fn has_free_slots(&self) -> bool {
        !self.free.lock().is_empty()
    }

    /// The slots for as many jobs as it has them for, up to `most`.
    pub(super) fn take(&self, most: usize) -> Vec<JobSlots> {
        let mut free = self.free.lock();
        let left = free.len().saturating_sub(most);
        let slots = |permits| JobSlots { permits, free: Arc::downgrade(&self.free) };
        free.drain(left..).map(slots).collect()
    }
}

impl JobSlots {
    pub(super) fn give_back(self) {
        if let Some(free) = self.free.upgrade() {
            free.lock().push(self.permits);
        }
    }
}
