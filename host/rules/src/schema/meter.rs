//! Counts the work that a schema causes, so that it is bounded and can be stopped.
//!
//! The unit is a step, which stands for about five nanoseconds. Counting steps and not time gives
//! a value the same verdict on every machine, and in the test double.

use crate::limits;

/// About a fifth of a millisecond.
const QUICK_STEPS: u64 = 40_000;
/// Shallow, since a quick check may run on what a guest has left of its stack.
const QUICK_DEPTH: usize = 64;
/// How often a meter asks whether to go on.
const POLL_STEPS: u64 = 100_000;

/// The steps that some work may still take.
pub struct Meter<'a> {
    limit: u64,
    spent: u64,
    polled_at: u64,
    is_quick: bool,
    is_cancelled: &'a dyn Fn() -> bool,
}

/// Why work stopped before it had a result.
#[derive(Debug, Clone, Copy)]
pub(super) enum Halt {
    Steps,
    Depth,
    Cancelled,
}

impl<'a> Meter<'a> {
    /// As much as a thread that serves requests can spare. A check that runs out of it is not
    /// refused, but made again under a full meter.
    pub fn quick() -> Self {
        Self { limit: QUICK_STEPS, is_quick: true, ..Self::full() }
    }

    /// All that one value, or one manifest, may take.
    pub fn full() -> Self {
        Self::until(&|| false)
    }

    /// A full meter that asks about twice a millisecond whether to stop.
    pub fn until(is_cancelled: &'a dyn Fn() -> bool) -> Self {
        Self { limit: limits::SCHEMA_STEPS, spent: 0, polled_at: 0, is_quick: false, is_cancelled }
    }

    /// A full meter that stops when this one would be cancelled.
    pub(super) fn renewed(&self) -> Self {
        Self::until(self.is_cancelled)
    }

    /// Each value has the whole limit, so that its verdict does not depend on what is written
    /// with it. A quick meter is shared by all.
    pub(crate) fn start_value(&mut self) {
        if !self.is_quick {
            *self = self.renewed();
        }
    }

    pub(super) fn is_cancelled(&self) -> bool {
        (self.is_cancelled)()
    }

    /// For the result of an increment, which is known only inside a commit that others share.
    pub(crate) fn for_counter() -> Self {
        Self { limit: limits::COUNTER_SCHEMA_STEPS, ..Self::full() }
    }

    pub(super) fn is_quick(&self) -> bool {
        self.is_quick
    }

    pub(super) fn limit(&self) -> u64 {
        self.limit
    }

    pub(super) fn spend(&mut self, steps: usize) -> Result<(), Halt> {
        self.spent = self.spent.saturating_add(steps as u64);
        if self.spent > self.limit {
            return Err(Halt::Steps);
        }
        if self.spent - self.polled_at > POLL_STEPS {
            self.polled_at = self.spent;
            if self.is_cancelled() {
                return Err(Halt::Cancelled);
            }
        }
        Ok(())
    }

    pub(super) fn check_depth(&self, depth: usize) -> Result<(), Halt> {
        let most = if self.is_quick { QUICK_DEPTH } else { limits::SCHEMA_DEPTH };
        if depth <= most { Ok(()) } else { Err(Halt::Depth) }
    }
}

/// Compiling reports its errors as text, so this lets it use `?` on the meter.
impl From<Halt> for String {
    fn from(_: Halt) -> Self {
        format!("compiling the manifest's schemas takes over {} steps", limits::SCHEMA_STEPS)
    }
}
