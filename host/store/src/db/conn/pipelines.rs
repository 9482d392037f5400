//! Several statements at once, which on Postgres are one round trip.

use std::sync::atomic::Ordering;

use uuid::Uuid;

use super::{Conn, READ_COMMITTED};
use crate::db::{
    DbError, DbResult, Param, Statement, citus,
    dialect::Dialect,
    link::{Request, Results},
    postgres::{Framing, Query},
};

impl Conn {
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

    /// Whether a transaction needs settings that the session lacks.
    fn has_settings(&self) -> bool {
        self.is_pooled() || self.timeout != self.db.deadline()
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
}

fn queries<'a>(statements: &'a [(String, Vec<Param<'a>>)]) -> Vec<Query<'a>> {
    statements.iter().map(|(sql, params)| (&sql[..], &params[..])).collect()
}
