//! Tells who has recently computed for more than their share, by a leaky bucket for each ID.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use uuid::Uuid;

/// Long steps may fill one part in `SHARE` of any `WINDOW`.
const SHARE: u32 = 10;
pub(super) const WINDOW: Duration = Duration::from_millis(100);

/// For each ID that has computed recently, the time at which its bucket will be empty.
#[derive(Default)]
pub(super) struct Shares(Mutex<HashMap<Uuid, Instant>>);

impl Shares {
    /// Counts a step. True if the ID is now over its share.
    pub(super) fn charge(&self, id: Uuid, took: Duration) -> bool {
        let (now, mut buckets) = (Instant::now(), self.0.lock());
        if !buckets.contains_key(&id) {
            buckets.retain(|_, empty_at| *empty_at > now);
        }
        let empty_at = buckets.entry(id).or_insert(now);
        *empty_at = (now.max(*empty_at) + took * SHARE).min(now + WINDOW * SHARE);
        *empty_at > now + WINDOW
    }

    pub(super) fn is_over(&self, id: Uuid) -> bool {
        self.0.lock().get(&id).is_some_and(|empty_at| *empty_at > Instant::now() + WINDOW)
    }
}
