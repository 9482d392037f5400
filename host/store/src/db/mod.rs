//! Connections to either database, behind one small interface.
//!
//! This keeps its own pool. sqlx's pings on every acquire and release, which triples a read's
//! round trips, and its release has no deadline, so a database that hangs would drain it.

mod checkpoint;
mod citus;
mod conn;
mod dialect;
mod error;
mod link;
mod os;
mod param;
mod pool;
mod postgres;
mod readiness;
mod row;
mod schema;
mod sqlite;
mod statement;
mod target;
mod unanswered;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicI64, Ordering},
    },
    time::Duration,
};

use cubbyhole_rules::{Amount, Error};
use tokio::sync::{OwnedMutexGuard, OwnedSemaphorePermit, Semaphore};

pub(crate) use conn::Conn;
pub(crate) use dialect::Lookup;
pub(crate) use error::{DbError, DbResult};
pub(crate) use param::{Param, params};
pub(crate) use row::{Columns, FromRow, Row, Utf8};
pub(crate) use sqlite::path_in as sqlite_path;
pub(crate) use statement::{Statement, Table};

use crate::AdminError;
use checkpoint::Checkpoints;
use dialect::Dialect;
use pool::Pool;
use readiness::{Readiness, TrialWrite};
use target::Target;

/// The least time for a statement of the operator's, which may carry a whole component.
const PATIENT_TIMEOUT: Duration = Duration::from_secs(60);
/// The least time that one attempt to connect gets, unless the URL says otherwise.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_DEADLINE: Duration = Duration::from_secs(3600);
const MOST_CONNECTIONS: usize = 1000;
/// Commit groups that can be under way at once on Postgres.
pub(crate) const COMMIT_LANES: usize = 2;

#[derive(Clone)]
pub(crate) struct Db(Arc<Shared>);

struct Shared {
    pool: Arc<Pool>,
    deadline: Duration,
    connections: usize,
    general: Arc<Semaphore>,
    lock_waiters: Arc<Semaphore>,
    commit_lanes: Arc<Semaphore>,
    /// SQLite has one writer. Waiting here is fair and prompt, unlike its busy handler.
    sqlite_writer: Arc<tokio::sync::Mutex<()>>,
    checkpoints: Checkpoints,
    /// Whether Citus has the function of [`citus`].
    can_run_on_worker: AtomicBool,
    readiness: Readiness,
    clock_offset: AtomicI64,
}

impl Db {
    pub(crate) async fn connect(
        url: &str,
        deadline: Duration,
        connections: usize,
    ) -> Result<Self, AdminError> {
        if !(Duration::from_millis(1)..=LONGEST_DEADLINE).contains(&deadline) {
            return Err(AdminError::Setup("the deadline must be from 1 ms to an hour".into()));
        }
        if !(1..=MOST_CONNECTIONS).contains(&connections) {
            let message = format!("the number of connections must be from 1 to {MOST_CONNECTIONS}");
            return Err(AdminError::Setup(message));
        }
        let target = Target::new(url).map_err(AdminError::Setup)?;
        let pool = Pool::open(target, deadline, connections).await;
        Ok(Self(Arc::new(Shared {
            pool: pool.map_err(|cause| AdminError::Setup(cause.to_string()))?,
            deadline,
            connections,
            general: Arc::new(Semaphore::new(connections)),
            lock_waiters: Arc::new(Semaphore::new(connections)),
            commit_lanes: Arc::new(Semaphore::new(COMMIT_LANES)),
            sqlite_writer: Arc::default(),
            checkpoints: Checkpoints::new(),
            can_run_on_worker: AtomicBool::new(false),
            readiness: Readiness::default(),
            clock_offset: AtomicI64::new(0),
        })))
    }

    pub(crate) fn dialect(&self) -> Dialect {
        match self.0.pool.target {
            Target::Sqlite(_) => Dialect::Sqlite,
            Target::Postgres(_) if self.0.pool.is_distributed.load(Ordering::Relaxed) => {
                Dialect::Citus
            }
            Target::Postgres(_) => Dialect::Postgres,
        }
    }

    /// No connection may be in use, since those made so far have the wrong settings.
    fn mark_distributed(&self) {
        self.0.pool.is_distributed.store(true, Ordering::Relaxed);
        self.0.pool.forget_idle();
    }

    pub(crate) fn deadline(&self) -> Duration {
        self.0.deadline
    }

    pub(crate) fn connections(&self) -> usize {
        self.0.connections
    }

    pub(crate) fn advance_clock(&self, by: Duration) {
        self.0.clock_offset.fetch_add(by.as_millis() as i64, Ordering::Relaxed);
    }

    /// A connection for a list or a look-up in the catalog.
    pub(crate) async fn conn(&self) -> DbResult<Conn> {
        self.acquire(async { self.0.general.clone().acquire_owned().await.ok() }).await
    }

    /// A connection for one tenant's writes, which may wait for its lock. These are counted apart,
    /// so that locked tenants cannot use up the others.
    pub(crate) async fn lock_waiter(&self) -> DbResult<Conn> {
        self.acquire(async { self.0.lock_waiters.clone().acquire_owned().await.ok() }).await
    }

    /// A connection for one of a queue's workers, whose number the queue bounds.
    pub(crate) async fn lane(&self) -> DbResult<Conn> {
        self.acquire(async { None }).await
    }

    /// A connection for a commit group, unless earlier groups still await their answers. Commits
    /// that hang then cannot take the connections that reads need.
    pub(crate) async fn commit_lane(&self) -> DbResult<Conn> {
        let permit = self.0.commit_lanes.clone().try_acquire_owned().map_err(DbError::declined)?;
        self.acquire(async { Some(permit) }).await
    }

    /// A transaction that will write.
    pub(crate) async fn transaction(&self) -> DbResult<Conn> {
        let mut conn = self.conn().await?;
        conn.begin().await?;
        Ok(conn)
    }

    /// Keeps the process's other writers off SQLite for as long as the guard lives.
    async fn lock_sqlite(&self, within: Duration) -> DbResult<OwnedMutexGuard<()>> {
        let guard = tokio::time::timeout(within, self.0.sqlite_writer.clone().lock_owned()).await;
        guard.map_err(|_| DbError::declined("SQLite is busy"))
    }

    /// Counts committed rows toward SQLite's next checkpoint.
    pub(crate) fn note_written(&self, written: Amount) {
        if self.dialect() == Dialect::Sqlite {
            self.0.checkpoints.note(self, written);
        }
    }

    /// The time for a statement that may be large or slow.
    pub(crate) fn patience(&self) -> Duration {
        PATIENT_TIMEOUT.max(self.0.deadline)
    }

    pub(crate) async fn ping(&self, trial_write: TrialWrite) -> Result<(), Error> {
        let check = self.0.readiness.check(self, trial_write);
        Ok(tokio::time::timeout(self.deadline(), check).await.map_err(|_| Error::Unavailable)??)
    }

    pub(crate) async fn close(&self) {
        self.0.checkpoints.finish().await;
        self.0.pool.close().await;
    }

    async fn acquire(
        &self,
        permit: impl Future<Output = Option<OwnedSemaphorePermit>>,
    ) -> DbResult<Conn> {
        let acquire = async {
            let permit = permit.await;
            Ok(Conn::new(self.clone(), self.0.pool.take().await?, permit))
        };
        let acquired = tokio::time::timeout(self.deadline(), acquire).await;
        acquired.unwrap_or_else(|_| Err(self.0.pool.exhausted()))
    }
}
