//! One borrowed connection: statements, transactions and their deadlines.

use std::{sync::atomic::Ordering, time::Duration};

use cubbyhole_rules::Timestamp;
use futures::TryStreamExt;
use sqlx::{AssertSqlSafe, Executor};
use tokio::sync::{OwnedMutexGuard, OwnedSemaphorePermit};

use super::{
    Db, DbError, DbResult, Dialect, Param, Row, error::Kind, params, pool::Lease, target::Link,
    value,
};

/// Lets the server's own timeout answer first, since its answer is definite.
const GRACE: Duration = Duration::from_millis(250);
/// Keeps a table of rows within SQLite's limit on parameters.
const SQLITE_TABLE_ROWS: usize = 1024;

/// Statements are written for Postgres, with the schema's name, and two words of our own:
///
/// - `NOW_MS` is the database's clock.
/// - `x IN_LIST($1)` tests against a list of IDs or bytes.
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

    /// Starts a transaction that will write. Dropping the connection rolls it back.
    pub(crate) async fn begin(&mut self) -> DbResult<()> {
        if self.dialect() == Dialect::Sqlite {
            self.sqlite_writer = Some(self.db.sqlite_turn(self.timeout).await?);
        }
        self.start("BEGIN IMMEDIATE", "ISOLATION LEVEL READ COMMITTED").await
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
            _ => error.at_commit(),
        })?;
        (self.in_transaction, self.sqlite_writer) = (false, None);
        Ok(())
    }

    /// Ends a transaction without keeping anything.
    pub(crate) async fn end(&mut self) {
        if self.run(Request::Script("ROLLBACK")).await.is_err() {
            self.abandon();
        }
        (self.in_transaction, self.sqlite_writer) = (false, None);
    }

    /// Takes a lock until the transaction ends. SQLite's writer is alone already.
    pub(crate) async fn advisory_lock(&mut self, lock: i64) -> DbResult<()> {
        if self.dialect() == Dialect::Sqlite {
            return Ok(());
        }
        self.script(&format!("SELECT pg_advisory_xact_lock({lock})")).await
    }

    /// Runs several statements that have no parameters.
    pub(crate) async fn script(&mut self, sql: &str) -> DbResult<()> {
        self.run(Request::Script(&self.render(sql))).await.map(drop)
    }

    pub(crate) async fn rows(&mut self, sql: &str, params: &[Param<'_>]) -> DbResult<Vec<Row>> {
        let sql = self.render(sql);
        let link = self.lease.as_ref().map(|lease| &lease.link);
        if self.in_transaction || !matches!(link, Some(Link::Postgres(link)) if link.is_pooled()) {
            return self.run(Request::Query(&sql, params)).await;
        }
        // Behind a pooler, only a transaction has our settings and is sure of its server.
        self.begin().await?;
        let rows = self.run(Request::Query(&sql, params)).await?;
        // The caller knows whether this was a write, and so whether it is in doubt.
        self.run(Request::Script("COMMIT")).await?;
        self.in_transaction = false;
        Ok(rows)
    }

    pub(crate) async fn row(&mut self, sql: &str, params: &[Param<'_>]) -> DbResult<Option<Row>> {
        Ok(self.rows(sql, params).await?.pop())
    }

    pub(crate) async fn execute(&mut self, sql: &str, params: &[Param<'_>]) -> DbResult<()> {
        self.rows(sql, params).await.map(drop)
    }

    /// The one number that a statement selects.
    pub(crate) async fn count(&mut self, sql: &str, params: &[Param<'_>]) -> DbResult<u64> {
        self.row(sql, params).await?.map_or(Ok(0), |row| row.count(0))
    }

    /// Runs a statement in which `GIVEN` stands for a table `given`, whose columns are the
    /// lists in `columns`. The first column holds no null. Up to [`SQLITE_TABLE_ROWS`] rows
    /// are sure to go in one statement.
    pub(crate) async fn with_table(
        &mut self,
        sql: &str,
        columns: Vec<(&str, Param<'_>)>,
    ) -> DbResult<Vec<Row>> {
        if self.dialect() != Dialect::Sqlite {
            let mut params = Vec::with_capacity(columns.len());
            let sql = sql.replace("GIVEN", &value::given(columns, &mut params));
            return self.rows(&sql, &params).await;
        }
        let named = columns.iter().zip(1..).map(|((name, _), n)| format!("column{n} AS {name}"));
        let names = named.collect::<Vec<_>>().join(", ");
        let slots = format!("({})", vec!["?"; columns.len()].join(","));
        let total = columns.first().map_or(0, |(_, list)| list.len());
        let mut rows = Vec::new();
        for first in (0..total).step_by(SQLITE_TABLE_ROWS) {
            // Padding keeps the number of different statements small enough to cache.
            let size = (total - first).min(SQLITE_TABLE_ROWS).next_power_of_two();
            let values = vec![slots.as_str(); size].join(",");
            let table = format!(
                "(SELECT {names} FROM (VALUES {values}) WHERE column1 IS NOT NULL) AS given"
            );
            let cells = (first..first + size)
                .flat_map(|index| columns.iter().map(move |(_, list)| list.element(index)));
            let cells: Vec<Param<'_>> = cells.collect();
            let sql = self.render(sql).replace("GIVEN", &table);
            rows.extend(self.run(Request::Query(&sql, &cells)).await?);
        }
        Ok(rows)
    }

    /// The database's clock.
    pub(crate) async fn now(&mut self) -> DbResult<Timestamp> {
        let row = self.row("SELECT NOW_MS", params![]).await?;
        row.ok_or_else(|| DbError::fault("the clock gave no row"))?.time(0)
    }

    fn render(&self, sql: &str) -> String {
        let (mut sql, clock, (open, close)) = match self.dialect() {
            Dialect::Sqlite => (
                sql.replace("cubbyhole.", ""),
                "CAST(round(unixepoch('subsec') * 1000) AS INTEGER)",
                ("IN (SELECT unhex(value) FROM json_each(", "))"),
            ),
            _ => (
                sql.to_owned(),
                "floor(date_part('epoch', clock_timestamp()) * 1000)::bigint",
                ("= ANY(", ")"),
            ),
        };
        if sql.contains("NOW_MS") {
            let offset = self.db.0.clock_offset.load(Ordering::Relaxed);
            sql = sql.replace("NOW_MS", &format!("(SELECT {clock} + {offset})"));
        }
        while let Some((before, rest)) = sql.split_once("IN_LIST(") {
            let (list, after) = rest.split_once(')').unwrap_or((rest, ""));
            sql = [before, open, list, close, after].concat();
        }
        sql
    }

    async fn run(&mut self, request: Request<'_>) -> DbResult<Vec<Row>> {
        if std::mem::replace(&mut self.is_running, true) {
            self.abandon();
        }
        let lease =
            self.lease.as_mut().ok_or_else(|| DbError::declined("the connection was lost"))?;
        let mut was_busy = false;
        let attempts = async {
            loop {
                match send(&mut lease.link, request).await {
                    Err(error) if error.kind == Kind::Busy => was_busy = true,
                    answer => return answer,
                }
                pause().await;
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
                self.db.0.readiness.doubt_room();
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
            self.count("SELECT count(*) FROM migrations", params![]).await?;
            let lease =
                self.lease.as_mut().ok_or_else(|| DbError::declined("the file was closed"))?;
            // SQLite refuses a read-only file before it asks for the lock, so busy means writable.
            let write =
                send(&mut lease.link, Request::Script("DELETE FROM migrations WHERE 0")).await;
            write.is_err_and(|error| error.kind == Kind::ReadOnly)
        } else {
            let sql = "SELECT (current_setting('transaction_read_only') = 'on')::int::bigint
                       FROM cubbyhole.migrations LIMIT 1";
            self.count(sql, params![]).await? > 0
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

pub(super) async fn pause() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

#[derive(Clone, Copy)]
enum Request<'a> {
    Script(&'a str),
    Query(&'a str, &'a [Param<'a>]),
    /// The start of a transaction: SQLite's statement, and the mode and the timeout for Postgres.
    Begin {
        sqlite: &'a str,
        postgres: &'a str,
        timeout: Duration,
    },
}

async fn send(link: &mut Link, request: Request<'_>) -> DbResult<Vec<Row>> {
    match (link, request) {
        (Link::Postgres(link), Request::Query(sql, params)) => {
            return Ok(link.query(sql, params).await?.into_iter().map(Row::Postgres).collect());
        }
        (Link::Sqlite(link), Request::Query(sql, params)) => {
            let query = sqlx::query_with(AssertSqlSafe(sql), value::for_sqlite(params)?);
            return Ok(link.fetch(query).map_ok(Row::Sqlite).try_collect().await?);
        }
        (Link::Postgres(link), Request::Script(sql)) => drop(link.script(sql).await?),
        (Link::Postgres(link), Request::Begin { postgres, timeout, .. }) => {
            link.begin(postgres, timeout).await?
        }
        (Link::Sqlite(link), Request::Script(sql) | Request::Begin { sqlite: sql, .. }) => {
            link.execute(sqlx::raw_sql(AssertSqlSafe(sql))).await?;
        }
    }
    Ok(Vec::new())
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
            Self::new(db, lease, permit).end().await;
            drop(writer);
        });
    }
}
