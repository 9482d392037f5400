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
    reservation::{self, Answer, Ticket},
    send::{self, Stored, Terms},
};
use crate::db::{Conn, Db, DbError, DbResult};

/// One refusal is chance. After this many, the writer reserves its tenant.
const REFUSALS_BEFORE_RESERVING: u32 = 2;
/// A runner of the first release pays no heed to reservations. Once this many have been of no use,
/// the writer does as that runner does, and takes the lock before it reads.
const RESERVATIONS_BEFORE_LOCKING: u32 = 2;
const SHORTEST_RESERVATION: Duration = Duration::from_millis(20);
/// Between two looks at a reservation that another writer has.
const PAUSE: Duration = Duration::from_millis(1);
/// How long callers' writes wait for a lock once they are sent. Until the answer comes, their
/// callers could not be told that nothing was written.
const SHORT_LOCK_WAIT: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(crate) struct Attempts {
    db: Db,
    /// Whether the commits are callers' writes, and not the operator's or the sweeper's.
    is_for_callers: bool,
    timeout: Duration,
    advisory_locks: Vec<i64>,
    began: Instant,
    contention: Option<Contention>,
}

/// What has happened since the first refusal.
#[derive(Clone)]
struct Contention {
    since: Instant,
    refusals: u32,
    tenants: Vec<Uuid>,
    /// How long the last attempt took to read and decide.
    took: Duration,
    ticket: Option<Ticket>,
    futile_reservations: u32,
}

impl Attempts {
    pub(crate) fn new(db: &Db) -> Self {
        Self {
            db: db.clone(),
            is_for_callers: false,
            timeout: db.deadline(),
            advisory_locks: Vec::new(),
            began: Instant::now(),
            contention: None,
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

    /// The attempts so far, for one tenant of a group that goes on by itself.
    pub(crate) fn split_off(&self, tenant: Uuid) -> Self {
        let mut own = self.clone();
        own.contention.take_if(|contention| !contention.tenants.contains(&tenant));
        if let Some(contention) = &mut own.contention {
            contention.tenants = vec![tenant];
        }
        own
    }

    /// Whether others wait for this writer's commit, so that even an empty one should be sent.
    pub(crate) fn has_reserved(&self) -> bool {
        self.ticket().is_some()
    }

    /// Starts an attempt, and gives the connection to read from.
    pub(crate) async fn begin(&mut self) -> DbResult<Conn> {
        let conn =
            if self.is_for_callers { self.db.lock_waiter().await? } else { self.db.conn().await? };
        let mut conn = conn.with_timeout(self.timeout);
        if let Some(contention) = &mut self.contention {
            contention.reserve_if_due(&self.db, &mut conn).await?;
        }
        if conn.dialect().is_embedded() {
            conn.begin().await?;
        }
        for lock in &self.advisory_locks {
            conn.advisory_lock(*lock).await?;
        }
        if let Some(contention) = &self.contention
            && contention.futile_reservations >= RESERVATIONS_BEFORE_LOCKING
        {
            conn.begin().await?;
            let locks = contention.tenants.iter().map(|tenant| send::lock(*tenant, self.timeout));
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
        let took = self.began.elapsed();
        let stored = send::all(&mut conn, commits, self.terms()).await;
        let stored = self.note(commits, took, stored)?;
        Ok((stored.tenants.len() == commits.len()).then_some(stored))
    }

    /// Stores commits of different tenants, each if its own checks hold. Gives those that did.
    pub(crate) async fn commit_each(
        &mut self,
        mut conn: Conn,
        commits: &[Commit],
    ) -> DbResult<Vec<Uuid>> {
        let took = self.began.elapsed();
        let stored = send::each(&mut conn, commits, self.terms()).await;
        Ok(self.note(commits, took, stored)?.tenants)
    }

    fn ticket(&self) -> Option<Ticket> {
        self.contention.as_ref()?.ticket
    }

    fn terms(&self) -> Terms {
        // The wait for the lock ends before the statement's time does, so the error names it.
        let lock_wait = match self.is_for_callers {
            true => SHORT_LOCK_WAIT.min(self.timeout / 10),
            false => self.timeout * 9 / 10,
        };
        Terms { lock_wait, ticket: self.ticket() }
    }

    fn note(
        &mut self,
        commits: &[Commit],
        took: Duration,
        stored: DbResult<Stored>,
    ) -> DbResult<Stored> {
        let (stored, refusals) = match stored {
            // A reservation does the rest of the waiting, and callers can leave meanwhile.
            Err(error) if error.is_locked() && self.is_for_callers => {
                (Stored::default(), REFUSALS_BEFORE_RESERVING)
            }
            stored => (stored?, 1),
        };
        self.db.note_written(stored.written);
        if stored.tenants.len() == commits.len() {
            self.contention = None;
            return Ok(stored);
        }
        let contention = self.contention.get_or_insert_with(|| Contention {
            since: Instant::now(),
            refusals: 0,
            tenants: Vec::new(),
            took,
            ticket: None,
            futile_reservations: 0,
        });
        let tenants = commits.iter().map(|commit| commit.tenant);
        contention.tenants = tenants.filter(|tenant| !stored.tenants.contains(tenant)).collect();
        (contention.refusals, contention.took) = (contention.refusals + refusals, took);
        Ok(stored)
    }
}

impl Contention {
    async fn reserve_if_due(&mut self, db: &Db, conn: &mut Conn) -> DbResult<()> {
        let Some(lapses) = self.refusals.checked_sub(REFUSALS_BEFORE_RESERVING) else {
            return Ok(());
        };
        // Time for the next attempt, and more each time that this was not enough.
        let span = (SHORTEST_RESERVATION + 3 * self.took).saturating_mul(1 << lapses.min(16));
        let (span, asked) = (span.min(db.deadline() / 2), Instant::now());
        while self.since.elapsed() < db.patience() && asked.elapsed() < conn.timeout() {
            match reservation::reserve(conn, &self.tenants, &mut self.ticket, span).await? {
                Answer::Reserved => return Ok(()),
                Answer::Renewed => {
                    self.futile_reservations += 1;
                    return Ok(());
                }
                Answer::Taken => tokio::time::sleep(PAUSE).await,
            }
        }
        Err(DbError::declined("other writers kept changing what a commit had read"))
    }
}
