//! One borrowed connection: its transactions, their deadlines, and what becomes of it after an error.

mod pipelines;
mod queries;

use std::{sync::atomic::Ordering, time::Duration};

use tokio::sync::{OwnedMutexGuard, OwnedSemaphorePermit};

use super::{
    Db, DbError, DbResult,
    dialect::Dialect,
    error::Kind,
    link::{Link, Request, Results},
    params,
    pool::Lease,
    sqlite,
};

/// Lets the server's own timeout answer first, since its answer is definite.
const GRACE: Duration = Duration::from_millis(250);
const READ_COMMITTED: &str = "ISOLATION LEVEL READ COMMITTED";

/// Statements are written for Postgres, with the schema's name, and some words of our own:
///
/// - `NOW_MS` is the database's clock, read once for the statement. `CLOCK_MS` reads it at each
///   use, and is the form that Citus takes in `VALUES`.
/// - `x IN_LIST($1)` tests against a list of IDs or bytes.
/// - `GIVEN` is a table of parameters. See [`super::Statement::over`].
///
/// No statement's text ever holds a user's.
pub(crate) struct Conn {
    db: Db,
    /// None once the connection is lost.
    lease: Option<Lease>,
    /// Stays set if a statement is cancelled, whose connection is then of no more use.
    is_running: bool,
    in_transaction: bool,
    timeout: Duration,
    permit: Option<OwnedSemaphorePermit>,
    sqlite_writer: Option<OwnedMutexGuard<()>>,
}

impl Conn {
    pub(super) fn new(db: Db, lease: Lease, permit: Option<OwnedSemaphorePermit>) -> Self {
        Self {
            timeout: db.deadline(),
            db,
            lease: Some(lease),
            is_running: false,
            in_transaction: false,
            permit,
            sqlite_writer: None,
        }
    }

    /// Sets the time for each statement of the next transaction, and between two of them.
    pub(crate) fn with_timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    pub(crate) fn dialect(&self) -> Dialect {
        self.db.dialect()
    }

    /// Starts a transaction that will write, unless one is open. Dropping the connection rolls it
    /// back.
    pub(crate) async fn begin(&mut self) -> DbResult<()> {
        if self.in_transaction {
            return Ok(());
        }
        if self.dialect() == Dialect::Sqlite {
            self.sqlite_writer = Some(self.db.lock_sqlite(self.timeout).await?);
        }
        self.start("BEGIN IMMEDIATE", READ_COMMITTED).await
    }

    /// Starts a transaction whose reads share one snapshot. End it with [`Conn::end`].
    pub(crate) async fn snapshot(&mut self) -> DbResult<()> {
        self.start("BEGIN DEFERRED", "ISOLATION LEVEL REPEATABLE READ READ ONLY").await
    }

    /// On SQLite, where it costs no round trip, makes the reads that follow share one snapshot.
    pub(crate) async fn share_snapshot(&mut self) -> DbResult<()> {
        if self.dialect() == Dialect::Sqlite && !self.in_transaction {
            self.snapshot().await?;
        }
        Ok(())
    }

    async fn start(&mut self, sqlite: &str, postgres: &str) -> DbResult<()> {
        self.in_transaction = true;
        self.run(Request::Begin { sqlite, postgres, timeout: self.timeout }).await.map(drop)
    }

    pub(crate) async fn commit(&mut self) -> DbResult<()> {
        self.run(Request::Script("COMMIT")).await.map_err(|error| match self.dialect() {
            // A worker may have committed before the coordinator failed.
            Dialect::Citus => DbError::new(Kind::InDoubt, error),
            Dialect::Sqlite | Dialect::Postgres => error.at_commit(),
        })?;
        (self.in_transaction, self.sqlite_writer) = (false, None);
        Ok(())
    }

    /// Ends a transaction without keeping anything.
    pub(crate) async fn end(&mut self) {
        if self.in_transaction && self.run(Request::Script("ROLLBACK")).await.is_err() {
            self.abandon();
        }
        (self.in_transaction, self.sqlite_writer) = (false, None);
    }

    /// Takes a lock until the transaction ends. SQLite's writer is alone already.
    pub(crate) async fn advisory_lock(&mut self, lock: i64) -> DbResult<()> {
        self.begin().await?;
        if self.dialect() == Dialect::Sqlite {
            return Ok(());
        }
        self.script(&format!("SELECT pg_advisory_xact_lock({lock})")).await
    }

    fn is_pooled(&self) -> bool {
        let link = self.lease.as_ref().map(|lease| &lease.link);
        matches!(link, Some(Link::Postgres(session)) if session.is_pooled())
    }

    fn render(&self, sql: &str) -> String {
        self.dialect().render(sql, self.db.0.clock_offset.load(Ordering::Relaxed))
    }

    async fn run(&mut self, request: Request<'_>) -> DbResult<Results> {
        if std::mem::replace(&mut self.is_running, true) {
            self.abandon();
        }
        let lease =
            self.lease.as_mut().ok_or_else(|| DbError::declined("the connection was lost"))?;
        let mut was_busy = false;
        let attempts = async {
            loop {
                match lease.link.send(request).await {
                    Err(error) if error.kind == Kind::Busy => was_busy = true,
                    answer => return answer,
                }
                sqlite::pause().await;
            }
        };
        let answer =
            tokio::time::timeout(self.timeout + GRACE, attempts).await.unwrap_or_else(|_| {
                let cause = if was_busy {
                    "another process holds the file"
                } else {
                    "no answer came in time"
                };
                Err(DbError::new(Kind::Lost, cause))
            });
        self.is_running = false;
        if let Err(error) = &answer {
            if error.hints_at_full_disk {
                self.db.0.readiness.suspect_full_disk();
            }
            if matches!(error.kind, Kind::Lost | Kind::ReadOnly) {
                self.abandon();
                self.db.0.pool.forget_idle();
            }
        }
        answer
    }

    fn abandon(&mut self) {
        if let Some(lease) = self.lease.take() {
            self.db.0.pool.abandon(lease, self.permit.take());
        }
    }

    /// Fails unless the tables can be read and written. It waits for no writer.
    pub(super) async fn check_writable(&mut self) -> DbResult<()> {
        let is_read_only = if self.dialect() == Dialect::Sqlite {
            self.execute("SELECT count(*) FROM migrations", params![]).await?;
            let lease =
                self.lease.as_mut().ok_or_else(|| DbError::declined("the file was closed"))?;
            // SQLite refuses a read-only file before it asks for the lock, so busy means writable.
            let write = lease.link.send(Request::Script("DELETE FROM migrations WHERE 0")).await;
            write.is_err_and(|error| error.kind == Kind::ReadOnly)
        } else {
            let sql = "SELECT 1 FROM cubbyhole.migrations
                       WHERE current_setting('transaction_read_only') = 'on' LIMIT 1";
            self.any(sql, params![]).await?
        };
        if !is_read_only {
            return Ok(());
        }
        // A runner that is not ready gets no writes, so only this can renew its connections.
        self.abandon();
        self.db.0.pool.forget_idle();
        Err(DbError::new(Kind::ReadOnly, "it is read-only"))
    }
}

impl Drop for Conn {
    fn drop(&mut self) {
        if self.is_running {
            self.abandon();
        }
        let Some(lease) = self.lease.take() else { return };
        if !self.in_transaction {
            return self.db.0.pool.give_back(lease);
        }
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let (db, permit, writer) = (self.db.clone(), self.permit.take(), self.sqlite_writer.take());
        runtime.spawn(async move {
            let mut conn = Self::new(db, lease, permit);
            conn.in_transaction = true;
            conn.end().await;
            drop(writer);
        });
    }
}
