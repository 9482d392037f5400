//! An atomic call: run it until what it read holds, then commit its writes as one.

use std::{
    cell::RefCell,
    mem,
    panic::{self, AssertUnwindSafe},
    rc::Rc,
};

use cubbyhole_rules::engine::Abort;

use super::{faults::WriteFault, handle::Handle, run::Run};
use crate::{Error, Result};

/// After so many conflicts, other threads wait with their writes until the call has ended.
const CONFLICTS_BEFORE_A_TURN: u32 = 2;
/// Stands in for the host's time limit, for a call that a test disturbs at every run.
const MOST_CONFLICTS: u32 = 100;

/// The outer error is the host's, and the inner one the body's own.
pub(super) fn call<T, E>(
    install: &Handle,
    mut body: impl FnMut() -> Result<T, E>,
) -> Result<Result<T, E>> {
    let mut run_once = || {
        install.state(|install| install.runs += 1);
        let run = Rc::new(RefCell::new(Run::new(&install.tenant(), install.index)));
        let bound = AssertUnwindSafe(|| install.run_in(Some(run.clone()), &mut body));
        (panic::catch_unwind(bound), run)
    };
    for _ in 0..install.state(|install| mem::take(&mut install.forced_reruns)) {
        drop(run_once());
    }
    let mut _turn = None;
    for conflicts in 0..MOST_CONFLICTS {
        if conflicts == CONFLICTS_BEFORE_A_TURN {
            _turn = install.take_turn();
        }
        let (outcome, run) = run_once();
        let run = &mut *run.borrow_mut();
        let Some(ended) = end(install, run, matches!(outcome, Ok(Ok(_)))) else { continue };
        install.state(|install| run.logs.drain(..).for_each(|line| install.log(line)));
        return ended.map(|()| outcome.unwrap_or_else(|cause| panic::resume_unwind(cause)));
    }
    Err(Error::Unavailable)
}

/// Commits a run that succeeded. Gives none if the call must run again, however the run ended.
fn end(install: &Handle, run: &mut Run, has_succeeded: bool) -> Option<Result<()>> {
    if has_succeeded && run.abort.is_none() && !run.transaction.writes().is_empty() {
        return commit(install, run);
    }
    if run.is_stale(&install.tenant(), install.index) {
        return None;
    }
    Some(match run.abort {
        Some(Abort::Limit(limit)) => {
            Err(Error::Invalid(format!("the extension went past {limit}")))
        }
        _ => Ok(()),
    })
}

fn commit(install: &Handle, run: &mut Run) -> Option<Result<()>> {
    let loses_answer = match install.meet_write_fault() {
        Ok(loses_answer) => loses_answer,
        Err(error) => return Some(Err(error.into())),
    };
    let _turn = install.take_turn();
    let mut tenant = install.tenant();
    if run.is_stale(&tenant, install.index) {
        if loses_answer {
            tenant.installs[install.index].write_faults.push_front(WriteFault::LoseAnswer);
        }
        return None;
    }
    let policy = tenant.installs[install.index].active_policy().map_err(Error::from);
    let committed = policy.and_then(|policy| {
        let applied = tenant.commit(install.index, &policy, run.transaction.writes());
        applied.map_err(|failure| Error::from_rules(failure.error))
    });
    Some(match committed {
        Ok(()) if loses_answer => Err(Error::OutcomeUnknown),
        other => other,
    })
}
