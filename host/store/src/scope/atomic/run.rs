//! One run of an atomic call: its transaction, its turn, and how it is stopped.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use cubbyhole_rules::{
    Error, Timestamp,
    engine::{Abort, Stale, Transaction},
};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{
    Binding,
    row_cache::{Fate, InstallState, Mark, TenantCache, TenantState, Turn},
};

/// A run that rests on more waiting calls than this stops noting them, which only spares work.
const MOST_SOURCES: usize = 1024;

pub(in crate::scope) struct Run {
    pub(in crate::scope) binding: Arc<Binding>,
    pub(super) cache: Arc<TenantCache>,
    /// A later run reads only cached rows that have been confirmed since another writer's commit.
    pub(super) is_first: bool,
    /// None once the run has ended. Whoever needs the cache's lock too takes this one first.
    state: Mutex<Option<RunState>>,
    pub(super) aborted: Notify,
}

pub(super) struct RunState {
    pub(super) transaction: Transaction,
    pub(super) began: Instant,
    /// For as long as all that was read is known to be stored as of this mark.
    pub(super) mark: Option<Mark>,
    /// The waiting calls whose writes it has read.
    pub(super) sources: Vec<Fate>,
    /// The database's clock when it first asked for its usage.
    pub(super) usage_time: Option<Timestamp>,
    pub(super) abort: Option<Abort>,
    pub(super) turn: TurnState,
    /// The hot key or list for which it asked for its turn.
    pub(super) hot: Option<Stale>,
    /// How long it waited for its turn, if it had to.
    pub(super) waited: Option<Duration>,
    pub(super) cache_hits: u64,
    pub(super) cache_misses: u64,
    /// Operations that the rate limits have counted.
    pub(super) operations: u32,
}

pub(super) enum TurnState {
    NotAsked,
    Awaited {
        since: Instant,
    },
    Held {
        turn: Turn,
        since: Instant,
    },
    /// It has held the turn for too long, and goes on without.
    Lost,
}

impl Run {
    pub(super) fn begin(binding: Arc<Binding>, cache: Arc<TenantCache>, is_first: bool) -> Self {
        let began = Instant::now();
        let mut tenant = cache.lock();
        tenant.open(binding.place.install, binding.generation as i64);
        let state = RunState {
            transaction: Transaction::new(tenant.now()),
            began,
            mark: Some(tenant.mark()),
            sources: Vec::new(),
            usage_time: None,
            abort: None,
            turn: TurnState::NotAsked,
            hot: None,
            waited: None,
            cache_hits: 0,
            cache_misses: 0,
            operations: 0,
        };
        drop(tenant);
        Self { binding, cache, is_first, state: Mutex::new(Some(state)), aborted: Notify::new() }
    }

    pub(super) fn end(&self) -> Option<RunState> {
        let mut state = self.state.lock().take()?;
        if let TurnState::Awaited { since } = state.turn {
            state.waited = Some(since.elapsed());
        }
        Some(state)
    }

    /// None once the run has ended.
    pub(super) fn with_state<T>(&self, visit: impl FnOnce(&mut RunState) -> T) -> Option<T> {
        self.state.lock().as_mut().map(visit)
    }

    /// Takes one step of an operation. The error of a run that is aborted never leaves the call.
    pub(super) fn step<T>(
        &self,
        step: impl FnOnce(&mut RunState) -> Result<T, Abort>,
    ) -> Result<T, Error> {
        let stepped = self.with_state(|state| {
            if state.abort.is_some() {
                return Err(Error::Unavailable);
            }
            step(state).map_err(|abort| {
                state.abort = Some(abort);
                self.aborted.notify_one();
                Error::Unavailable
            })
        });
        stepped.unwrap_or_else(|| Err(Error::invalid("the atomic call has ended")))
    }

    /// What the cache has for the run's install. That is nothing once the install has changed.
    pub(super) fn install<'a>(&self, tenant: &'a mut TenantState) -> Option<&'a mut InstallState> {
        tenant.find(self.binding.place.install, self.binding.generation as i64)
    }

    pub(in crate::scope) fn count_operation(&self) {
        self.with_state(|state| state.operations = state.operations.saturating_add(1));
    }

    /// Waits for the install's turn, unless the run has asked for it before.
    pub(super) async fn take_turn(&self, is_exclusive: bool) {
        let asked = self.with_state(|state| {
            matches!(state.turn, TurnState::NotAsked).then_some(())?;
            let next = self.install(&mut self.cache.lock())?.turns.next();
            let since = Instant::now();
            state.turn = TurnState::Awaited { since };
            Some((next, since))
        });
        let Some((next, asked_at)) = asked.flatten() else { return };
        let mut turn = next.await;
        if is_exclusive && let Some(install) = self.install(&mut self.cache.lock()) {
            install.turns.make_exclusive(&mut turn);
        }
        self.with_state(|state| {
            let since = Instant::now();
            state.waited = turn.had_to_wait.then(|| since - asked_at);
            state.turn = TurnState::Held { turn, since };
        });
    }
}

impl RunState {
    /// How long it has run, without the wait for its turn.
    pub(super) fn own_time(&self) -> Duration {
        match self.turn {
            TurnState::Awaited { since } => since - self.began,
            _ => self.began.elapsed().saturating_sub(self.waited.unwrap_or_default()),
        }
    }

    pub(super) fn rest_on(&mut self, source: &Fate) {
        self.mark = None;
        if self.sources.len() < MOST_SOURCES && self.sources.last().is_none_or(|it| !it.is(source))
        {
            self.sources.push(source.clone());
        }
    }
}
