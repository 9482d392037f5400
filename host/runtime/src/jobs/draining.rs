//! One install's jobs: searching for those that are due, and claiming as many as may run.

use std::{
    collections::VecDeque,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use cubbyhole_rules::{
    Error,
    engine::{Address, Setback},
};
use cubbyhole_store::{Claimed, DueInstall, DueJobs, Scope};
use tokio::{
    sync::Notify,
    task::{JoinError, JoinSet},
    time::sleep_until,
};

use super::{attempt, dispatch::Dispatch};
use crate::{CallError, JobReport, fair_permits::Permits};

/// The jobs that one search finds.
const JOBS_AT_ONCE: usize = 128;
/// After this long, a schedule may be due or a lease over, and neither must wait for older jobs.
const SEARCH_AGAIN_AFTER: Duration = Duration::from_millis(500);
/// While jobs keep coming, the install's due time is raised this often.
const RAISE_EVERY: Duration = Duration::from_secs(1);

struct Drain {
    dispatch: Arc<Dispatch>,
    install: DueInstall,
    scope: Scope,
    attempts: JoinSet<bool>,
    /// Set after a job found the runner too busy, as the next would.
    paused_until: Option<Instant>,
    /// How many may run at once under the rate limits.
    paced: usize,
    /// Rows that were due at the last search. Each is read again when it is claimed.
    found: VecDeque<Address>,
    searched_at: Instant,
    raised_at: Instant,
    /// Whether there is a reason to search again.
    may_have_more: bool,
    /// Whether rows were due that the last search did not reach, or that could not be claimed yet.
    has_unclaimed: bool,
    /// How many of the install's jobs other runners are thought to be running.
    running_elsewhere: usize,
}

/// Rows to claim, and the instance slots for their jobs.
struct Ready {
    rows: Vec<Address>,
    slots: Permits,
    slots_each: u32,
}

/// Ends once the install has nothing more to claim, and the attempts that this began are over.
pub(super) async fn run(
    dispatch: Arc<Dispatch>,
    install: DueInstall,
    waker: Arc<Notify>,
) -> Result<(), Error> {
    let look_up = async {
        let _turn = dispatch.searches.take(install.tenant, 1..=1).await;
        dispatch.runtime.store().scope(install.install).await
    };
    let scope = dispatch.stopping.run_until_cancelled(look_up).await;
    let Some(scope) = scope.transpose()?.flatten() else { return Ok(()) };
    let mut drain = Drain {
        dispatch: dispatch.clone(),
        install,
        scope,
        attempts: JoinSet::new(),
        paused_until: None,
        paced: usize::MAX,
        found: VecDeque::new(),
        searched_at: Instant::now(),
        raised_at: Instant::now(),
        may_have_more: true,
        has_unclaimed: false,
        running_elsewhere: 0,
    };
    let outcome = drain.run(&waker).await;
    drain.attempts.join_all().await;
    dispatch.to_raise.lock().insert(install);
    outcome
}

impl Drain {
    async fn run(&mut self, waker: &Notify) -> Result<(), Error> {
        let dispatch = self.dispatch.clone();
        let (mut stopping, mut outcome) = (pin!(dispatch.stopping.cancelled()), Ok(()));
        loop {
            while let Some(ended) = self.attempts.try_join_next() {
                self.note_end(ended);
            }
            if self.room() > 0 && (self.may_have_more || !self.found.is_empty()) {
                // A claim is never cancelled, since its jobs would wait for their leases to run out.
                let ready = tokio::select! {
                    biased;
                    () = &mut stopping => return outcome,
                    ready = self.prepare() => ready,
                };
                outcome = match ready {
                    Ok(Some(ready)) => self.claim(ready).await,
                    other => other.map(drop),
                };
                if outcome.is_err() {
                    (self.found, self.may_have_more) = (VecDeque::new(), false);
                    // The install was paused or removed.
                    outcome = outcome
                        .or_else(|it| matches!(it, Error::Unauthorized(_)).then_some(()).ok_or(it));
                }
            } else if self.attempts.is_empty() {
                return outcome;
            } else {
                tokio::select! {
                    () = &mut stopping => return outcome,
                    Some(ended) = self.attempts.join_next() => self.note_end(ended),
                    () = waker.notified() => {
                        self.may_have_more = true;
                        // What other runners had may be over, or their leases may be.
                        if std::mem::take(&mut self.running_elsewhere) > 0 {
                            self.found.clear();
                        }
                    }
                }
            }
        }
    }

    fn note_end(&mut self, was_busy: Result<bool, JoinError>) {
        self.may_have_more |= self.has_unclaimed;
        if was_busy.unwrap_or(false) {
            self.paused_until = Some(Instant::now() + attempt::BUSY_PAUSE);
        }
    }

    fn room(&self) -> usize {
        let here = self.scope.binding().job_concurrency().saturating_sub(self.running_elsewhere);
        here.min(self.paced).saturating_sub(self.attempts.len())
    }

    async fn prepare(&mut self) -> Result<Option<Ready>, Error> {
        if let Some(until) = self.paused_until.take() {
            sleep_until(until.into()).await;
        }
        if self.found.is_empty() || self.searched_at.elapsed() > SEARCH_AGAIN_AFTER {
            self.search().await?;
        }
        if !self.found.is_empty() {
            self.paced = self.scope.pace_jobs().await;
        }
        let room = self.room();
        if self.found.is_empty() || room == 0 {
            return Ok(None);
        }
        // Compiling takes no slot and no attempt. If it fails for good, each attempt says why.
        let (runtime, binding) = (&self.dispatch.runtime, self.scope.current().await?);
        let slots_each = match runtime.compiled(&binding).await {
            Ok(compiled) => compiled.slots,
            Err(CallError::Busy(_) | CallError::Store(Error::Unavailable)) => {
                return Err(Error::Unavailable);
            }
            Err(_) => 1,
        };
        let permits = runtime.job_slots();
        let slots_each = slots_each.clamp(1, permits.part());
        let count = room.min(self.found.len()) as u32;
        let slots = permits.take(self.install.tenant, slots_each..=count * slots_each).await;
        let rows = self.found.drain(..(slots.count() / slots_each) as usize).collect();
        Ok(Some(Ready { rows, slots, slots_each }))
    }

    async fn search(&mut self) -> Result<(), Error> {
        let Self { dispatch, install, scope, .. } = &*self;
        let turn = dispatch.searches.take(install.tenant, 1..=1).await;
        // A job with the key of a running one cannot be claimed, and must not hide the others.
        let most = JOBS_AT_ONCE + scope.binding().job_concurrency();
        let DueJobs { due, running, recovered } =
            scope.due_jobs(dispatch.cutoff.get().copied(), most).await?;
        drop(turn);
        for (job, outcome) in &recovered {
            let (install, error) = (&scope.binding().install, Setback::LEASE_RAN_OUT.error());
            dispatch.report(
                &JobReport { install, job, outcome: *outcome, error, lateness: None },
                false,
            );
        }
        if due.is_empty() || self.raised_at.elapsed() > RAISE_EVERY {
            dispatch.to_raise.lock().insert(*install);
            self.raised_at = Instant::now();
        }
        (self.may_have_more, self.has_unclaimed) = (false, due.len() >= most);
        (self.found, self.searched_at) = (due.into(), Instant::now());
        self.running_elsewhere = running.saturating_sub(self.attempts.len());
        Ok(())
    }

    async fn claim(&mut self, Ready { rows, mut slots, slots_each }: Ready) -> Result<(), Error> {
        let (asked, asked_at) = (rows.len(), Instant::now());
        let Claimed { claims, moved, is_full } =
            self.scope.claim_jobs(rows, self.dispatch.options.lease).await?;
        self.may_have_more |= self.has_unclaimed && moved > 0;
        self.has_unclaimed |= moved < asked;
        for claim in claims {
            let (dispatch, scope) = (self.dispatch.clone(), self.scope.clone());
            self.attempts.spawn(attempt::run(
                dispatch,
                scope,
                claim,
                asked_at,
                slots.split(slots_each),
            ));
        }
        if is_full {
            self.running_elsewhere += self.room();
            self.found.clear();
        }
        Ok(())
    }
}
