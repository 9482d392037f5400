//! One borrowed connection: statements, transactions and their deadlines.

use std::{fmt::Write as _, sync::atomic::Ordering, time::Duration};

use cubbyhole_rules::Timestamp;
use futures::TryStreamExt;
use sqlx::{AssertSqlSafe, Executor};
use tokio::sync::{OwnedMutexGuard, OwnedSemaphorePermit};

use super::{
    Db, DbError, DbResult, Dialect, Param, Row,
    error::Kind,
    params,
    target::{CITUS_SETTINGS, Link, PLANNER_SETTINGS, Target},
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
    /// Taken out while a statement runs, so a cancelled one closes the connection.
    link: Option<Link>,
    in_transaction: bool,
    timeout: Duration,
    permit: Option<OwnedSemaphorePermit>,
    sqlite_writer: Option<OwnedMutexGuard<()>>,
}

impl Conn {
    pub(super) fn new(db: Db, link: Link, permit: Option<OwnedSemaphorePermit>) -> Self {
        let timeout = db.deadline();
        Self { db, link: Some(link), in_transaction: false, timeout, permit, sqlite_writer: None }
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
        self.start("IMMEDIATE", "ISOLATION LEVEL READ COMMITTED").await
    }

    /// Starts a transaction whose reads share one snapshot. End it with [`Conn::end`].
    pub(crate) async fn snapshot(&mut self) -> DbResult<()> {
        self.start("DEFERRED", "ISOLATION LEVEL REPEATABLE READ READ ONLY").await
    }

    async fn start(&mut self, sqlite: &str, postgres: &str) -> DbResult<()> {
        let millis = self.timeout.as_millis();
        // A runner that stops in mid-transaction must not keep a tenant locked.
        let mut sql = match self.dialect() {
            Dialect::Sqlite => format!("BEGIN {sqlite}"),
            _ => format!(
                "BEGIN {postgres}; SET LOCAL statement_timeout = {millis};
                 SET LOCAL idle_in_transaction_session_timeout = {millis}"
            ),
        };
        if matches!(self.db.0.target, Target::Pooled(_)) {
            let citus = CITUS_SETTINGS.iter().filter(|_| self.dialect() == Dialect::Citus);
            for (name, value) in PLANNER_SETTINGS.iter().chain(citus) {
                let _ = write!(sql, "; SET LOCAL {name} = {value}");
            }
        }
        self.in_transaction = true;
        self.run(&sql, None).await.map(drop)
    }

    pub(crate) async fn commit(&mut self) -> DbResult<()> {
        self.run("COMMIT", None).await.map_err(|error| match self.dialect() {
            // A worker may have committed before the coordinator failed.
            Dialect::Citus => DbError::new(Kind::InDoubt, error),
            _ => error.at_commit(),
        })?;
        (self.in_transaction, self.sqlite_writer) = (false, None);
        Ok(())
    }

    /// Ends a transaction without keeping anything.
    pub(crate) async fn end(&mut self) {
        if self.run("ROLLBACK", None).await.is_err() {
            self.link = None;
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
        self.run(&self.render(sql), None).await.map(drop)
    }

    pub(crate) async fn rows(&mut self, sql: &str, params: &[Param<'_>]) -> DbResult<Vec<Row>> {
        let sql = self.render(sql);
        if self.in_transaction || !matches!(self.db.0.target, Target::Pooled(_)) {
            return self.run(&sql, Some(params)).await;
        }
        // sqlx prepares and runs in two exchanges, which only a transaction keeps on one server.
        self.begin().await?;
        let rows = self.run(&sql, Some(params)).await?;
        // The caller knows whether this was a write, and so whether it is in doubt.
        self.run("COMMIT", None).await?;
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
            rows.extend(self.run(&self.render(sql).replace("GIVEN", &table), Some(&cells)).await?);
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

    async fn run(&mut self, sql: &str, params: Option<&[Param<'_>]>) -> DbResult<Vec<Row>> {
        let mut link =
            self.link.take().ok_or_else(|| DbError::declined("the connection was lost"))?;
        let is_persistent = !matches!(self.db.0.target, Target::Pooled(_));
        let mut was_busy = false;
        let attempts = async {
            loop {
                match send(&mut link, sql, params, is_persistent).await {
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
        match &answer {
            Err(error) if matches!(error.kind, Kind::Lost | Kind::ReadOnly) => {
                self.db.forget_idle()
            }
            _ => self.link = Some(link),
        }
        answer
    }

    /// Fails unless the tables can be read and written. It waits for no writer.
    pub(super) async fn check_writable(mut self) -> DbResult<()> {
        let is_read_only = if self.dialect() == Dialect::Sqlite {
            self.count("SELECT count(*) FROM migrations", params![]).await?;
            let link =
                self.link.as_mut().ok_or_else(|| DbError::declined("the file was closed"))?;
            // SQLite refuses a read-only file before it asks for the lock, so busy means writable.
            let write = send(link, "DELETE FROM migrations WHERE 0", None, false).await;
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
        self.link = None;
        self.db.forget_idle();
        Err(DbError::new(Kind::ReadOnly, "it is read-only"))
    }
}

pub(super) async fn pause() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

async fn send(
    link: &mut Link,
    sql: &str,
    params: Option<&[Param<'_>]>,
    is_persistent: bool,
) -> DbResult<Vec<Row>> {
    let sql = AssertSqlSafe(sql);
    Ok(match (link, params) {
        (Link::Postgres(link), None) => {
            link.execute(sqlx::raw_sql(sql)).await.map(|_| Vec::new())?
        }
        (Link::Sqlite(link), None) => link.execute(sqlx::raw_sql(sql)).await.map(|_| Vec::new())?,
        (Link::Postgres(link), Some(params)) => {
            let query =
                sqlx::query_with(sql, value::for_postgres(params)?).persistent(is_persistent);
            link.fetch(query).map_ok(Row::Postgres).try_collect().await?
        }
        (Link::Sqlite(link), Some(params)) => {
            let query = sqlx::query_with(sql, value::for_sqlite(params)?);
            link.fetch(query).map_ok(Row::Sqlite).try_collect().await?
        }
    })
}

impl Drop for Conn {
    fn drop(&mut self) {
        let Some(link) = self.link.take() else { return };
        if !self.in_transaction {
            return self.db.give_back(link);
        }
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let (db, held) = (self.db.clone(), (self.permit.take(), self.sqlite_writer.take()));
        runtime.spawn(async move {
            Self::new(db, link, None).end().await;
            drop(held);
        });
    }
}
