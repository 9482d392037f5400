//! What a new session is checked for, and the settings that it runs under.

use std::time::Duration;

use super::{Row, Session};
use crate::db::{DbError, DbResult, error::Kind};

/// Every statement of ours follows an index. Without these, a plan made while a table was
/// small would scan it once it is large, and a short statement would be planned at each use.
const PLANNER: [(&str, &str); 7] = [
    ("plan_cache_mode", "force_generic_plan"),
    ("enable_seqscan", "off"),
    ("enable_bitmapscan", "off"),
    ("enable_hashjoin", "off"),
    ("enable_mergejoin", "off"),
    ("enable_sort", "off"),
    ("jit", "off"),
];
/// Citus picks the shards from the parameters, so it can make no plan without them.
const CITUS: (&str, &str) = ("plan_cache_mode", "auto");
/// A runner whose network fails in mid-statement holds its tenants' locks, and no timeout of a
/// statement or a transaction covers that. With these, the server drops it in about 20 s.
const KEEPALIVE: [(&str, &str); 4] = [
    ("tcp_keepalives_idle", "10"),
    ("tcp_keepalives_interval", "5"),
    ("tcp_keepalives_count", "2"),
    ("tcp_user_timeout", "20000"),
];

/// Whether the sessions are a pooler's, which may change the server between two transactions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Pooling {
    Detect,
    Transaction,
    Session,
}

pub(super) struct Expectations {
    pub(super) pooling: Pooling,
    pub(super) must_be_writable: bool,
}

impl Session {
    /// Refuses a server that is unfit, and makes the settings. `process` is what the login gave.
    pub(super) async fn settle(
        &mut self,
        process: i32,
        expected: &Expectations,
        deadline: Duration,
        is_citus: bool,
    ) -> DbResult<()> {
        let millis = deadline.as_millis().to_string();
        let facts = self
            .script(&format!(
                "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = {millis};
                 SELECT pg_catalog.pg_is_in_recovery(), pg_catalog.pg_backend_pid(),
                     pg_catalog.current_setting('transaction_read_only'),
                     pg_catalog.current_setting('server_version_num');
                 COMMIT"
            ))
            .await?;
        let facts = refuse_standby(&facts)?;
        if expected.must_be_writable && facts.get::<&str>(2)? == "on" {
            let cause = "it is read-only, and `target_session_attrs` is read-write";
            return Err(DbError::new(Kind::ReadOnly, cause));
        }
        let major = facts.get::<&str>(3)?.parse::<u32>().unwrap_or(0) / 10_000;
        let mut settings = PLANNER.to_vec();
        settings.extend(is_citus.then_some(CITUS));
        // A role's timeouts are meant for other work, and our deadlines bound every wait. An export
        // is one transaction, for as long as its reader takes.
        settings.push(("lock_timeout", "0"));
        settings.extend((major >= 17).then_some(("transaction_timeout", "0")));
        let is_pooled = match expected.pooling {
            // A pooler makes up a process ID, since its client has no one backend.
            Pooling::Detect => facts.get::<&str>(1)? != process.to_string(),
            pooling => pooling == Pooling::Transaction,
        };
        if is_pooled {
            self.pooled_settings = Some(statements("SET LOCAL", &settings));
            return Ok(());
        }
        settings.insert(0, ("statement_timeout", &millis));
        settings.push(("default_transaction_isolation", "'read committed'"));
        settings.extend((major >= 14).then_some(("idle_session_timeout", "0")));
        settings.extend(KEEPALIVE);
        self.script(&statements("SET", &settings)).await.map(drop)
    }

    /// Whether the limit on the role's or the database's connections leaves none for anyone else.
    pub(crate) async fn has_taken_the_last(&mut self) -> DbResult<bool> {
        if self.is_pooled() {
            return Ok(false);
        }
        let sql = "SELECT FROM pg_roles r, pg_database d
                   WHERE rolname = session_user AND datname = current_database() AND NOT rolsuper
                     AND (rolconnlimit > 0 AND rolconnlimit <=
                            (SELECT count(*) FROM pg_stat_activity WHERE usesysid = r.oid)
                       OR datconnlimit > 0 AND datconnlimit <=
                            (SELECT count(*) FROM pg_stat_activity WHERE datid = d.oid))";
        match self.script(sql).await {
            Err(error) if error.is_lost() => Err(error),
            // The catalog may be closed to this role.
            rows => Ok(rows.is_ok_and(|rows| !rows.is_empty())),
        }
    }

    /// Starts a transaction, with `timeout` for each statement and between two of them.
    pub(crate) async fn begin(&mut self, mode: &str, timeout: Duration) -> DbResult<()> {
        let rows = self.script(&self.begin_script(mode, timeout)).await?;
        self.check_begun(&rows)
    }

    pub(super) fn begin_script(&self, mode: &str, timeout: Duration) -> String {
        let millis = timeout.as_millis();
        // A runner that stops in mid-transaction must not keep its locks.
        let begin = format!(
            "BEGIN {mode}; SET LOCAL statement_timeout = {millis};
             SET LOCAL idle_in_transaction_session_timeout = {millis};"
        );
        match &self.pooled_settings {
            // A pooler can move to another server while this connection stays open.
            Some(settings) => format!("{begin} {settings} SELECT pg_is_in_recovery()"),
            None => begin,
        }
    }

    /// Takes the rows that [`Session::begin_script`] gave.
    pub(super) fn check_begun(&self, rows: &[Row]) -> DbResult<()> {
        if self.is_pooled() { refuse_standby(rows).map(drop) } else { Ok(()) }
    }
}

fn statements(verb: &str, settings: &[(&str, &str)]) -> String {
    settings.iter().map(|(name, value)| format!("{verb} {name} = {value};")).collect()
}

/// A standby's reads are stale, and a write that seems to change nothing would succeed there.
fn refuse_standby(rows: &[Row]) -> DbResult<&Row> {
    match rows.first() {
        Some(row) if row.get::<&str>(0)? == "f" => Ok(row),
        _ => Err(DbError::new(
            Kind::ReadOnly,
            "the server is in recovery, as a standby is, and Cubbyhole needs the primary",
        )),
    }
}
