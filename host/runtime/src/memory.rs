//! An instance's memory: its own, and what the host holds for it.

use std::sync::Arc;

use parking_lot::Mutex;
use uuid::Uuid;
use wasmtime::{ResourceLimiter, Result};

use crate::{
    Limit,
    budget::{Budget, Reservation, Shortage},
    limits::{self, KIB},
};

/// How much of the budget is reserved at a time, so that small charges need not touch it.
const STEP_BYTES: usize = 256 * KIB;

/// The bytes that an instance starts with.
#[derive(Clone, Copy)]
pub(crate) struct Footprint {
    /// Its largest memory and table.
    pub(crate) initial: usize,
    /// Its stack, and what wasmtime keeps for it.
    pub(crate) overhead: usize,
}

impl Footprint {
    pub(crate) fn bytes(self) -> usize {
        self.initial.saturating_add(self.overhead)
    }
}

/// Counts bytes against one instance's limit, and against the runner's budget.
pub(crate) struct Meter {
    pub(crate) limit: usize,
    tenant: Uuid,
    budget: Arc<Budget>,
    state: Mutex<State>,
}

struct State {
    used: usize,
    /// In the budget, but not in the instance's limit.
    overhead: usize,
    reservation: Reservation,
}

impl Meter {
    /// Starts a charge, at zero bytes.
    pub(crate) fn charge(self: &Arc<Self>) -> Charge {
        Charge { meter: self.clone(), bytes: 0 }
    }

    fn add(&self, bytes: usize) -> Result<(), Limit> {
        let mut state = self.state.lock();
        if bytes > self.limit - state.used {
            return Err(Limit::Memory(self.limit));
        }
        state.used += bytes;
        let missing = (state.used + state.overhead).saturating_sub(state.reservation.bytes());
        // Making room may drop an instance, and that needs the lock of its meter.
        drop(state);
        if missing > 0 {
            let more = self.budget.reserve(Some(self.tenant), missing.max(STEP_BYTES));
            let more = more.inspect_err(|_| self.remove(bytes))?;
            self.state.lock().reservation.merge(more);
        }
        Ok(())
    }

    fn remove(&self, bytes: usize) {
        let mut state = self.state.lock();
        state.used -= bytes;
        let needed = state.used + state.overhead;
        if state.reservation.bytes() > needed + 2 * STEP_BYTES {
            state.reservation.shrink_to(needed + STEP_BYTES);
        }
    }
}

/// Bytes on a meter, for as long as this lives. That may be longer than the instance does.
pub(crate) struct Charge {
    meter: Arc<Meter>,
    bytes: usize,
}

impl Charge {
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn grow(&mut self, bytes: usize) -> Result<(), Limit> {
        self.meter.add(bytes)?;
        self.bytes += bytes;
        Ok(())
    }

    pub(crate) fn shrink(&mut self, bytes: usize) {
        let bytes = bytes.min(self.bytes);
        if bytes > 0 {
            self.meter.remove(bytes);
            self.bytes -= bytes;
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.shrink(self.bytes);
    }
}

/// Charges for an instance's memories, its tables and the heap of its exceptions.
///
/// Passing a limit traps. A refused `memory.grow` would end in the guest's own abort, which
/// cannot name the limit.
pub(crate) struct GuestMemory {
    own: Charge,
    /// The limit that last refused growth. When the heap of exceptions cannot grow, wasmtime
    /// replaces our error with its own, so the limit is kept here.
    pub(crate) last_refusal: Option<Limit>,
}

impl GuestMemory {
    /// Reserves what the instance starts with, so that a call without room never begins.
    pub(crate) fn reserve(
        budget: &Arc<Budget>,
        tenant: Uuid,
        limit: usize,
        footprint: Footprint,
    ) -> Result<Self, Shortage> {
        let reservation = budget.reserve(Some(tenant), footprint.bytes() + STEP_BYTES)?;
        let state = Mutex::new(State { used: 0, overhead: footprint.overhead, reservation });
        let meter = Arc::new(Meter { limit, tenant, budget: budget.clone(), state });
        Ok(Self { own: Charge { meter, bytes: 0 }, last_refusal: None })
    }

    pub(crate) fn meter(&self) -> &Arc<Meter> {
        &self.own.meter
    }

    /// Reserves bytes that the instance's caller holds, which are no part of its own limit.
    pub(crate) fn reserve_beside(&self, bytes: usize) -> Result<Option<Reservation>, Shortage> {
        let Meter { budget, tenant, .. } = &**self.meter();
        (bytes > STEP_BYTES).then(|| budget.reserve(Some(*tenant), bytes)).transpose()
    }

    pub(crate) fn is_nearly_spent(&self) -> bool {
        self.meter().state.lock().used > self.meter().limit / 4 * 3
    }

    /// Bytes that the host holds for the instance.
    pub(crate) fn held_by_host(&self) -> usize {
        self.meter().state.lock().used - self.own.bytes
    }

    fn grow(&mut self, bytes: usize) -> Result<bool> {
        self.own.grow(bytes).inspect_err(|limit| self.last_refusal = Some(*limit))?;
        Ok(true)
    }
}

impl Drop for GuestMemory {
    fn drop(&mut self) {
        self.meter().state.lock().overhead = 0;
    }
}

impl ResourceLimiter for GuestMemory {
    fn memory_growing(&mut self, from: usize, to: usize, most: Option<usize>) -> Result<bool> {
        if most.is_some_and(|most| to > most) {
            return Ok(false);
        }
        self.grow(to.saturating_sub(from))
    }

    fn table_growing(&mut self, from: usize, to: usize, most: Option<usize>) -> Result<bool> {
        if to > limits::TABLE_ELEMENTS || most.is_some_and(|most| to > most) {
            return Ok(false);
        }
        self.grow(to.saturating_sub(from) * size_of::<usize>())
    }
}
