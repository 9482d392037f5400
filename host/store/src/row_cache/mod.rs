//! What a runner remembers for its atomic calls: rows, writes that await their commit, and which
//! keys are contended.
//!
//! All that an atomic call reads from here is validated before anything leaves the call, so an entry
//! that is out of date costs a second run and no more. Plain operations never read from here.

mod mark;
mod rows;
mod tenant;
mod turns;
mod waiting;

use std::{
    collections::HashMap,
    fmt,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::task::JoinHandle;
use uuid::Uuid;

pub(crate) use mark::Mark;
pub(crate) use rows::Row;
pub(crate) use tenant::{InstallState, TenantCache, TenantState};
pub(crate) use turns::Turn;
pub(crate) use waiting::{Fate, PreparedCall};

const DEFAULT_LIMIT: usize = 64 * 1024 * 1024;
/// An install is forgotten this long after its last atomic call, and so also after its removal.
const IDLE: Duration = Duration::from_secs(55);
const REAP_INTERVAL: Duration = Duration::from_secs(5);
/// An eviction frees this part of the limit, so that the search for its victim is seldom made.
const EVICTION_PARTS: usize = 64;

/// The rows that a store keeps in memory for atomic calls.
#[doc(hidden)]
#[derive(Clone)]
pub struct RowCache(Arc<Shared>);

struct Shared {
    limit: AtomicUsize,
    bytes: Arc<AtomicUsize>,
    tenants: Mutex<Tenants>,
}

#[derive(Default)]
struct Tenants {
    by_id: HashMap<Uuid, Arc<TenantCache>>,
    /// The task that forgets idle installs. It runs only while there are tenants.
    reaper: Option<JoinHandle<()>>,
}

impl RowCache {
    pub(crate) fn new() -> Self {
        let (bytes, tenants) = Default::default();
        Self(Arc::new(Shared { limit: DEFAULT_LIMIT.into(), bytes, tenants }))
    }

    /// The bytes that its rows take, with their bookkeeping.
    pub fn bytes(&self) -> usize {
        self.0.bytes.load(Relaxed)
    }

    /// The most bytes that it keeps.
    pub fn limit(&self) -> usize {
        self.0.limit.load(Relaxed)
    }

    /// Sets the limit, and evicts down to it.
    pub fn set_limit(&self, bytes: usize) {
        self.0.limit.store(bytes, Relaxed);
        self.trim();
    }

    /// A tenant's part, for an atomic call.
    pub(crate) fn tenant(&self, tenant: Uuid) -> Arc<TenantCache> {
        let tenants = &mut *self.0.tenants.lock();
        if tenants.reaper.as_ref().is_none_or(JoinHandle::is_finished) {
            tenants.reaper = Some(tokio::spawn(reap(Arc::downgrade(&self.0))));
        }
        let new = || Arc::new(TenantCache::new(self.0.bytes.clone()));
        tenants.by_id.entry(tenant).or_insert_with(new).clone()
    }

    /// A tenant's part, if it has made atomic calls lately.
    pub(crate) fn find(&self, tenant: Uuid) -> Option<Arc<TenantCache>> {
        self.0.tenants.lock().by_id.get(&tenant).cloned()
    }

    /// Evicts from the tenant that holds the most, so that none loses rows to one that has more.
    /// The caller must not hold a tenant's lock.
    pub(crate) fn trim(&self) {
        while let excess @ 1.. = self.bytes().saturating_sub(self.limit()) {
            let tenants = self.0.tenants.lock();
            let largest = tenants.by_id.values().max_by_key(|tenant| tenant.bytes()).cloned();
            drop(tenants);
            let Some(largest) = largest.filter(|tenant| tenant.bytes() > 0) else { return };
            let bytes = excess.max(self.limit() / EVICTION_PARTS).min(largest.bytes().div_ceil(8));
            largest.lock().evict(bytes);
        }
    }
}

async fn reap(cache: Weak<Shared>) {
    loop {
        tokio::time::sleep(REAP_INTERVAL).await;
        let Some(cache) = cache.upgrade() else { return };
        let all: Vec<_> = cache.tenants.lock().by_id.values().cloned().collect();
        all.into_iter().for_each(|tenant| tenant.lock().forget_idle(IDLE));
        let tenants = &mut *cache.tenants.lock();
        tenants.by_id.retain(|_, it| Arc::strong_count(it) > 1 || !it.lock().is_empty());
        if tenants.by_id.is_empty() {
            tenants.reaper = None;
            return;
        }
    }
}

impl fmt::Debug for RowCache {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (bytes, limit) = (self.bytes(), self.limit());
        out.debug_struct("RowCache").field("bytes", &bytes).field("limit", &limit).finish()
    }
}
