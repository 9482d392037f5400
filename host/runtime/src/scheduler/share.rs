//! Who has computed for more than their share of late.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use uuid::Uuid;

/// Long steps may fill one part in `SHARE` of any `WINDOW`.
const SHARE: u32 = 10;
pub(super) const WINDOW: Duration = Duration::from_millis(100);

/// For each ID that has computed of late, when that will have been within its share.
#[derive(Default)]
pub(super) struct Shares(Mutex<HashMap<Uuid, Instant>>);

impl Shares {
    /// Counts a step. True if it was one too many.
    pub(super) fn charge(&self, id: Uuid, took: Duration) -> bool {
        let (now, mut debtors) = (Instant::now(), self.0.lock());
        if !debtors.contains_key(&id) {
            debtors.retain(|_, paid_off| *paid_off > now);
        }
        let paid_off = debtors.entry(id).or_insert(now);
        *paid_off = (now.max(*paid_off) + took * SHARE).min(now + WINDOW * SHARE);
        *paid_off > now + WINDOW
    }

    pub(super) fn is_over(&self, id: Uuid) -> bool {
        self.0.lock().get(&id).is_some_and(|paid_off| *paid_off > Instant::now() + WINDOW)
    }
}
