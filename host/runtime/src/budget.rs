//! The runner's one memory budget, from which guests, their code and the row cache all draw.

use std::{
    collections::{HashMap, hash_map::Entry},
    mem,
    sync::{Arc, Weak},
};

use parking_lot::Mutex;
use uuid::Uuid;

use crate::{Busy, Limit, limits::KIB};

/// What a [`Holding`] may lack a reservation for, so that small calls need not touch the budget.
const UNRESERVED_BYTES: usize = 64 * KIB;

pub(crate) struct Budget {
    pub(crate) total: usize,
    pub(crate) tenant_share: usize,
    used: Mutex<Used>,
    caches: Mutex<Vec<Weak<dyn Evict>>>,
}

#[derive(Default)]
struct Used {
    total: usize,
    by_tenant: HashMap<Uuid, usize>,
}

/// A cache whose entries count in the budget, and can be dropped to make room.
pub(crate) trait Evict: Send + Sync {
    /// Drops one entry, which must be this tenant's if one is named. False if there is none.
    fn evict(&self, tenant: Option<Uuid>) -> bool;
}

/// Which bound had no room, with its bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shortage {
    Tenant(usize),
    Runner(usize),
}

/// Bytes of the budget, which go back when this is dropped.
pub(crate) struct Reservation {
    budget: Arc<Budget>,
    tenant: Option<Uuid>,
    bytes: usize,
}

/// Bytes that an atomic call holds outside its instance, counted for its tenant as they come.
pub(crate) struct Holding {
    reservation: Reservation,
    unreserved: usize,
}

impl Budget {
    pub(crate) fn new(total: usize, tenant_share: usize) -> Arc<Self> {
        Arc::new(Self { total, tenant_share, used: Mutex::default(), caches: Mutex::default() })
    }

    /// Caches are evicted from in the order in which they were added.
    pub(crate) fn add_cache(&self, cache: &Arc<impl Evict + 'static>) {
        self.caches.lock().push(Arc::downgrade(cache) as _);
    }

    pub(crate) fn used(&self) -> usize {
        self.used.lock().total
    }

    /// Reserves bytes for a tenant, or for the runner as a whole, and evicts to make room.
    /// The caller must hold no lock that an eviction needs.
    pub(crate) fn reserve(
        self: &Arc<Self>,
        tenant: Option<Uuid>,
        bytes: usize,
    ) -> Result<Reservation, Shortage> {
        while let Err(shortage) = self.count(tenant, bytes) {
            let (owner, bound) = match shortage {
                Shortage::Tenant(share) => (tenant, share),
                Shortage::Runner(total) => (None, total),
            };
            let caches = self.caches.lock().clone();
            let mut caches = caches.iter().filter_map(Weak::upgrade);
            if bytes > bound || !caches.any(|cache| cache.evict(owner)) {
                return Err(shortage);
            }
        }
        Ok(Reservation { budget: self.clone(), tenant, bytes })
    }

    /// A reservation of no bytes, for the runner as a whole.
    pub(crate) fn empty_reservation(self: &Arc<Self>) -> Reservation {
        Reservation { budget: self.clone(), tenant: None, bytes: 0 }
    }

    fn count(&self, tenant: Option<Uuid>, bytes: usize) -> Result<(), Shortage> {
        let mut used = self.used.lock();
        let held = tenant.map(|tenant| used.by_tenant.get(&tenant).copied().unwrap_or(0));
        if held.is_some_and(|held| bytes > self.tenant_share - held) {
            return Err(Shortage::Tenant(self.tenant_share));
        } else if bytes > self.total - used.total {
            return Err(Shortage::Runner(self.total));
        }
        used.total += bytes;
        if let Some(tenant) = tenant.filter(|_| bytes > 0) {
            *used.by_tenant.entry(tenant).or_default() += bytes;
        }
        Ok(())
    }
}

impl Reservation {
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Takes over another reservation of the same tenant.
    pub(crate) fn merge(&mut self, mut other: Self) {
        debug_assert_eq!(self.tenant, other.tenant);
        self.bytes += mem::take(&mut other.bytes);
    }

    /// Grows to this size, unless that would need an eviction.
    pub(crate) fn grow_if_free(&mut self, bytes: usize) {
        if bytes > self.bytes && self.budget.count(self.tenant, bytes - self.bytes).is_ok() {
            self.bytes = bytes;
        }
    }

    pub(crate) fn shrink_to(&mut self, bytes: usize) {
        let freed = self.bytes.saturating_sub(bytes);
        if freed == 0 {
            return;
        }
        self.bytes = bytes;
        let mut used = self.budget.used.lock();
        used.total -= freed;
        if let Some(Entry::Occupied(mut held)) = self.tenant.map(|id| used.by_tenant.entry(id)) {
            *held.get_mut() -= freed;
            if *held.get() == 0 {
                held.remove();
            }
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

impl Holding {
    pub(crate) fn new(budget: Arc<Budget>, tenant: Uuid) -> Self {
        Self { reservation: Reservation { budget, tenant: Some(tenant), bytes: 0 }, unreserved: 0 }
    }

    pub(crate) fn grow(&mut self, bytes: usize) -> Result<(), Shortage> {
        let Self { reservation, unreserved } = self;
        if *unreserved + bytes <= UNRESERVED_BYTES {
            *unreserved += bytes;
            return Ok(());
        }
        let more = reservation.budget.reserve(reservation.tenant, *unreserved + bytes)?;
        reservation.merge(more);
        *unreserved = 0;
        Ok(())
    }

    pub(crate) fn grow_to(&mut self, bytes: usize) -> Result<(), Shortage> {
        self.grow(bytes.saturating_sub(self.reservation.bytes + self.unreserved))
    }
}

/// For a call that has not begun.
impl From<Shortage> for Busy {
    fn from(shortage: Shortage) -> Self {
        match shortage {
            Shortage::Tenant(_) => Self::TenantMemory,
            Shortage::Runner(_) => Self::RunnerMemory,
        }
    }
}

/// For a call that is under way.
impl From<Shortage> for Limit {
    fn from(shortage: Shortage) -> Self {
        match shortage {
            Shortage::Tenant(share) => Self::TenantMemory(share),
            Shortage::Runner(total) => Self::RunnerMemory(total),
        }
    }
}
