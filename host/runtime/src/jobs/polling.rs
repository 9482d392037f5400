//! Finding the installs that are due, and keeping one task for each.

use std::{
    collections::HashMap,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use cubbyhole_rules::Error;
use cubbyhole_store::{DueInstall, DueInstalls, internal};
use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use tokio::{
    sync::{Notify, Semaphore},
    time::{sleep, timeout},
};

use super::{dispatch::Dispatch, draining};

/// A job that another runner made, or that is due very soon, starts about this late at most.
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
const SHORTEST_PAUSE: Duration = Duration::from_millis(25);
/// A poll is slow if very many installs are due, so the pause is at least this many times as long.
const PAUSE_PER_POLL_TIME: u32 = 10;
/// A poll that comes before a raise finds its installs again, which costs a search each and no more.
const RAISE_WAIT: Duration = Duration::from_millis(100);

/// The tasks that drain installs.
struct Drains {
    dispatch: Arc<Dispatch>,
    /// Tells each that its install may have more to do.
    wakers: HashMap<DueInstall, Arc<Notify>>,
    ends: FuturesUnordered<BoxFuture<'static, (DueInstall, Result<(), Error>)>>,
}

pub(super) async fn run(dispatch: Arc<Dispatch>) -> Result<(), Error> {
    let (wakers, ends) = Default::default();
    let mut drains = Drains { dispatch: dispatch.clone(), wakers, ends };
    let outcome = drains.follow().await;
    dispatch.stopping.cancel();
    drains.ends.count().await;
    outcome
}

impl Drains {
    async fn follow(&mut self) -> Result<(), Error> {
        let dispatch = self.dispatch.clone();
        let (only_due, raising) = (dispatch.options.only_due, Arc::new(Semaphore::new(1)));
        let mut new_jobs = dispatch.runtime.store().new_jobs();
        let mut next_poll = pin!(poll(&dispatch, &raising, Duration::ZERO));
        let mut stopping = pin!(dispatch.stopping.cancelled());
        loop {
            tokio::select! {
                () = &mut stopping => return Ok(()),
                notice = new_jobs.recv(), if !only_due => notice.into_iter().for_each(|it| self.wake(it)),
                Some((install, outcome)) = self.ends.next() => {
                    match outcome {
                        Err(error) if only_due => return Err(error),
                        Err(cause) => dispatch.warn(format_args!("jobs of the install {} wait: {cause}", install.install)),
                        Ok(()) => {}
                    }
                    // It may have been woken after its last search.
                    let waker = self.wakers.remove(&install);
                    if waker.is_some_and(|waker| waker.notified().now_or_never().is_some()) {
                        self.wake(install);
                    }
                }
                (polled, took) = &mut next_poll => {
                    let pause = match polled {
                        Ok(found) => self.wake_due(found),
                        Err(error) if only_due => return Err(error),
                        Err(cause) => {
                            dispatch.warn(format_args!("jobs wait until the database answers: {cause}"));
                            4 * LONGEST_PAUSE
                        }
                    };
                    if only_due && self.wakers.is_empty() {
                        return Ok(());
                    }
                    let rest = (took * PAUSE_PER_POLL_TIME).clamp(SHORTEST_PAUSE, 2 * LONGEST_PAUSE);
                    next_poll.set(poll(&dispatch, &raising, pause.max(rest)));
                }
            }
        }
    }

    /// Gives the time until the next poll.
    fn wake_due(&mut self, DueInstalls { now, installs }: DueInstalls) -> Duration {
        let only_due = self.dispatch.options.only_due;
        let by = if only_due { *self.dispatch.cutoff.get_or_init(|| now) } else { now };
        let mut pause = if only_due { Duration::ZERO } else { LONGEST_PAUSE };
        for (install, due_at) in installs {
            match u64::try_from(due_at.0.saturating_sub(by.0)) {
                Ok(millis @ 1..) => pause = pause.min(Duration::from_millis(millis)),
                _ => self.wake(install),
            }
        }
        pause
    }

    fn wake(&mut self, install: DueInstall) {
        if self.dispatch.options.install.is_some_and(|only| only != install.install) {
            return;
        }
        if let Some(waker) = self.wakers.get(&install) {
            return waker.notify_one();
        }
        let waker = self.wakers.entry(install).or_default().clone();
        let task = tokio::spawn(draining::run(self.dispatch.clone(), install, waker));
        let end = task.map(move |joined| (install, joined.map_err(internal).flatten()));
        self.ends.push(end.boxed());
    }
}

/// Asks for the installs that are due after a pause, and says how long the question took.
async fn poll(
    dispatch: &Dispatch,
    raising: &Arc<Semaphore>,
    pause: Duration,
) -> (Result<DueInstalls, Error>, Duration) {
    sleep(pause).await;
    let store = dispatch.runtime.store();
    if !dispatch.to_raise.lock().is_empty()
        && let Ok(alone) = raising.clone().try_acquire_owned()
    {
        let (store, installs) = (store.clone(), dispatch.to_raise.lock().drain().collect());
        let raise = tokio::spawn(async move {
            let _alone = alone;
            store.raise_due_times(installs).await
        });
        // One that ends when nothing is due would otherwise never end on a database that takes no writes.
        if dispatch.options.only_due {
            if let Err(error) = raise.await.map_err(internal).flatten() {
                return (Err(error), Duration::ZERO);
            }
        } else {
            let _ = timeout(RAISE_WAIT, raise).await;
        }
    }
    let began = Instant::now();
    (store.due_installs(LONGEST_PAUSE).await, began.elapsed())
}
