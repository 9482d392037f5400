//! Numbered, reversible migrations. All that are due run in one transaction, under a lock.

use std::time::Duration;

use serde::Serialize;

use crate::{
    AdminError, Store, StoreOptions,
    db::{Conn, Db, DbResult, Dialect, params},
};

/// "cubbyMIG" in ASCII. Advisory locks are shared with whatever else uses the database.
const MIGRATION_LOCK: i64 = 0x6375_6262_794d_4947;
const TIMEOUT: Duration = Duration::from_secs(3600);
const DISTRIBUTED_TABLES: [&str; 3] = ["tenant_usage", "installs", "records"];

/// A released migration is never edited. Its version is its position, from 1.
struct Migration {
    postgres: &'static str,
    sqlite: &'static str,
    /// Going down drops these: each with whether its rows are data that an operator would miss.
    tables: &'static [(&'static str, bool)],
}

const MIGRATIONS: [Migration; 2] = [
    Migration {
        postgres: include_str!("../migrations/postgres/1-storage.sql"),
        sqlite: include_str!("../migrations/sqlite/1-storage.sql"),
        tables: &[
            ("records", true),
            ("installs", true),
            ("extensions", true),
            ("components", true),
            ("tenant_usage", false),
            ("tenants", true),
        ],
    },
    Migration {
        postgres: include_str!("../migrations/postgres/2-service.sql"),
        sqlite: include_str!("../migrations/sqlite/2-service.sql"),
        tables: &[("tokens", true), ("hosts", true), ("leases", false)],
    },
];
const LATEST: u32 = MIGRATIONS.len() as u32;

/// Where to migrate to.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct MigrateOptions {
    /// The schema version; the latest if none. Version 0 has no tables.
    pub to: Option<u32>,
    /// The operator's word that going down may drop data.
    pub drop_data: bool,
    /// Distribute the tenants' tables over a Citus cluster. Runners must start again after it.
    pub citus: bool,
}

/// What a migration did.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Migrated {
    /// The schema version before.
    pub from: u32,
    /// The schema version now.
    pub to: u32,
    /// Whether the tables are distributed by Citus.
    pub distributed: bool,
}

impl Store {
    /// Moves the database's schema up or down.
    pub async fn migrate(
        options: &StoreOptions,
        target: MigrateOptions,
    ) -> Result<Migrated, AdminError> {
        let db = Db::connect(options).await?;
        let migrated = migrate(&db, &target).await;
        db.close().await;
        migrated
    }
}

/// Makes sure that the schema is the one that this release uses.
pub(crate) async fn prepare(db: &Db, may_migrate: bool) -> Result<(), AdminError> {
    let version = version(&mut db.conn().await.map_err(failed)?).await?;
    if version < LATEST && !may_migrate {
        return Err(AdminError::Setup(format!(
            "the database has schema version {version}, and this release needs {LATEST}; \
             run `cubbyhole migrate`"
        )));
    }
    if version < LATEST {
        migrate(db, &MigrateOptions::default()).await?;
    }
    if db.dialect() != Dialect::Sqlite {
        inspect_server(db).await.map_err(failed)?;
    }
    Ok(())
}

async fn inspect_server(db: &Db) -> DbResult<()> {
    let is_distributed = is_distributed(&mut db.conn().await?).await?;
    if is_distributed {
        db.mark_distributed();
    }
    let sql = "SELECT (current_setting('fsync') = 'off'
                    OR current_setting('synchronous_commit') = 'off')::int::bigint";
    if db.conn().await?.count(sql, params![]).await? > 0 {
        tracing::info!("Postgres has fsync or synchronous_commit off, so a crash can lose writes");
    }
    Ok(())
}

/// The operator runs migrations, and needs the database's own words to mend a failure.
fn failed(cause: crate::db::DbError) -> AdminError {
    AdminError::Setup(format!("cannot prepare the database: {cause}"))
}

async fn migrate(db: &Db, target: &MigrateOptions) -> Result<Migrated, AdminError> {
    let to = target.to.unwrap_or(LATEST);
    if to > LATEST {
        return Err(AdminError::Setup(format!(
            "there is no schema version {to}; the latest is {LATEST}"
        )));
    }
    if target.citus && (to == 0 || db.dialect() == Dialect::Sqlite) {
        return Err(AdminError::Setup(
            "Citus needs a Postgres database, and tables to distribute".into(),
        ));
    }
    let mut conn = db.conn().await.map_err(failed)?.with_timeout(TIMEOUT);
    conn.begin().await.map_err(failed)?;
    conn.advisory_lock(MIGRATION_LOCK).await.map_err(failed)?;
    let from = version(&mut conn).await?;
    if !target.drop_data
        && let Some(table) = table_with_data(&mut conn, to, from).await.map_err(failed)?
    {
        return Err(AdminError::NeedsConsent(format!(
            "going down to schema version {to} would drop data, such as the {table}"
        )));
    }
    let distributed = change(&mut conn, from, to, target.citus).await.map_err(failed)?;
    conn.commit().await.map_err(failed)?;
    Ok(Migrated { from, to, distributed })
}

async fn version(conn: &mut Conn) -> Result<u32, AdminError> {
    let read = async {
        let exists = match conn.dialect() {
            Dialect::Sqlite => "SELECT count(*) FROM sqlite_schema WHERE name = 'migrations'",
            // Unlike a cached name look-up, this sees what the last holder of the lock did.
            _ => {
                "SELECT count(*) FROM pg_tables WHERE schemaname = 'cubbyhole' AND tablename = 'migrations'"
            }
        };
        if conn.count(exists, params![]).await? == 0 {
            return Ok(None);
        }
        let sql =
            "SELECT version, written_by FROM cubbyhole.migrations ORDER BY version DESC LIMIT 1";
        let row = conn.row(sql, params![]).await?;
        row.map(|row| Ok((row.count(0)?, row.get::<String>(1)?))).transpose()
    };
    match read.await.map_err(failed)? {
        None => Ok(0),
        Some((version, _)) if version <= LATEST.into() => Ok(version as u32),
        Some((version, release)) => Err(AdminError::Setup(format!(
            "the database has schema version {version}, from Cubbyhole {release}, and this \
             release ({}) knows {LATEST} at most; upgrade Cubbyhole",
            env!("CARGO_PKG_VERSION")
        ))),
    }
}

fn between(low: u32, high: u32) -> impl DoubleEndedIterator<Item = (i64, &'static Migration)> {
    (low..high).map(|index| (i64::from(index) + 1, &MIGRATIONS[index as usize]))
}

async fn table_with_data(conn: &mut Conn, to: u32, from: u32) -> DbResult<Option<&'static str>> {
    let tables: Vec<_> = between(to, from).flat_map(|(_, migration)| migration.tables).collect();
    for (table, is_data) in tables {
        if conn.dialect() != Dialect::Sqlite {
            conn.script(&format!("LOCK TABLE cubbyhole.{table}")).await?;
        }
        let sql = format!("SELECT 1 FROM cubbyhole.{table} LIMIT 1");
        if *is_data && conn.row(&sql, params![]).await?.is_some() {
            return Ok(Some(table));
        }
    }
    Ok(None)
}

/// Returns whether the tables are distributed afterwards.
async fn change(conn: &mut Conn, from: u32, to: u32, distribute: bool) -> DbResult<bool> {
    let is_sqlite = conn.dialect() == Dialect::Sqlite;
    if from == 0 && to > 0 {
        // Even with IF NOT EXISTS this needs a privilege that a schema's owner may lack.
        let exists = "SELECT count(*) FROM pg_namespace WHERE nspname = 'cubbyhole'";
        if !is_sqlite && conn.count(exists, params![]).await? == 0 {
            conn.script("CREATE SCHEMA cubbyhole").await?;
        }
        conn.script(
            "CREATE TABLE cubbyhole.migrations (
                 version bigint PRIMARY KEY, written_by text NOT NULL, applied_at bigint NOT NULL)",
        )
        .await?;
    }
    for (version, migration) in between(from, to) {
        conn.script(if is_sqlite { migration.sqlite } else { migration.postgres }).await?;
        let sql = "INSERT INTO cubbyhole.migrations VALUES ($1, $2, NOW_MS)";
        conn.execute(sql, params![version, env!("CARGO_PKG_VERSION")]).await?;
    }
    for (version, migration) in between(to, from).rev() {
        for (table, _) in migration.tables {
            conn.script(&format!("DROP TABLE cubbyhole.{table}")).await?;
        }
        conn.execute("DELETE FROM cubbyhole.migrations WHERE version = $1", params![version])
            .await?;
    }
    if from > 0 && to == 0 {
        conn.script("DROP TABLE cubbyhole.migrations").await?;
    }
    if is_sqlite {
        return Ok(false);
    }
    if distribute && !is_distributed(conn).await? {
        conn.script("CREATE EXTENSION IF NOT EXISTS citus").await?;
        for (position, table) in DISTRIBUTED_TABLES.into_iter().enumerate() {
            let beside = if position == 0 { "none" } else { "cubbyhole.tenant_usage" };
            // The coordinator's copy must go, or removed rows would live on in it.
            conn.script(&format!(
                "SELECT create_distributed_table('cubbyhole.{table}', 'tenant_id', colocate_with => '{beside}');
                 SELECT truncate_local_data_after_distributing_table('cubbyhole.{table}')"
            ))
            .await?;
        }
    }
    is_distributed(conn).await
}

async fn is_distributed(conn: &mut Conn) -> DbResult<bool> {
    if conn.count("SELECT count(*) FROM pg_extension WHERE extname = 'citus'", params![]).await?
        == 0
    {
        return Ok(false);
    }
    let sql = "SELECT count(*) FROM pg_catalog.pg_dist_partition
               WHERE logicalrelid = to_regclass('cubbyhole.records') AND partmethod = 'h'";
    Ok(conn.count(sql, params![]).await? > 0)
}
