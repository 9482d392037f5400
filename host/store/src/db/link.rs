//! An open connection of either kind, and what can be sent on it.

use std::time::Duration;

use futures::TryStreamExt;
use sqlx::{AssertSqlSafe, Connection, Executor, SqliteConnection};

use super::{
    DbResult, Row, param,
    postgres::{self, Framing, Query},
};

pub(super) enum Link {
    Sqlite(SqliteConnection),
    Postgres(Box<postgres::Session>),
}

#[derive(Clone, Copy)]
pub(super) enum Request<'a> {
    Script(&'a str),
    /// SQLite takes no framing.
    Queries(&'a [Query<'a>], Framing<'a>),
    /// The start of a transaction: SQLite's statement, and the mode and the timeout for Postgres.
    Begin {
        sqlite: &'a str,
        postgres: &'a str,
        timeout: Duration,
    },
}

/// The rows of each query.
pub(super) type Results = Vec<Vec<Row>>;

impl Link {
    pub(super) async fn send(&mut self, request: Request<'_>) -> DbResult<Results> {
        let mut results = Vec::new();
        match (self, request) {
            (Self::Postgres(link), Request::Queries(queries, framing)) => {
                for rows in link.pipeline(queries, framing).await? {
                    results.push(rows.into_iter().map(Row::Postgres).collect());
                }
            }
            (Self::Postgres(link), Request::Script(sql)) => drop(link.script(sql).await?),
            (Self::Postgres(link), Request::Begin { postgres, timeout, .. }) => {
                link.begin(postgres, timeout).await?;
            }
            (Self::Sqlite(link), Request::Queries(queries, _)) => {
                for (sql, params) in queries {
                    let query = sqlx::query_with(AssertSqlSafe(*sql), param::for_sqlite(params)?);
                    results.push(link.fetch(query).map_ok(Row::Sqlite).try_collect().await?);
                }
            }
            (Self::Sqlite(link), Request::Script(sql) | Request::Begin { sqlite: sql, .. }) => {
                link.execute(sqlx::raw_sql(AssertSqlSafe(sql))).await?;
            }
        }
        Ok(results)
    }

    pub(super) async fn answers(&mut self, within: Duration) -> bool {
        match self {
            Self::Sqlite(_) => true,
            Self::Postgres(link) => {
                matches!(tokio::time::timeout(within, link.ping()).await, Ok(Ok(())))
            }
        }
    }

    pub(super) async fn close(self) {
        match self {
            // There is nothing to do about a connection that will not close.
            Self::Sqlite(link) => drop(link.close().await),
            Self::Postgres(link) => link.close().await,
        }
    }
}
