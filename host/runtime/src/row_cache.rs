//! Keeps the store's cache of rows inside the memory budget.
//!
//! The cache's limit is always what has been reserved for it. That starts at nothing, and stays a
//! little ahead of what the cache holds.

use std::sync::Arc;

use cubbyhole_store::Store;
use parking_lot::Mutex;
use uuid::Uuid;

use crate::{
    budget::{Budget, Evict, Reservation},
    limits::MIB,
};

const STEP_BYTES: usize = MIB;
/// The cache never gets more than one part in this many of the budget.
const BUDGET_PARTS: usize = 8;

pub(crate) struct RowCacheBudget {
    store: Store,
    most: usize,
    reservation: Mutex<Reservation>,
}

impl RowCacheBudget {
    pub(crate) fn new(store: Store, budget: &Arc<Budget>, most: usize) -> Arc<Self> {
        store.row_cache().set_limit(0);
        let most = most.min(budget.total / BUDGET_PARTS);
        Arc::new(Self { store, most, reservation: Mutex::new(budget.empty_reservation()) })
    }

    /// Gives the cache room to grow in the next call, if the budget has some to spare, or takes
    /// back room that it has long left empty.
    pub(crate) fn follow_use(&self) {
        let cache = self.store.row_cache();
        let (held, limit) = (cache.bytes(), cache.limit());
        let wanted = (held + held / 4 + STEP_BYTES).next_multiple_of(STEP_BYTES).min(self.most);
        if (limit / 2..=limit).contains(&wanted) {
            return;
        }
        let mut reservation = self.reservation.lock();
        reservation.grow_if_free(wanted);
        self.lower_to(&mut reservation, wanted);
    }

    fn lower_to(&self, reservation: &mut Reservation, bytes: usize) {
        self.store.row_cache().set_limit(bytes.min(reservation.bytes()));
        reservation.shrink_to(bytes);
    }
}

impl Evict for RowCacheBudget {
    fn evict(&self, tenant: Option<Uuid>) -> bool {
        // Rows count toward no tenant's share, so dropping them makes no room in one.
        if tenant.is_some() {
            return false;
        }
        let mut reservation = self.reservation.lock();
        let reserved = reservation.bytes();
        self.lower_to(&mut reservation, reserved.saturating_sub(STEP_BYTES));
        reserved > 0
    }
}
