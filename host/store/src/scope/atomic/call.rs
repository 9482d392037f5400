//! An atomic call between its runs: handing one to the writer, and what follows a conflict.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use cubbyhole_rules::{
    Error,
    engine::{Abort, ReadSet, Stale, WriteSet},
};
use tokio::time::timeout_at;

use super::{
    AtomicError, Ending, Settled,
    run::{Run, RunState, TurnState},
};
use crate::{
    AtomicStats, Scope,
    error::internal,
    row_cache::{Fate, Mark, PreparedCall, TenantCache, Turn},
    sabotage::{self, Validation},
    writes::{Conflict, Failure, Hold, Receipt, STARVING_CONFLICTS},
};

pub(super) struct Call<'a> {
    pub(super) scope: &'a Scope,
    cache: Arc<TenantCache>,
    began: Instant,
    deadline: Instant,
    run: Option<Arc<Run>>,
    pub(super) longest_run: Duration,
    /// What its last conflict was over.
    contended: Option<Stale>,
    /// Keeps the tenant's other writers back until its next run is queued.
    hold: Option<Hold>,
    stats: AtomicStats,
}

impl<'a> Call<'a> {
    pub(super) fn new(scope: &'a Scope, deadline: Instant) -> Self {
        Self {
            scope,
            cache: scope.store.0.row_cache.tenant(scope.tenant_id()),
            began: Instant::now(),
            deadline,
            run: None,
            longest_run: Duration::ZERO,
            contended: None,
            hold: None,
            stats: AtomicStats::default(),
        }
    }

    pub(super) async fn begin_run(&mut self) -> Result<Arc<Run>, Error> {
        if self.stats.runs > 0 && Instant::now() >= self.deadline {
            return Err(self.starved());
        }
        let binding = self.scope.current().await?;
        let run = Arc::new(Run::begin(binding, self.cache.clone(), self.stats.runs == 0));
        self.run = Some(run.clone());
        if self.stats.conflicts >= STARVING_CONFLICTS {
            let turn = timeout_at(self.deadline.into(), run.take_turn(true));
            Box::pin(turn).await.map_err(|_| self.starved())?;
        }
        self.stats.runs += 1;
        Ok(run)
    }

    /// Takes how the run ended, or what interrupted it. There is no answer if it must run again.
    pub(super) async fn end_run<T>(
        &mut self,
        ending: Result<Ending<T>, Option<Failure>>,
    ) -> Result<Option<Settled<T>>, AtomicError> {
        let (run, mut state) = self.close_run().ok_or_else(|| internal("a run ended twice"))?;
        let (own_time, operations, abort) =
            (state.own_time(), state.operations, state.abort.take());
        self.longest_run = self.longest_run.max(own_time);
        let commits = matches!(ending, Ok(Ending::Commit(_))) && abort.is_none();
        let has_lost_time = self.contended.is_some() && 2 * own_time < self.deadline - self.began;
        if !commits && has_lost_time && Instant::now() >= self.deadline {
            return Err(self.starved().into());
        }
        let (value, verdict) = match (ending, &abort) {
            (Err(Some(failure)), _) => (None, Err(failure)),
            (_, Some(Abort::Stale(stale))) => {
                (None, Err(self.give_up(&run, state, stale.clone()).await))
            }
            (Ok(Ending::Commit(value) | Ending::Discard(value)), None) => {
                (Some(value), self.settle(&run, state, commits).await)
            }
            (_, _) => (None, self.settle(&run, state, false).await),
        };
        match (verdict, value, abort) {
            (Ok(lost_writes), Some(value), _) => return Ok(Some(Settled { value, lost_writes })),
            (Ok(_), None, Some(Abort::Limit(limit))) => return Err(AtomicError::Limit(limit)),
            (Ok(_), None, _) => return Err(internal("a run stopped for no reason").into()),
            (Err(Failure::Error(error)), ..) => return Err(error.into()),
            (Err(Failure::Stale), ..) => self.scope.cached.invalidate(),
            (Err(Failure::Conflict(Conflict { stale, hold })), ..) => {
                self.stats.conflicts += 1;
                self.contended = Some(stale);
                self.hold = hold.or(self.hold.take());
            }
        }
        self.scope.rate_limits(&run.binding).for_each(|limit| limit.refund(operations));
        Ok(None)
    }

    fn close_run(&mut self) -> Option<(Arc<Run>, RunState)> {
        let run = self.run.take()?;
        let mut state = run.end()?;
        self.stats.cache_hits += state.cache_hits;
        self.stats.cache_misses += state.cache_misses;
        if let Some(waited) = state.waited {
            self.note_wait(waited);
            self.contended = self.contended.take().or(state.hot.take());
        }
        Some((run, state))
    }

    fn note_wait(&mut self, waited: Duration) {
        self.stats.waits += 1;
        self.stats.waited += waited;
    }

    /// Ends a run that saw two versions of something, as a put does whose key has just changed.
    async fn give_up(&mut self, run: &Run, state: RunState, stale: Stale) -> Failure {
        if let (Stale::Row(address), Some(install)) = (&stale, run.install(&mut self.cache.lock()))
        {
            install.turns.heat(address.clone());
        }
        // Only the writer can hold the tenant for it.
        if self.stats.conflicts >= STARVING_CONFLICTS
            && let Err(failure) = self.settle(run, state, false).await
        {
            return failure;
        }
        Failure::Conflict(stale.into())
    }

    /// Has a run validated, and its writes stored if it `commits`. It says whether writes were lost.
    async fn settle(&mut self, run: &Run, state: RunState, commits: bool) -> Result<bool, Failure> {
        let RunState { transaction, mark, sources, began, turn, .. } = state;
        let (mut reads, mut writes) = transaction.finish();
        let lost_writes = !commits && !std::mem::take(&mut writes).is_empty();
        sabotage_reads(&mut reads, &writes);
        if reads.is_empty() && writes.is_empty() {
            return Ok(lost_writes);
        }
        let call =
            Arc::new(self.prepare((reads, writes), (mark, sources), began, self.longest_run));
        let turn = if let TurnState::Held { turn, .. } = turn { Some(turn) } else { None };
        let verdict = match self.publish(run, &call, turn).await {
            Ok(receipt) => receipt.wait().await,
            Err(failure) => Err(failure),
        };
        match verdict {
            Ok(_) => Ok(lost_writes),
            // The commit that got no answer held nothing of this call's.
            Err(Failure::Error(Error::OutcomeUnknown)) if call.writes.is_empty() => {
                Err(Failure::Error(Error::Unavailable))
            }
            Err(failure) => {
                if let Failure::Conflict(Conflict { stale, .. }) = &failure
                    && let Some(install) = run.install(&mut self.cache.lock())
                {
                    install.turns.note_conflict(stale, &call.writes);
                }
                Err(failure)
            }
        }
    }

    /// Queues a run for the writer, and lets later calls read its writes. Its turn ends there.
    async fn publish(
        &mut self,
        run: &Run,
        call: &Arc<PreparedCall>,
        mut turn: Option<Turn>,
    ) -> Result<Receipt, Failure> {
        let is_writing = !call.writes.is_empty();
        loop {
            let next = {
                // Under this lock, calls enter the queue in the order in which they see each other.
                let mut tenant = self.cache.lock();
                let Some(install) = run.install(&mut tenant) else {
                    return self.enqueue(run, call.clone()).map_err(Failure::Error);
                };
                if let Err(stale) = install.waiting.check(&call.reads) {
                    return Err(Failure::Conflict(stale.into()));
                }
                if !is_writing || turn.is_some() || !install.turns.is_exclusive() {
                    let receipt = self.enqueue(run, call.clone()).map_err(Failure::Error)?;
                    if is_writing {
                        install.waiting.push(call.clone(), &install.rows);
                    }
                    if turn.is_some_and(|turn| turn.had_to_wait) {
                        install.turns.keep_hot(&call.writes);
                    }
                    self.hold = None;
                    return Ok(receipt);
                }
                install.turns.next()
            };
            let since = Instant::now();
            turn = Box::pin(timeout_at(self.deadline.into(), next)).await.ok();
            self.note_wait(since.elapsed());
            if turn.is_none() {
                return Err(Failure::Error(self.starved()));
            }
        }
    }

    pub(super) fn prepare(
        &self,
        (reads, writes): (ReadSet, WriteSet),
        (mark, sources): (Option<Mark>, Vec<Fate>),
        began: Instant,
        run_time: Duration,
    ) -> PreparedCall {
        let (conflicts, fate) = (self.stats.conflicts, Fate::default());
        PreparedCall { reads, writes, mark, began, conflicts, run_time, fate, sources }
    }

    pub(super) fn enqueue(&self, run: &Run, call: Arc<PreparedCall>) -> Result<Receipt, Error> {
        let Scope { store, .. } = self.scope;
        let (author, deadline) =
            (self.scope.author(&run.binding), Instant::now() + store.db().deadline());
        store.0.writer.submit_call(author, call, self.cache.clone(), deadline)
    }

    fn starved(&self) -> Error {
        let contended = self.contended.as_ref().map(Stale::to_string);
        tracing::warn!(
            tenant = %self.scope.binding().install.tenant,
            install = %self.scope.install_id(),
            runs = self.stats.runs,
            "an atomic call ran out of time, contending for {}",
            contended.as_deref().unwrap_or("its install")
        );
        Error::Unavailable
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.close_run();
        if let Some(observer) = &self.scope.store.0.observer {
            observer.atomic_call(&self.stats);
        }
    }
}

fn sabotage_reads(reads: &mut ReadSet, writes: &WriteSet) {
    let skips_all = sabotage::skips(Validation::Readers) && writes.is_empty();
    if skips_all || sabotage::skips(Validation::Rows) {
        reads.retain_rows(|etag| etag.is_none());
    }
    if skips_all || sabotage::skips(Validation::Absences) {
        reads.retain_rows(|etag| etag.is_some());
    }
    if skips_all || sabotage::skips(Validation::Ranges) {
        reads.ranges.clear();
    }
}
