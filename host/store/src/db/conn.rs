//! One borrowed connection: statements, transactions and their deadlines.

use std::{sync::atomic::Ordering, time::Duration};

use cubbyhole_rules::Timestamp;
use tokio::sync::{OwnedMutexGuard, OwnedSemaphorePermit};
use uuid::Uuid;

use super::{
    Db, DbError, DbResult, FromRow, Param, Row, Statement, citus,
    dialect::Dialect,
    error::Kind,
    link::{Link, Request, Results},
    params,
    pool::Lease,
    postgres::{Framing, Query},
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
/// - `GIVEN` is a table of parameters. See [`Statement::over`].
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

    /// Runs statements and commits them, with the open transaction if there is one. It gives each
    /// statement's rows. On Postgres all of this is one round trip, so no lock that they take is
    /// held while the server waits for this runner.
    pub(crate) async fn commit_with(
        &mut self,
        statements: Vec<Statement<'_>>,
    ) -> DbResult<Results> {
        if self.dialect() == Dialect::Sqlite {
            self.begin().await?;
            let results = self.all_at_once(statements).await?;
            return self.commit().await.map(|()| results);
        }
        let mut framing = self.framing();
        framing.commit |= self.in_transaction;
        let results = self.pipeline(statements, framing).await;
        results.map_err(DbError::at_commit)
    }

    /// As [`Conn::commit_with`], and gives how many rows each statement returned. If the statements
    /// keep to the distributed tables and to one `tenant`, Citus runs them all on its worker.
    pub(crate) async fn commit_and_count(
        &mut self,
        tenant: Option<Uuid>,
        statements: Vec<Statement<'_>>,
    ) -> DbResult<Vec<usize>> {
        // Citus hands over no call that is part of a longer transaction.
        let is_alone = !self.in_transaction && !self.has_settings();
        let can_hand_over = is_alone && self.db.0.can_run_on_worker.load(Ordering::Relaxed);
        let Some(tenant) = tenant.filter(|_| can_hand_over) else {
            return Ok(self.commit_with(statements).await?.iter().map(Vec::len).collect());
        };
        let statements = self.render_all(statements)?;
        let arguments = citus::arguments(tenant, &queries(&statements));
        let counts: String =
            self.one(citus::CALL, &arguments).await.map_err(DbError::after_hand_over)?;
        counts.split(' ').map(|count| count.parse().map_err(DbError::fault)).collect()
    }

    /// Gives each statement's rows. On Postgres they are one round trip, and if no transaction is
    /// open they are one of their own.
    pub(crate) async fn all_at_once(
        &mut self,
        statements: Vec<Statement<'_>>,
    ) -> DbResult<Results> {
        if self.dialect() != Dialect::Sqlite {
            return self.pipeline(statements, self.framing()).await;
        }
        let mut results = Vec::with_capacity(statements.len());
        for statement in statements {
            results.push(self.rows_of(statement).await?);
        }
        Ok(results)
    }

    /// Postgres makes one transaction of the statements that are sent together. `BEGIN` is needed
    /// only to change a setting, and to tell Citus of the transaction beforehand.
    fn framing(&self) -> Framing<'static> {
        let is_distributed = self.dialect() == Dialect::Citus;
        let needs_begin = !self.in_transaction && (self.has_settings() || is_distributed);
        let begin = needs_begin.then_some((READ_COMMITTED, self.timeout));
        Framing { begin, commit: needs_begin, is_distributed }
    }

    async fn pipeline(
        &mut self,
        statements: Vec<Statement<'_>>,
        framing: Framing<'_>,
    ) -> DbResult<Results> {
        let statements = self.render_all(statements)?;
        let results = self.run(Request::Queries(&queries(&statements), framing)).await;
        // After an error, a `COMMIT` that was sent along has rolled back.
        self.in_transaction &= !framing.commit;
        results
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

    /// Runs several statements that have no parameters.
    pub(crate) async fn script(&mut self, sql: &str) -> DbResult<()> {
        self.run(Request::Script(&self.render(sql))).await.map(drop)
    }

    pub(crate) async fn execute(&mut self, sql: &str, params: &[Param<'_>]) -> DbResult<()> {
        self.rows(sql, params).await.map(drop)
    }

    pub(crate) async fn all<T: FromRow>(
        &mut self,
        sql: &str,
        params: &[Param<'_>],
    ) -> DbResult<Vec<T>> {
        self.rows(sql, params).await?.iter().map(Row::read).collect()
    }

    pub(crate) async fn all_of<T: FromRow>(
        &mut self,
        statement: Statement<'_>,
    ) -> DbResult<Vec<T>> {
        self.rows_of(statement).await?.iter().map(Row::read).collect()
    }

    pub(crate) async fn first<T: FromRow>(
        &mut self,
        sql: &str,
        params: &[Param<'_>],
    ) -> DbResult<Option<T>> {
        self.rows(sql, params).await?.first().map(Row::read).transpose()
    }

    /// The row of a statement that always gives one.
    pub(crate) async fn one<T: FromRow>(&mut self, sql: &str, params: &[Param<'_>]) -> DbResult<T> {
        self.first(sql, params).await?.ok_or_else(|| DbError::fault("a statement gave no row"))
    }

    /// Whether a statement gives any row.
    pub(crate) async fn any(&mut self, sql: &str, params: &[Param<'_>]) -> DbResult<bool> {
        Ok(!self.rows(sql, params).await?.is_empty())
    }

    /// The database's clock.
    pub(crate) async fn now(&mut self) -> DbResult<Timestamp> {
        self.one("SELECT NOW_MS", params![]).await
    }

    async fn rows(&mut self, sql: &str, params: &[Param<'_>]) -> DbResult<Vec<Row>> {
        // Behind a pooler, only a transaction has our settings and is sure of its server.
        let needs_transaction = self.is_pooled() && !self.in_transaction;
        let framing = Framing {
            begin: needs_transaction.then_some((READ_COMMITTED, self.timeout)),
            commit: needs_transaction,
            is_distributed: false,
        };
        let queries = [(&self.render(sql)[..], params)];
        Ok(self.run(Request::Queries(&queries, framing)).await?.pop().unwrap_or_default())
    }

    async fn rows_of(&mut self, statement: Statement<'_>) -> DbResult<Vec<Row>> {
        if self.dialect() != Dialect::Sqlite {
            let (sql, params) = statement.for_postgres(self.dialect())?;
            return self.rows(&sql, &params).await;
        }
        let mut rows = Vec::new();
        for (sql, params) in statement.for_sqlite() {
            rows.extend(self.rows(&sql, &params).await?);
        }
        Ok(rows)
    }

    /// Whether a transaction needs settings that the session lacks.
    fn has_settings(&self) -> bool {
        self.is_pooled() || self.timeout != self.db.deadline()
    }

    fn is_pooled(&self) -> bool {
        let link = self.lease.as_ref().map(|lease| &lease.link);
        matches!(link, Some(Link::Postgres(session)) if session.is_pooled())
    }

    fn render_all<'a>(
        &self,
        statements: Vec<Statement<'a>>,
    ) -> DbResult<Vec<(String, Vec<Param<'a>>)>> {
        let render = |statement: Statement<'a>| {
            let (sql, params) = statement.for_postgres(self.dialect())?;
            Ok((self.render(&sql), params))
        };
        statements.into_iter().map(render).collect()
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

fn queries<'a>(statements: &'a [(String, Vec<Param<'a>>)]) -> Vec<Query<'a>> {
    statements.iter().map(|(sql, params)| (&sql[..], &params[..])).collect()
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
