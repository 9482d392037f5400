//! Connections to either database, behind one small interface.
//!
//! This keeps its own pool. sqlx's pings on every acquire and release, which triples a read's
//! round trips, and its release has no deadline, so a database that hangs would drain it.

mod conn;
mod error;
mod target;
mod value;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicI64, Ordering},
    },
    time::{Duration, Instant},
};

use cubbyhole_rules::Error;
use parking_lot::Mutex;
use tokio::sync::{OwnedMutexGuard, Semaphore};

pub(crate) use conn::Conn;
pub(crate) use error::{DbError, DbResult};
pub(crate) use value::{Param, Row, given, params};

use crate::{AdminError, StoreOptions};
use target::{Link, Target};

/// A connection that has been idle for longer is tried before it is used.
const TRUSTED_IDLE: Duration = Duration::from_secs(1);
/// The least time for a statement of the operator's, which may carry a whole component.
const PATIENT_TIMEOUT: Duration = Duration::from_secs(60);
const LONGEST_DEADLINE: Duration = Duration::from_secs(3600);
const MOST_CONNECTIONS: usize = 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dialect {
    Sqlite,
    Postgres,
    /// Postgres with distributed tables, where a statement stays within one tenant.
    Citus,
}

#[derive(Clone)]
pub(crate) struct Db(Arc<Pool>);

struct Pool {
    target: Target,
    deadline: Duration,
    connections: usize,
    idle: Mutex<Vec<(Link, Instant)>>,
    general: Arc<Semaphore>,
    lock_waiters: Arc<Semaphore>,
    /// SQLite has one writer. Waiting here is fair and prompt, unlike its busy handler.
    sqlite_writer: Arc<tokio::sync::Mutex<()>>,
    is_distributed: AtomicBool,
    clock_offset: AtomicI64,
}

impl Db {
    pub(crate) async fn connect(options: &StoreOptions) -> Result<Self, AdminError> {
        if !(Duration::from_millis(1)..=LONGEST_DEADLINE).contains(&options.deadline) {
            return Err(AdminError::Setup("the deadline must be from 1 ms to an hour".into()));
        }
        if !(1..=MOST_CONNECTIONS).contains(&options.connections) {
            let message = format!("the number of connections must be from 1 to {MOST_CONNECTIONS}");
            return Err(AdminError::Setup(message));
        }
        let (target, link) = Target::open(options).await?;
        Ok(Self(Arc::new(Pool {
            target,
            deadline: options.deadline,
            connections: options.connections,
            idle: Mutex::new(vec![(link, Instant::now())]),
            general: Arc::new(Semaphore::new(options.connections)),
            lock_waiters: Arc::new(Semaphore::new(options.connections)),
            sqlite_writer: Arc::default(),
            is_distributed: AtomicBool::new(false),
            clock_offset: AtomicI64::new(0),
        })))
    }

    pub(crate) fn dialect(&self) -> Dialect {
        match self.0.target {
            Target::Sqlite(_) => Dialect::Sqlite,
            _ if self.0.is_distributed.load(Ordering::Relaxed) => Dialect::Citus,
            _ => Dialect::Postgres,
        }
    }

    /// No connection may be in use, since those made so far have the wrong settings.
    pub(crate) fn mark_distributed(&self) {
        self.0.is_distributed.store(true, Ordering::Relaxed);
        self.forget_idle();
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
        self.acquire(Some(&self.0.general)).await
    }

    /// A connection for a tenant's own transaction. These are counted apart, so that locked
    /// tenants cannot use up the others.
    pub(crate) async fn lock_waiter(&self) -> DbResult<Conn> {
        self.acquire(Some(&self.0.lock_waiters)).await
    }

    /// A connection for a queue's lane, whose number the queue bounds.
    pub(crate) async fn lane(&self) -> DbResult<Conn> {
        self.acquire(None).await
    }

    /// A transaction that will write.
    pub(crate) async fn transaction(&self) -> DbResult<Conn> {
        let mut conn = self.conn().await?;
        conn.begin().await?;
        Ok(conn)
    }

    /// A transaction whose statements may be large or slow.
    pub(crate) async fn patient_transaction(&self) -> DbResult<Conn> {
        let mut conn = self.conn().await?.with_timeout(self.patience());
        conn.begin().await?;
        Ok(conn)
    }

    /// Keeps the process's other writers off SQLite for as long as the guard lives.
    pub(crate) async fn sqlite_turn(&self, within: Duration) -> DbResult<OwnedMutexGuard<()>> {
        let turn = tokio::time::timeout(within, self.0.sqlite_writer.clone().lock_owned()).await;
        turn.map_err(|_| DbError::declined("SQLite is busy"))
    }

    pub(crate) fn patience(&self) -> Duration {
        PATIENT_TIMEOUT.max(self.0.deadline)
    }

    pub(crate) async fn ping(&self) -> Result<(), Error> {
        let check = async { self.conn().await?.check_writable().await };
        Ok(tokio::time::timeout(self.deadline(), check).await.map_err(|_| Error::Unavailable)??)
    }

    pub(crate) async fn close(&self) {
        let idle = std::mem::take(&mut *self.0.idle.lock());
        let closing = futures::future::join_all(idle.into_iter().map(|(link, _)| link.close()));
        let _ = tokio::time::timeout(self.deadline(), closing).await;
    }

    async fn acquire(&self, limit: Option<&Arc<Semaphore>>) -> DbResult<Conn> {
        let acquire = async {
            let permit = match limit {
                Some(limit) => limit.clone().acquire_owned().await.ok(),
                None => None,
            };
            let idle = self.0.idle.lock().pop();
            if let Some((mut link, since)) = idle {
                if since.elapsed() < TRUSTED_IDLE || link.answers(self.deadline() / 4).await {
                    return Ok(Conn::new(self.clone(), link, permit));
                }
                self.forget_idle();
            }
            let link = Box::pin(self.0.target.connect(self.dialect() == Dialect::Citus)).await?;
            Ok(Conn::new(self.clone(), link, permit))
        };
        let acquired = tokio::time::timeout(self.deadline(), acquire).await;
        acquired.unwrap_or_else(|_| Err(DbError::declined("no connection came in time")))
    }

    /// One lost or read-only connection is a sign that the others are so too.
    fn forget_idle(&self) {
        self.0.idle.lock().clear();
    }

    fn give_back(&self, link: Link) {
        self.0.idle.lock().push((link, Instant::now()));
    }
}
