//! Reads or writes that wait, in a bounded queue that serves tenants round-robin.
//!
//! A lane is a task that takes a group, runs it, and takes the next. One starts with the first
//! item and ends with the last, so a lone item goes at once and no timer is needed.

use std::collections::{HashMap, VecDeque};

use cubbyhole_rules::{Amount, Error};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use uuid::Uuid;

const MIB: u64 = 1024 * 1024;
/// A tenant's part of a group ends once it reaches this.
pub(crate) const TENANT_SHARE: Amount = Amount { keys: 128, bytes: MIB };
/// The same for the items that go ahead. Those are whole calls, which have several keys each.
const AHEAD_SHARE: Amount = Amount { keys: 256, bytes: MIB };
const GROUP: Amount = Amount { keys: 256, bytes: 4 * MIB };
const TENANT_BACKLOG: Amount = Amount { keys: 20_000, bytes: 64 * MIB };
const BACKLOG: Amount = Amount { keys: 200_000, bytes: 512 * MIB };

pub(crate) fn reaches(load: Amount, bound: Amount) -> bool {
    load.keys >= bound.keys || load.bytes >= bound.bytes
}

/// What a lane does between two groups. Callers that were just answered often have a next item at
/// once, and without this most would miss the next group by a moment.
pub(crate) async fn let_callers_return(answered: usize) {
    if answered > 1 {
        tokio::task::yield_now().await;
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) lanes: usize,
    pub(crate) tenants_per_group: usize,
    /// If set, a group that has this many keys ends at one lane's share of those that wait.
    pub(crate) shares_from: Option<u64>,
    /// Whether a tenant's next items wait until [`FairQueue::release`].
    pub(crate) is_exclusive: bool,
}

impl Shape {
    fn narrow(self, bound: Amount, waiting: Amount) -> Amount {
        let Some(least) = self.shares_from else { return bound };
        let share = (waiting.keys / self.lanes as u64).max(least);
        Amount { keys: bound.keys.min(share), ..bound }
    }
}

pub(crate) struct FairQueue<T> {
    shape: Shape,
    state: Mutex<State<T>>,
}

struct State<T> {
    lines: HashMap<Uuid, Line<T>>,
    ready: VecDeque<Uuid>,
    load: Amount,
    lanes: usize,
    /// A lane has been started that has yet to take its first group.
    is_lane_coming: bool,
}

/// A tenant has a line while it is ready or taken.
struct Line<T> {
    /// These come first in each group. They have a share of their own, so neither kind starves.
    ahead: VecDeque<(T, Amount)>,
    items: VecDeque<(T, Amount)>,
    load: Amount,
    /// How many items someone waits for the line to have, and how to tell them.
    awaited: Option<(usize, oneshot::Sender<()>)>,
}

impl<T> Line<T> {
    fn len(&self) -> usize {
        self.ahead.len() + self.items.len()
    }
}

/// The caller must start a lane.
#[must_use]
pub(crate) struct StartLane;

impl<T> FairQueue<T> {
    pub(crate) fn new(shape: Shape) -> Self {
        let (lines, ready, load) = Default::default();
        Self {
            shape,
            state: Mutex::new(State { lines, ready, load, lanes: 0, is_lane_coming: false }),
        }
    }

    pub(crate) fn push(
        &self,
        tenant: Uuid,
        item: T,
        load: Amount,
    ) -> Result<Option<StartLane>, Error> {
        self.push_to(tenant, (item, load), false)
    }

    /// Adds an item that goes before the tenant's other kind in its group.
    pub(crate) fn push_ahead(
        &self,
        tenant: Uuid,
        item: T,
        load: Amount,
    ) -> Result<Option<StartLane>, Error> {
        self.push_to(tenant, (item, load), true)
    }

    fn push_to(
        &self,
        tenant: Uuid,
        (item, load): (T, Amount),
        is_ahead: bool,
    ) -> Result<Option<StartLane>, Error> {
        let state = &mut *self.state.lock();
        let is_full =
            state.lines.get(&tenant).is_some_and(|line| reaches(line.load, TENANT_BACKLOG));
        if is_full || reaches(state.load, BACKLOG) {
            return Err(Error::Unavailable);
        }
        let line = state.lines.entry(tenant).or_insert_with(|| {
            state.ready.push_back(tenant);
            let (ahead, items, load) = Default::default();
            Line { ahead, items, load, awaited: None }
        });
        if is_ahead { &mut line.ahead } else { &mut line.items }.push_back((item, load));
        line.load = line.load + load;
        let (waiting, is_full) = (line.len(), reaches(line.load, TENANT_SHARE));
        let is_long_enough = |(length, _): &mut (usize, _)| waiting >= *length || is_full;
        if let Some((_, waiter)) = line.awaited.take_if(is_long_enough) {
            let _ = waiter.send(());
        }
        state.load = state.load + load;
        Ok(self.lane_for(state))
    }

    /// The next group, and whether what is left calls for another lane.
    /// An empty group ends the caller's lane.
    pub(crate) fn take(&self) -> (Vec<(Uuid, Vec<T>)>, Option<StartLane>) {
        let state = &mut *self.state.lock();
        state.is_lane_coming = false;
        let mut group = Vec::new();
        let mut taken = Amount::default();
        let [full_share, full_group] =
            [TENANT_SHARE, GROUP].map(|full| self.shape.narrow(full, state.load));
        for _ in 0..state.ready.len().min(self.shape.tenants_per_group) {
            let Some(tenant) = state.ready.pop_front() else { break };
            let Some(line) = state.lines.get_mut(&tenant) else { continue };
            let (mut items, mut share) = (Vec::new(), Amount::default());
            for (kind, bound) in [(&mut line.ahead, AHEAD_SHARE), (&mut line.items, full_share)] {
                let mut part = Amount::default();
                while !reaches(part, bound)
                    && let Some((item, load)) = kind.pop_front()
                {
                    items.push(item);
                    part = part + load;
                }
                share = share + part;
            }
            line.load = line.load - share;
            taken = taken + share;
            group.push((tenant, items));
            if !self.shape.is_exclusive {
                state.requeue(tenant);
            }
            if reaches(taken, full_group) {
                break;
            }
        }
        state.load = state.load - taken;
        if group.is_empty() {
            state.lanes -= 1;
        }
        (group, self.lane_for(state))
    }

    /// Takes some of the items that [`FairQueue::push_ahead`] added for a tenant that is taken.
    pub(crate) fn take_ahead(
        &self,
        tenant: Uuid,
        bound: Amount,
        is_wanted: impl Fn(&T) -> bool,
    ) -> Vec<T> {
        let state = &mut *self.state.lock();
        let Some(line) = state.lines.get_mut(&tenant) else { return Vec::new() };
        let (mut items, mut taken) = (Vec::new(), Amount::default());
        for (item, load) in std::mem::take(&mut line.ahead) {
            if reaches(taken, bound) || !is_wanted(&item) {
                line.ahead.push_back((item, load));
            } else {
                items.push(item);
                taken = taken + load;
            }
        }
        (line.load, state.load) = (line.load - taken, state.load - taken);
        items
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.state.lock().lanes == 0
    }

    /// Resolves once a tenant that is taken has this many more items waiting, or a full share.
    pub(crate) fn arrival_of(&self, tenant: Uuid, more: usize) -> oneshot::Receiver<()> {
        let (waiter, arrival) = oneshot::channel();
        if let Some(line) = self.state.lock().lines.get_mut(&tenant)
            && !reaches(line.load, TENANT_SHARE)
        {
            line.awaited = Some((line.len() + more, waiter));
        }
        arrival
    }

    /// Lets a tenant's next items be taken.
    pub(crate) fn release(&self, tenant: Uuid) -> Option<StartLane> {
        let state = &mut *self.state.lock();
        state.requeue(tenant);
        self.lane_for(state)
    }

    fn lane_for(&self, state: &mut State<T>) -> Option<StartLane> {
        if state.ready.is_empty() || state.is_lane_coming || state.lanes >= self.shape.lanes {
            return None;
        }
        state.lanes += 1;
        state.is_lane_coming = true;
        Some(StartLane)
    }
}

impl<T> State<T> {
    fn requeue(&mut self, tenant: Uuid) {
        if self.lines.get(&tenant).is_some_and(|line| line.len() > 0) {
            self.ready.push_back(tenant);
        } else {
            self.lines.remove(&tenant);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ONE: Amount = Amount { keys: 1, bytes: 1 };
    const FLOOD: Uuid = Uuid::from_u128(1);
    const QUIET: Uuid = Uuid::from_u128(2);

    const ONE_LANE: Shape =
        Shape { lanes: 1, tenants_per_group: usize::MAX, shares_from: None, is_exclusive: true };

    fn queue() -> FairQueue<u64> {
        FairQueue::new(ONE_LANE)
    }

    #[test]
    fn lanes_share_what_waits_in_groups_that_grow_with_it() {
        for (waiting, first_group) in [(5, 5), (20, 10), (90, 30), (3000, GROUP.keys)] {
            let queue = FairQueue::new(Shape { lanes: 3, shares_from: Some(10), ..ONE_LANE });
            for item in 0..waiting {
                assert!(queue.push(Uuid::from_u128(item), item, ONE).is_ok());
            }
            let (group, another) = queue.take();
            assert_eq!((group.len() as u64, another.is_some()), (first_group, waiting > 10));
        }
    }

    #[test]
    fn a_quiet_tenant_joins_the_next_group_behind_a_flood_that_is_bounded() {
        let queue = queue();
        let accepted = (0..30_000).filter(|item| queue.push(FLOOD, *item, ONE).is_ok()).count();
        assert_eq!(accepted as u64, TENANT_BACKLOG.keys);
        assert!(queue.push(QUIET, 7, ONE).is_ok());
        assert_eq!(queue.take().0, [(FLOOD, (0..TENANT_SHARE.keys).collect()), (QUIET, vec![7])]);
    }

    #[test]
    fn an_arrival_counts_only_the_tenants_own_new_items() {
        let queue = queue();
        let push = |tenant| assert!(queue.push(tenant, 0, ONE).is_ok());
        push(FLOOD);
        assert_eq!(queue.take().0.len(), 1);
        push(FLOOD);
        let mut arrival = queue.arrival_of(FLOOD, 2);
        [QUIET, QUIET, FLOOD].into_iter().for_each(push);
        assert!(arrival.try_recv().is_err());
        push(FLOOD);
        assert_eq!(arrival.try_recv(), Ok(()));
    }

    #[test]
    fn a_tenant_waits_for_its_own_group_to_end_and_holds_up_no_other() {
        let queue = queue();
        assert!(queue.push(FLOOD, 1, ONE).unwrap().is_some());
        assert_eq!(queue.take().0, [(FLOOD, vec![1])]);
        assert!(queue.push(FLOOD, 2, ONE).unwrap().is_none());
        assert!(queue.push(QUIET, 3, ONE).unwrap().is_none());
        assert_eq!(queue.take().0, [(QUIET, vec![3])]);
        assert_eq!(queue.take().0, []);
        assert!(queue.release(FLOOD).is_some());
        assert_eq!(queue.take().0, [(FLOOD, vec![2])]);
    }
}
