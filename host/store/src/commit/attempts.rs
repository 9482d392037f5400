//! A writer's attempts at one commit, until it is stored.
//!
//! ```text
//! let mut attempts = Attempts::new(db);
//! loop {
//!     let mut conn = attempts.begin().await?;
//!     let commit = …read from conn, and decide…;
//!     if attempts.commit(conn, commit).await? { break }
//! }
//! ```

use std::time::{Duration, Instant};

use uuid::Uuid;

use super::{
    Commit,
    reservation::Reservation,
    send::{self, Stored, Terms},
};
use crate::db::{Conn, Db, DbError, DbResult};

/// One refusal is chance. After this many, the writer reserves its tenant.
const REFUSALS_BEFORE_RESERVING: u32 = 2;
/// The last resort is to take the lock before reading. It is for a writer that is too slow for a
/// reservation, or is beside a runner of release 0.1.0, which knows of none.
const REFUSALS_BEFORE_LOCKING: u32 = 7;
const SHORTEST_RESERVATION: Duration = Duration::from_millis(20);
const LONGEST_RESERVATION: Duration = Duration::from_secs(1);
/// Between two looks at a reservation that another writer has.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);
/// How long callers' writes wait for a lock once they are sent. It is short because a caller whose
/// deadline passes meanwhile must be told `outcome-unknown`, and not `unavailable`.
const SHORT_LOCK_WAIT: Duration = Duration::from_millis(100);

pub(crate) struct Attempts {
    db: Db,
    /// Whether the commits are callers' writes, and not the operator's or the sweeper's.
    is_for_callers: bool,
    timeout: Duration,
    advisory_locks: Vec<i64>,
    began: Instant,
    refusals: Refusals,
    reservation: Reservation,
}

/// Those since the last commit that was stored.
#[derive(Default)]
struct Refusals {
    count: u32,
    /// Whose commits the last attempt did not store.
    tenants: Vec<Uuid>,
    /// How long that attempt took.
    took: Duration,
}

impl Attempts {
    pub(crate) fn new(db: &Db) -> Self {
        Self {
            db: db.clone(),
            is_for_callers: false,
            timeout: db.deadline(),
            advisory_locks: Vec::new(),
            began: Instant::now(),
            refusals: Refusals::default(),
            reservation: Reservation::new(db),
        }
    }

    pub(crate) fn for_callers(db: &Db) -> Self {
        Self { is_for_callers: true, ..Self::new(db) }
    }

    /// For statements that may be large or slow.
    pub(crate) fn patient(self) -> Self {
        Self { timeout: self.db.patience(), ..self }
    }

    /// Makes each attempt a transaction that holds this advisory lock. What it writes to other
    /// tables is stored with the commit, or not at all.
    pub(crate) fn holding(mut self, advisory_lock: i64) -> Self {
        self.advisory_locks.push(advisory_lock);
        self
    }

    /// The attempts so far, for one tenant of a group of callers that goes on by itself.
    pub(crate) fn split_off(&self, tenant: Uuid) -> Self {
        let mut own = Self::for_callers(&self.db);
        if self.refusals.tenants.contains(&tenant) {
            own.refusals = Refusals { tenants: vec![tenant], ..self.refusals };
        }
        own
    }

    /// Starts an attempt, and gives the connection to read from.
    pub(crate) async fn begin(&mut self) -> DbResult<Conn> {
        if self.refusals.count >= 2 * REFUSALS_BEFORE_LOCKING {
            return Err(DbError::declined("a commit was refused again and again"));
        }
        if self.refusals.count >= REFUSALS_BEFORE_RESERVING {
            // Whatever became of the reservation, none of the writer's changes was sent.
            self.reserve().await.map_err(DbError::declined)?;
        }
        let mut conn = self.conn().await?;
        if conn.dialect().is_embedded() {
            conn.begin().await?;
        }
        for lock in &self.advisory_locks {
            conn.advisory_lock(*lock).await?;
        }
        if self.refusals.count >= REFUSALS_BEFORE_LOCKING {
            conn.begin().await?;
            let locks =
                self.refusals.tenants.iter().map(|tenant| send::lock(*tenant, self.timeout));
            conn.all_at_once(locks.collect()).await?;
        }
        self.began = Instant::now();
        Ok(conn)
    }

    /// Whether the commit was stored. If not, begin again.
    pub(crate) async fn commit(&mut self, conn: Conn, commit: Commit) -> DbResult<bool> {
        Ok(self.commit_all(conn, &[commit]).await?.is_some())
    }

    /// Stores commits of different tenants, given in the order of those, all or none.
    pub(crate) async fn commit_all(
        &mut self,
        mut conn: Conn,
        commits: &[Commit],
    ) -> DbResult<Option<Stored>> {
        let stored = send::all(&mut conn, commits, self.terms()).await;
        let stored = self.note(commits, stored)?;
        Ok((stored.tenants.len() == commits.len()).then_some(stored))
    }

    /// Stores commits of different tenants, each if its own checks hold.
    pub(crate) async fn commit_each(
        &mut self,
        mut conn: Conn,
        commits: &[Commit],
    ) -> DbResult<Stored> {
        let stored = send::each(&mut conn, commits, self.terms()).await;
        self.note(commits, stored)
    }

    /// Reserves a tenant for work that takes `span` before its commit, however few refusals there were.
    pub(crate) async fn reserve_for(&mut self, tenant: Uuid, span: Duration) -> DbResult<()> {
        self.refusals = Refusals::default();
        self.claim(&[tenant], span).await
    }

    pub(crate) fn has_reservation(&self) -> bool {
        self.reservation.is_claimed()
    }

    /// Whether a reservation under this ticket would refuse the next commit.
    pub(crate) fn gives_way_to(&self, ticket: i64) -> bool {
        self.refusals.count < REFUSALS_BEFORE_LOCKING && !self.reservation.has_ticket(ticket)
    }

    async fn reserve(&mut self) -> DbResult<()> {
        let Refusals { count, tenants, took } = &self.refusals;
        // Time for the next attempt, doubled each time that this was not enough.
        let span = (SHORTEST_RESERVATION + 2 * *took) * (1 << (count - REFUSALS_BEFORE_RESERVING));
        self.claim(&tenants.clone(), span.min(LONGEST_RESERVATION)).await
    }

    async fn claim(&mut self, tenants: &[Uuid], span: Duration) -> DbResult<()> {
        let (span, asked) = (span.min(self.db.deadline() / 2), Instant::now());
        loop {
            // Other tenants need the connection while this one waits.
            let mut conn = self.conn().await?;
            if self.reservation.claim(&mut conn, tenants, span).await? {
                return Ok(());
            }
            drop(conn);
            if asked.elapsed() >= self.timeout {
                return Err(DbError::declined("other writers kept the tenant reserved"));
            }
            tokio::time::sleep((asked.elapsed() / 16).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
        }
    }

    async fn conn(&self) -> DbResult<Conn> {
        let conn =
            if self.is_for_callers { self.db.lock_waiter().await? } else { self.db.conn().await? };
        Ok(conn.with_timeout(self.timeout))
    }

    fn terms(&self) -> Terms {
        let is_last_resort = self.refusals.count >= REFUSALS_BEFORE_LOCKING;
        let lock_wait = match self.is_for_callers && !is_last_resort {
            true => SHORT_LOCK_WAIT.min(self.timeout / 10),
            // It ends before the statement's time does, so that the error names the lock.
            false => self.timeout * 9 / 10,
        };
        Terms { lock_wait, ticket: self.reservation.ticket, gives_way: !is_last_resort }
    }

    fn note(&mut self, commits: &[Commit], stored: DbResult<Stored>) -> DbResult<Stored> {
        let (stored, at_least) = match stored {
            // Reserving waits for the lock too, and while it does, no caller's write is under way.
            Err(error) if error.is_locked() && self.is_for_callers => {
                (Stored::default(), REFUSALS_BEFORE_RESERVING)
            }
            stored => (stored?, 0),
        };
        self.db.note_written(stored.written);
        if stored.tenants.len() == commits.len() {
            self.refusals = Refusals::default();
            self.reservation.used();
            return Ok(stored);
        }
        let tenants = commits.iter().map(|commit| commit.tenant);
        self.refusals = Refusals {
            count: (self.refusals.count + 1).max(at_least),
            tenants: tenants.filter(|tenant| !stored.tenants.contains(tenant)).collect(),
            took: self.began.elapsed(),
        };
        Ok(stored)
    }
}
