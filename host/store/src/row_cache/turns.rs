//! Whose turn it is, among one install's atomic calls on this runner.
//!
//! Calls run side by side until they conflict over a key that they write. That key is then *hot*,
//! and a call that reads it first waits for the install's turn, which it keeps until it has run.
//! There is one line for all keys, so calls cannot deadlock. A turn only spares conflicts, and no
//! rule rests on one.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use cubbyhole_rules::engine::{Address, Space, Stale, WriteSet};
use tokio::sync::{Mutex, OwnedMutexGuard};

const HOT_FOR: Duration = Duration::from_secs(1);
const MOST_HOT_KEYS: usize = 256;

#[derive(Default)]
pub(crate) struct Turns {
    line: Arc<Mutex<()>>,
    /// Each with the time at which it cools. The empty key stands for the lists of its space.
    hot: BTreeMap<Address, Instant>,
    exclusive: Weak<()>,
}

/// It passes to the next in line when this is dropped.
pub(crate) struct Turn {
    _guard: OwnedMutexGuard<()>,
    exclusive: Option<Arc<()>>,
    pub(crate) had_to_wait: bool,
}

impl Turns {
    pub(crate) fn next(&self) -> impl Future<Output = Turn> + use<> {
        let line = self.line.clone();
        async move {
            let (guard, had_to_wait) = match line.clone().try_lock_owned() {
                Ok(guard) => (guard, false),
                Err(_) => (line.lock_owned().await, true),
            };
            Turn { _guard: guard, exclusive: None, had_to_wait }
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        Arc::strong_count(&self.line) == 1
    }

    /// While the turn lasts, no other call's writes go ahead, whatever keys they are to.
    pub(crate) fn make_exclusive(&mut self, turn: &mut Turn) {
        self.exclusive = Arc::downgrade(turn.exclusive.insert(Arc::new(())));
    }

    pub(crate) fn is_exclusive(&self) -> bool {
        self.exclusive.strong_count() > 0
    }

    pub(crate) fn is_hot(&self, address: &Address) -> bool {
        self.hot.get(address).is_some_and(|until| *until > Instant::now())
    }

    pub(crate) fn has_hot_lists(&self, space: &Space) -> bool {
        !self.hot.is_empty() && self.is_hot(&space.at(""))
    }

    /// Notes a conflict. What the loser only read stays cold, since readers need not take turns.
    pub(crate) fn note_conflict(&mut self, stale: &Stale, writes: &WriteSet) {
        let address = match stale {
            Stale::Row(address) => address.clone(),
            Stale::Range(space) => space.at(""),
            Stale::Usage | Stale::Clock => return,
        };
        if is_written(&address, writes) {
            self.heat(address);
        }
    }

    pub(crate) fn heat(&mut self, address: Address) {
        let now = Instant::now();
        self.hot.retain(|_, until| *until > now);
        if self.hot.len() < MOST_HOT_KEYS {
            self.hot.insert(address, now + HOT_FOR);
        }
    }

    /// Keeps the keys hot that a call had to wait for.
    pub(crate) fn keep_hot(&mut self, writes: &WriteSet) {
        let now = Instant::now();
        let written = self.hot.iter_mut().filter(|(address, _)| is_written(address, writes));
        written.for_each(|(_, until)| *until = now + HOT_FOR);
    }
}

fn is_written(hot: &Address, writes: &WriteSet) -> bool {
    let next = writes.rows().range(hot..).next();
    next.is_some_and(|(at, _)| at.space == hot.space && (hot.key.is_empty() || at.key == hot.key))
}
