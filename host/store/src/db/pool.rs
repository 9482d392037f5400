//! The open connections, and the callers that wait for one.
//!
//! A caller never connects. It waits for whichever comes first, a connection that is given back
//! or a new one, so a server that is slow to give more, or refuses, fails nobody.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, oneshot},
    time::{sleep, timeout},
};

use super::{
    CONNECT_TIMEOUT, DbError, DbResult, error::Kind, link::Link, target::Target,
    unanswered::Unanswered,
};

/// A connection that has been idle for longer is tried before it is used.
const TRUSTED_IDLE: Duration = Duration::from_secs(1);
/// Shorter than a command waits for a server that has no connection left.
const LONGEST_IDLE: Duration = Duration::from_secs(5);
const MAINTENANCE_INTERVAL: Duration = Duration::from_secs(1);
/// Between two attempts on a server that gives no more connections.
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// How long the pool stays small once the server has had no connection left.
const CROWDED_FOR: Duration = Duration::from_secs(30);
/// However crowded the server, an export must not stop everything else.
const LEAST_CEILING: usize = 2;
/// Two for commit groups, three for read groups, one for a lone read and one for scopes.
const LANES: usize = 7;

pub(super) struct Pool {
    pub(super) target: Target,
    pub(super) is_distributed: AtomicBool,
    deadline: Duration,
    connections: usize,
    state: Mutex<State>,
    unanswered: Unanswered,
}

/// No [`Lease`] may be dropped while this is locked, since its slot locks it too.
#[derive(Default)]
struct State {
    /// The last one is the most recently used.
    idle: Vec<(Lease, Instant)>,
    waiters: VecDeque<oneshot::Sender<DbResult<Lease>>>,
    /// Every connection that the server may count: idle, in use, being made, or unanswered.
    slots: usize,
    connecting: usize,
    /// A lower limit on slots, and until when it holds.
    crowded: Option<(usize, Instant)>,
    /// The last attempt to connect, if it failed.
    refusal: Option<DbError>,
}

impl State {
    /// A runtime that shuts down drops attempts, whose slots go while they still count.
    fn open(&self) -> usize {
        self.slots.saturating_sub(self.connecting)
    }

    /// Keeps to one fewer than the server gave, which leaves room for a command or another runner.
    /// The attempt that found it full still counts as connecting.
    fn make_room(&mut self, was_refused: bool) {
        let (attempts, open) = (self.slots, self.open() + 1);
        let fewer = |count: usize| (count - usize::from(was_refused)).max(LEAST_CEILING + 1) - 1;
        self.crowded = Some(match self.crowded {
            // The other attempts may yet succeed. Each that does not comes here too.
            None => (fewer(attempts), Instant::now() + CROWDED_FOR),
            Some((ceiling, until)) => (fewer(open).min(ceiling), until),
        });
    }
}

/// A connection, with its place under the cap.
pub(super) struct Lease {
    pub(super) link: Link,
    slot: Slot,
}

struct Slot(Weak<Pool>);

impl Drop for Slot {
    fn drop(&mut self) {
        if let Some(pool) = self.0.upgrade() {
            pool.state.lock().slots -= 1;
            pool.grow();
        }
    }
}

impl Pool {
    /// Makes the first connection, and waits for it if the server has none to spare.
    pub(super) async fn open(
        target: Target,
        deadline: Duration,
        connections: usize,
    ) -> DbResult<Arc<Self>> {
        let given_up = Instant::now() + CONNECT_TIMEOUT.max(deadline);
        let link = loop {
            match Box::pin(target.connect(deadline, false)).await {
                Err(error) if error.kind == Kind::Crowded && Instant::now() < given_up => {
                    sleep(RETRY_PAUSE).await;
                }
                link => break link?,
            }
        };
        let pool = Arc::new(Self {
            target,
            is_distributed: AtomicBool::new(false),
            deadline,
            connections,
            state: Mutex::default(),
            unanswered: Unanswered::default(),
        });
        let slot = pool.slot(&mut pool.state.lock());
        pool.give_back(Lease { link, slot });
        if matches!(pool.target, Target::Postgres(_)) {
            tokio::spawn(Self::maintain(Arc::downgrade(&pool)));
        }
        Ok(pool)
    }

    /// Waits for a connection without limit, unless none is open and none can be made.
    pub(super) async fn take(self: &Arc<Self>) -> DbResult<Lease> {
        loop {
            let idle_or_promise = {
                let mut state = self.state.lock();
                state.idle.pop().ok_or_else(|| {
                    let (waiter, promise) = oneshot::channel();
                    state.waiters.push_back(waiter);
                    promise
                })
            };
            match idle_or_promise {
                Ok((mut lease, since)) => {
                    if since.elapsed() < TRUSTED_IDLE || lease.link.answers(self.deadline / 4).await
                    {
                        return Ok(lease);
                    }
                    self.forget_idle();
                }
                Err(promise) => {
                    self.grow();
                    return promise.await.unwrap_or_else(|_| Err(self.exhausted()));
                }
            }
        }
    }

    /// Why a caller has waited in vain.
    pub(super) fn exhausted(&self) -> DbError {
        let refusal = self.state.lock().refusal.clone();
        DbError::declined(match (refusal, self.unanswered.count()) {
            (Some(refusal), _) => format!("no connection came in time: {refusal}"),
            (None, 0) => "no connection came in time".into(),
            (None, count) => format!("no connection came in time: {count} still await an answer"),
        })
    }

    pub(super) fn give_back(&self, mut lease: Lease) {
        let mut state = self.state.lock();
        if state.crowded.is_some() && state.open() > self.ceiling(&mut state) {
            // Several may be closing at once, and none of them must count on another's slot.
            state.slots -= 1;
            lease.slot.0 = Weak::new();
            drop(state);
            return self.close_soon(vec![lease]);
        }
        while let Some(waiter) = state.waiters.pop_front() {
            match waiter.send(Ok(lease)) {
                Err(Ok(unwanted)) => lease = unwanted,
                _ => return,
            }
        }
        state.idle.push((lease, Instant::now()));
    }

    /// Gives up a connection. If the server is still at work on it, it keeps its slot and its
    /// caller's permit, so that a server that never answers gets no more and more of them.
    pub(super) fn abandon(&self, lease: Lease, permit: Option<OwnedSemaphorePermit>) {
        if let Lease { link: Link::Postgres(session), slot } = lease {
            self.unanswered.hold(session, (slot, permit));
        }
    }

    /// One lost or read-only connection is a sign that the others are so too.
    pub(super) fn forget_idle(&self) {
        let idle = std::mem::take(&mut self.state.lock().idle);
        self.close_soon(idle.into_iter().map(|(lease, _)| lease).collect());
    }

    pub(super) async fn close(&self) {
        self.unanswered.release_older_than(Duration::ZERO);
        let idle = std::mem::take(&mut self.state.lock().idle);
        close_all(idle.into_iter().map(|(lease, _)| lease).collect(), self.deadline).await;
    }

    fn close_soon(&self, leases: Vec<Lease>) {
        if let (false, Ok(runtime)) = (leases.is_empty(), Handle::try_current()) {
            runtime.spawn(close_all(leases, self.deadline));
        }
    }

    fn slot(self: &Arc<Self>, state: &mut State) -> Slot {
        state.slots += 1;
        Slot(Arc::downgrade(self))
    }

    fn ceiling(&self, state: &mut State) -> usize {
        // Citus has a read lane for each of `connections`, and no commit groups.
        let cap = match self.is_distributed.load(Relaxed) {
            true => 3 * self.connections + 2,
            false => 2 * self.connections + LANES,
        };
        state.crowded.take_if(|(_, until)| *until <= Instant::now());
        state.crowded.map_or(cap, |(ceiling, _)| ceiling.min(cap))
    }

    /// Starts a connection for each waiter, as far as the ceiling allows.
    fn grow(self: &Arc<Self>) {
        let Ok(runtime) = Handle::try_current() else { return };
        loop {
            let mut state = self.state.lock();
            state.waiters.retain(|waiter| !waiter.is_closed());
            // A server that refuses is asked by one at a time.
            let most = if state.refusal.is_some() { 1 } else { usize::MAX };
            if state.connecting >= state.waiters.len().min(most)
                || state.slots >= self.ceiling(&mut state)
            {
                return;
            }
            state.connecting += 1;
            let slot = self.slot(&mut state);
            drop(state);
            runtime.spawn(self.clone().add(slot));
        }
    }

    async fn add(self: Arc<Self>, slot: Slot) {
        let attempt = async {
            let mut link = self.connect().await?;
            let Link::Postgres(session) = &mut link else { return Ok((link, false)) };
            let is_last = timeout(CONNECT_TIMEOUT, session.has_taken_the_last()).await;
            let is_last = is_last.ok().and_then(Result::ok);
            Ok((link, is_last.ok_or_else(|| DbError::declined("a new connection was lost"))?))
        };
        match attempt.await {
            Ok((link, is_last)) => {
                {
                    let mut state = self.state.lock();
                    if is_last {
                        state.make_room(false);
                    }
                    state.connecting -= 1;
                    state.refusal = None;
                }
                self.give_back(Lease { link, slot });
                self.grow();
            }
            Err(error) => {
                if self.note_refusal(error) {
                    sleep(RETRY_PAUSE).await;
                }
                self.state.lock().connecting -= 1;
            }
        }
    }

    async fn connect(&self) -> DbResult<Link> {
        Box::pin(self.target.connect(self.deadline, self.is_distributed.load(Relaxed))).await
    }

    /// Returns whether the waiters wait on, which they do if there is hope of a connection.
    fn note_refusal(&self, error: DbError) -> bool {
        let unanswered = self.unanswered.count();
        let mut state = self.state.lock();
        let open = state.open();
        let is_crowded = error.kind == Kind::Crowded;
        if is_crowded {
            state.make_room(true);
        }
        let waits_on = is_crowded || open > unanswered;
        if !waits_on {
            for waiter in state.waiters.drain(..) {
                let _ = waiter.send(Err(error.clone()));
            }
        }
        state.refusal = Some(error.clone());
        drop(state);
        if waits_on {
            error.warn("the database gives no more connections, so callers share the open ones");
        }
        waits_on
    }

    /// Runs for as long as the pool lives.
    async fn maintain(pool: Weak<Self>) {
        loop {
            sleep(MAINTENANCE_INTERVAL).await;
            let Some(pool) = pool.upgrade() else { return };
            pool.close_surplus();
            if pool.unanswered.count() > 0 {
                pool.release_lost_answers().await;
            }
        }
    }

    /// One connection stays, so that a quiet runner's next caller need not wait for a login.
    fn close_surplus(&self) {
        let mut state = self.state.lock();
        let stale = state.idle.partition_point(|(_, since)| since.elapsed() > LONGEST_IDLE);
        let surplus = stale.min(state.idle.len().saturating_sub(1));
        let leases = state.idle.drain(..surplus).map(|(lease, _)| lease).collect();
        drop(state);
        self.close_soon(leases);
    }

    /// An answer that a proxy swallowed, or that a former primary owes, never comes. So this asks
    /// the server what it is at work on, if need be on one connection above the cap.
    async fn release_lost_answers(self: &Arc<Self>) {
        let idle = self.state.lock().idle.pop();
        let mut lease = match idle {
            Some((lease, _)) => lease,
            None => match self.connect().await {
                Ok(link) => Lease { link, slot: Slot(Weak::new()) },
                Err(_) => return,
            },
        };
        let Link::Postgres(session) = &mut lease.link else { return };
        let asked = Instant::now();
        if let Ok(Ok(longest)) = timeout(self.deadline, session.longest_statement()).await {
            self.unanswered.release_older_than(longest + asked.elapsed());
            match lease.slot.0.upgrade() {
                Some(_) => self.give_back(lease),
                None => self.close_soon(vec![lease]),
            }
        }
    }
}

async fn close_all(leases: Vec<Lease>, within: Duration) {
    let closing = leases.into_iter().map(|Lease { link, slot }| {
        drop(slot);
        link.close()
    });
    let _ = timeout(within, futures::future::join_all(closing)).await;
}
