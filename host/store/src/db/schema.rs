//! The steps of a migration that each database has its own words for.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use super::{Conn, Db, DbResult, citus, dialect::Dialect, params};

/// "cubbyFUN" in ASCII.
const FUNCTION_LOCK: i64 = 0x6375_6262_7946_554e;
const DISTRIBUTED_TABLES: [&str; 3] = ["tenant_usage", "installs", "records"];

impl Db {
    /// Finds out whether the tables are distributed, and notes settings that can lose writes.
    pub(crate) async fn inspect_server(&self) -> DbResult<()> {
        if self.dialect() == Dialect::Sqlite {
            return Ok(());
        }
        let is_distributed = self.conn().await?.is_distributed().await?;
        if is_distributed {
            self.mark_distributed();
            let has_function = self.conn().await?.any(citus::EXISTS, params![]).await?;
            self.0.can_run_on_worker.store(has_function, Relaxed);
        }
        let sql = "SELECT 1 WHERE current_setting('fsync') = 'off'
                       OR current_setting('synchronous_commit') = 'off'";
        if self.conn().await?.any(sql, params![]).await? {
            tracing::info!(
                "Postgres has fsync or synchronous_commit off, so a crash can lose writes"
            );
        }
        Ok(())
    }
}

impl Conn {
    pub(crate) async fn has_table(&mut self, table: &str) -> DbResult<bool> {
        let sql = match self.dialect() {
            Dialect::Sqlite => "SELECT 1 FROM sqlite_schema WHERE name = $1",
            // Unlike a cached name look-up, this sees what the last holder of a lock did.
            Dialect::Postgres | Dialect::Citus => {
                "SELECT 1 FROM pg_tables WHERE schemaname = 'cubbyhole' AND tablename = $1"
            }
        };
        self.any(sql, params![table]).await
    }

    pub(crate) async fn create_schema(&mut self) -> DbResult<()> {
        // Even with IF NOT EXISTS this needs a privilege that a schema's owner may lack.
        let exists = "SELECT 1 FROM pg_namespace WHERE nspname = 'cubbyhole'";
        if self.dialect() == Dialect::Sqlite || self.any(exists, params![]).await? {
            return Ok(());
        }
        self.script("CREATE SCHEMA cubbyhole").await
    }

    /// Keeps everyone else off a table until the transaction ends.
    pub(crate) async fn lock_table(&mut self, table: &str) -> DbResult<()> {
        self.on_a_server(&format!("LOCK TABLE cubbyhole.{table}")).await
    }

    /// Keeps everyone else off the tables of tenants' data, in an order that cannot deadlock with
    /// runners. Their commits begin at the tenant's row and their reads at the records, so commits are
    /// stopped first, by a lock that lets reads go on.
    pub(crate) async fn lock_tenants_tables(&mut self) -> DbResult<()> {
        self.on_a_server("LOCK TABLE cubbyhole.tenant_usage IN EXCLUSIVE MODE").await?;
        for table in DISTRIBUTED_TABLES.into_iter().rev() {
            self.lock_table(table).await?;
        }
        Ok(())
    }

    /// Makes this transaction's statements fail if they wait longer for a lock.
    pub(crate) async fn limit_lock_waits(&mut self, to: Duration) -> DbResult<()> {
        self.on_a_server(&format!("SET LOCAL lock_timeout = {}", to.as_millis())).await
    }

    async fn on_a_server(&mut self, sql: &str) -> DbResult<()> {
        if self.dialect() == Dialect::Sqlite { Ok(()) } else { self.script(sql).await }
    }

    /// Spreads the tenants' tables over a Citus cluster, unless they are already.
    pub(crate) async fn distribute(&mut self) -> DbResult<()> {
        if self.is_distributed().await? {
            return Ok(());
        }
        self.script("CREATE EXTENSION IF NOT EXISTS citus").await?;
        for (position, table) in DISTRIBUTED_TABLES.into_iter().enumerate() {
            let beside = if position == 0 { "none" } else { "cubbyhole.tenant_usage" };
            // The coordinator's copy must go, or removed rows would live on in it.
            self.script(&format!(
                "SELECT create_distributed_table('cubbyhole.{table}', 'tenant_id', colocate_with => '{beside}');
                 SELECT truncate_local_data_after_distributing_table('cubbyhole.{table}')"
            ))
            .await?;
        }
        Ok(())
    }

    /// Adds or drops the function that runs commits on Citus's workers. It has a transaction of its
    /// own, since Citus cannot spread a function and filled tables in one. Runners work without it.
    pub(crate) async fn set_worker_function(&mut self, is_wanted: bool) -> DbResult<()> {
        self.advisory_lock(FUNCTION_LOCK).await?;
        match (is_wanted, self.any(citus::EXISTS, params![]).await?) {
            (true, false) => self.script(citus::CREATE).await?,
            (false, true) => self.script(citus::DROP).await?,
            (true, true) | (false, false) => {}
        }
        self.commit().await
    }

    pub(crate) async fn is_distributed(&mut self) -> DbResult<bool> {
        let has_citus = "SELECT 1 FROM pg_extension WHERE extname = 'citus'";
        let has_shards = "SELECT 1 FROM pg_catalog.pg_dist_partition
                          WHERE logicalrelid = to_regclass('cubbyhole.records') AND partmethod = 'h'";
        Ok(self.dialect() != Dialect::Sqlite
            && self.any(has_citus, params![]).await?
            && self.any(has_shards, params![]).await?)
    }
}
