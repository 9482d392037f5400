//! Checking writes against their schemas before they join a commit that other tenants share.

use std::{
    mem,
    time::{Duration, Instant},
};

use cubbyhole_rules::{
    Error, StepError,
    engine::{Meter, Write},
};

use super::Scope;

/// After this long, the rest of a caller's writes queue again behind its tenant's other callers.
const SLICE: Duration = Duration::from_millis(10);

/// Writes on their way through their schemas.
#[derive(Default)]
pub(crate) struct SchemaChecks {
    /// One that was refused is left empty.
    pub(crate) writes: Vec<Write>,
    /// Each with the position of its write, in order.
    pub(crate) refusals: Vec<(usize, StepError)>,
    /// The first write that has no verdict yet.
    next: usize,
}

impl SchemaChecks {
    /// Checks as much as a serving thread can spare, which for ordinary writes is all.
    pub(crate) fn start(writes: Vec<Write>) -> Self {
        let (mut checks, mut meter) = (Self { writes, ..Self::default() }, Meter::quick());
        while checks.advance(&mut meter) {}
        checks
    }

    pub(crate) fn is_done(&self) -> bool {
        self.next == self.writes.len()
    }

    /// Checks the next write, and says whether that gave a verdict.
    fn advance(&mut self, meter: &mut Meter<'_>) -> bool {
        let Some(write) = self.writes.get_mut(self.next) else { return false };
        match write.check(meter) {
            Ok(()) if !write.is_checked() => return false,
            Ok(()) => {}
            Err(refusal) => {
                *write = Write::default();
                self.refusals.push((self.next, refusal));
            }
        }
        self.next += 1;
        true
    }
}

impl Scope {
    /// Finishes the checks on the tenant's own thread. Dropping the future stops them.
    pub(crate) async fn finish_checks(&self, checks: &mut SchemaChecks) -> Result<(), Error> {
        let (threads, patience) = (&self.store.0.tenant_threads, self.store.db().deadline());
        while !checks.is_done() {
            let mut slice = mem::take(checks);
            let work = move |is_cancelled: &dyn Fn() -> bool| {
                let started = Instant::now();
                while slice.advance(&mut Meter::until(is_cancelled)) && started.elapsed() < SLICE {}
                slice
            };
            *checks = threads.run(self.tenant_id(), patience, work).await?;
        }
        Ok(())
    }
}
