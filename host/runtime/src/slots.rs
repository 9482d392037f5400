//! Who gets an instance slot, and the warm instances that wait in the free ones.

use std::{
    collections::{HashMap, VecDeque, hash_map::Entry},
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use cubbyhole_rules::Error;
use cubbyhole_store::{Binding, Scope};
use parking_lot::Mutex;
use tokio::task::{JoinHandle, spawn_blocking};
use uuid::Uuid;

use crate::{Busy, RuntimeOptions, budget::Evict, instance::Instance, ticker::Ticker};

/// How often warm instances are checked for an idle spell or a change to their install.
const REAP_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Slots {
    total: u32,
    tenant_share: u32,
    warm_idle: Duration,
    ticker: Ticker,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Slots that hold an instance: running, warm or being dropped.
    taken: u32,
    running: usize,
    /// By tenant, the slots of its running and warm instances.
    held: HashMap<Uuid, u32>,
    /// By install, the longest idle first. No queue is empty.
    warm: HashMap<Uuid, VecDeque<Warm>>,
    /// The task that drops idle and outdated warm instances. It runs only while there are some.
    reaper: Option<JoinHandle<()>>,
}

struct Warm {
    instance: Box<Instance>,
    tenant: Uuid,
    /// How many slots it takes.
    count: u32,
    since: Instant,
}

/// A running call's hold on its slots.
pub(crate) struct Slot {
    slots: Arc<Slots>,
    tenant: Uuid,
    count: u32,
    /// The instance that stays warm in the slots when the call ends.
    kept_warm: Option<Box<Instance>>,
}

impl Slots {
    pub(crate) fn new(options: &RuntimeOptions, ticker: Ticker) -> Arc<Self> {
        Arc::new(Self {
            total: options.instances,
            tenant_share: options.tenant_share(),
            warm_idle: options.warm_idle,
            ticker,
            state: Mutex::default(),
        })
    }

    pub(crate) fn running(&self) -> usize {
        self.state.lock().running
    }

    pub(crate) fn warm(&self) -> usize {
        self.state.lock().warm.values().map(VecDeque::len).sum()
    }

    /// Takes slots for a fresh instance. A tenant at its share takes them from its own warm
    /// instances; any other, from anyone's if none are free.
    pub(crate) fn take(self: &Arc<Self>, tenant: Uuid, count: u32) -> Result<Slot, Busy> {
        loop {
            let mut state = self.state.lock();
            let held = state.held.get(&tenant).copied().unwrap_or(0);
            let evicted = if held + count > self.tenant_share {
                state.pop_longest_idle(Some(tenant)).ok_or(Busy::Tenant)?
            } else if state.taken + count > self.total {
                state.pop_longest_idle(None).ok_or(Busy::Runner)?
            } else {
                state.taken += count;
                state.held.insert(tenant, held + count);
                return Ok(self.start(&mut state, tenant, count));
            };
            drop(state);
            self.discard([evicted]);
        }
    }

    /// Takes a warm instance of the install's current generation, and drops older ones on the way.
    pub(crate) fn take_warm(self: &Arc<Self>, binding: &Binding) -> Option<(Box<Instance>, Slot)> {
        loop {
            let mut state = self.state.lock();
            let warm = state.pop_warm(binding.install.id, VecDeque::pop_back)?;
            if warm.instance.generation() == binding.generation {
                return Some((warm.instance, self.start(&mut state, warm.tenant, warm.count)));
            }
            state.release_share(warm.tenant, warm.count);
            drop(state);
            self.discard([warm]);
        }
    }

    /// Drops an install's warm instances.
    pub(crate) fn forget(&self, install: Uuid) {
        self.discard(self.take_where(install, |_| true));
    }

    fn start(self: &Arc<Self>, state: &mut State, tenant: Uuid, count: u32) -> Slot {
        state.running += 1;
        if state.running == 1 {
            self.ticker.set_needed(true);
        }
        Slot { slots: self.clone(), tenant, count, kept_warm: None }
    }

    /// Dropping an instance resets its memory, which is too slow to do under the lock. Its slots
    /// count as taken until then, so that the pool is never asked for more than it has.
    fn discard(&self, instances: impl IntoIterator<Item = Warm>) {
        for Warm { instance, count, .. } in instances {
            drop(instance);
            self.state.lock().taken -= count;
        }
    }

    fn take_where(&self, install: Uuid, is_done: impl Fn(&Warm) -> bool) -> VecDeque<Warm> {
        let mut state = self.state.lock();
        let Some(queue) = state.warm.remove(&install) else { return VecDeque::new() };
        let (done, kept): (VecDeque<_>, _) = queue.into_iter().partition(is_done);
        if !kept.is_empty() {
            state.warm.insert(install, kept);
        }
        done.iter().for_each(|warm| state.release_share(warm.tenant, warm.count));
        done
    }

    /// A scope for each install with a warm instance. None tells the reaper to stop.
    fn scopes_to_watch(&self) -> Option<Vec<Scope>> {
        let mut state = self.state.lock();
        if state.warm.is_empty() {
            state.reaper = None;
            return None;
        }
        Some(state.warm.values().map(|queue| queue[0].instance.scope().clone()).collect())
    }
}

impl Evict for Slots {
    fn evict(&self, tenant: Option<Uuid>) -> bool {
        let evicted = self.state.lock().pop_longest_idle(tenant);
        evicted.map(|warm| self.discard([warm])).is_some()
    }
}

impl State {
    /// Takes slots out of a tenant's share, so that its next call is not refused for an instance
    /// that is only being dropped.
    fn release_share(&mut self, tenant: Uuid, count: u32) {
        if let Entry::Occupied(mut held) = self.held.entry(tenant) {
            *held.get_mut() -= count;
            if *held.get() == 0 {
                held.remove();
            }
        }
    }

    /// Takes out the warm instance that has been idle longest, of one tenant or of any.
    fn pop_longest_idle(&mut self, tenant: Option<Uuid>) -> Option<Warm> {
        let firsts = self.warm.iter().map(|(install, queue)| (*install, &queue[0]));
        let candidates = firsts.filter(|(_, warm)| tenant.is_none_or(|id| id == warm.tenant));
        let (install, _) = candidates.min_by_key(|(_, warm)| warm.since)?;
        let warm = self.pop_warm(install, VecDeque::pop_front)?;
        self.release_share(warm.tenant, warm.count);
        Some(warm)
    }

    fn pop_warm(
        &mut self,
        install: Uuid,
        pop: fn(&mut VecDeque<Warm>) -> Option<Warm>,
    ) -> Option<Warm> {
        let Entry::Occupied(mut queue) = self.warm.entry(install) else { return None };
        let warm = pop(queue.get_mut());
        if queue.get().is_empty() {
            queue.remove();
        }
        warm
    }
}

impl Slot {
    /// Ends the call, and keeps its instance for the install's next.
    pub(crate) fn keep_warm(mut self, instance: Box<Instance>) {
        self.kept_warm = Some(instance);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut state = self.slots.state.lock();
        state.running -= 1;
        if state.running == 0 {
            self.slots.ticker.set_needed(false);
        }

        let Some(instance) = self.kept_warm.take() else {
            state.taken -= self.count;
            return state.release_share(self.tenant, self.count);
        };
        let queue = state.warm.entry(instance.scope().install_id()).or_default();
        queue.push_back(Warm {
            instance,
            tenant: self.tenant,
            count: self.count,
            since: Instant::now(),
        });
        if state.reaper.as_ref().is_none_or(JoinHandle::is_finished) {
            let interval = REAP_INTERVAL.min(self.slots.warm_idle);
            state.reaper = Some(tokio::spawn(reap(Arc::downgrade(&self.slots), interval)));
        }
    }
}

/// Drops the warm instances that no call will come for.
async fn reap(slots: Weak<Slots>, interval: Duration) {
    loop {
        tokio::time::sleep(interval).await;
        let Some(slots) = slots.upgrade() else { return };
        let Some(scopes) = slots.scopes_to_watch() else { return };
        let checks = scopes.iter().map(|scope| async {
            let current = scope.current().await;
            let done = slots.take_where(scope.install_id(), |warm| {
                let is_outdated = match &current {
                    Ok(binding) => warm.instance.generation() < binding.generation,
                    Err(error) => matches!(error, Error::Unauthorized(_)),
                };
                is_outdated || warm.since.elapsed() >= slots.warm_idle
            });
            if !done.is_empty() {
                let slots = slots.clone();
                spawn_blocking(move || slots.discard(done));
            }
        });
        futures::future::join_all(checks).await;
    }
}
