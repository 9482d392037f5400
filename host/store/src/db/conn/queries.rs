//! One statement at a time, and its rows.

use cubbyhole_rules::Timestamp;

use super::{Conn, READ_COMMITTED};
use crate::db::{
    DbError, DbResult, FromRow, Param, Row, Statement, dialect::Dialect, link::Request, params,
    postgres::Framing,
};

impl Conn {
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

    pub(super) async fn rows_of(&mut self, statement: Statement<'_>) -> DbResult<Vec<Row>> {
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
}
