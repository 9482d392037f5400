//! Numbered, reversible migrations. All that are due run in one transaction, under a lock.
//!
//! Runners of earlier releases may be up meanwhile. After a migration they must go on rightly or
//! refuse clearly, which `scripts/check-release` tests.

use std::time::{Duration, Instant};

use serde::Serialize;

use crate::{
    AdminError, Store, StoreOptions,
    db::{Conn, Db, DbError, DbResult, params},
};

/// "cubbyMIG" in ASCII. Advisory locks are shared with whatever else uses the database.
const MIGRATION_LOCK: i64 = 0x6375_6262_794d_4947;
const TIMEOUT: Duration = Duration::from_secs(3600);
/// While a migration waits for a table, so does every runner that comes after it. So it waits only
/// this long at a time, and lets them through in between.
const LOCK_WAIT: Duration = Duration::from_millis(250);
const LOCK_PAUSE: Duration = Duration::from_secs(1);

/// A released migration is never edited. Its version is its position, from 1.
struct Migration {
    postgres: &'static str,
    sqlite: &'static str,
    /// Going down drops these: each with whether its rows are data that an operator would miss.
    tables: &'static [(&'static str, bool)],
    /// What else going down takes, a statement at a time, as Citus needs it.
    reverse: &'static [&'static str],
}

const MIGRATIONS: [Migration; 4] = [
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
        reverse: &[],
    },
    Migration {
        postgres: include_str!("../migrations/postgres/2-service.sql"),
        sqlite: include_str!("../migrations/sqlite/2-service.sql"),
        tables: &[("tokens", true), ("hosts", true), ("leases", false)],
        reverse: &[],
    },
    Migration {
        postgres: include_str!("../migrations/postgres/3-reservations.sql"),
        sqlite: include_str!("../migrations/sqlite/3-reservations.sql"),
        tables: &[],
        reverse: &[
            "ALTER TABLE cubbyhole.tenant_usage DROP COLUMN reserved_by",
            "ALTER TABLE cubbyhole.tenant_usage DROP COLUMN reserved_until",
        ],
    },
    Migration {
        postgres: include_str!("../migrations/postgres/4-jobs.sql"),
        sqlite: include_str!("../migrations/sqlite/4-jobs.sql"),
        tables: &[],
        reverse: &[
            "DROP INDEX cubbyhole.records_by_due_time",
            "ALTER TABLE cubbyhole.records DROP COLUMN due_at",
            "DROP INDEX cubbyhole.installs_by_due_time",
            "ALTER TABLE cubbyhole.installs DROP COLUMN due_at",
        ],
    },
];
const LATEST: u32 = MIGRATIONS.len() as u32;
const FIRST_WITH_WORKER_FUNCTION: u32 = 3;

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
        let db = options.connect().await?;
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
    db.inspect_server().await.map_err(failed)
}

/// Fails if the schema was moved down under a running store, whose commits may need what is gone.
pub(crate) async fn check_not_moved_down(db: &Db) -> DbResult<()> {
    let sql = "SELECT coalesce(max(version), 0) FROM cubbyhole.migrations";
    let version: u64 = db.conn().await?.one(sql, params![]).await?;
    if version >= LATEST.into() {
        return Ok(());
    }
    Err(DbError::declined(format!(
        "the schema was moved down to version {version}, and this release needs {LATEST}; \
         stop this runner, or run `cubbyhole migrate`"
    )))
}

/// The operator runs migrations, and needs the database's own words to mend a failure.
fn failed(cause: DbError) -> AdminError {
    AdminError::Setup(format!("cannot prepare the database: {cause}"))
}

async fn migrate(db: &Db, target: &MigrateOptions) -> Result<Migrated, AdminError> {
    let to = target.to.unwrap_or(LATEST);
    if to > LATEST {
        return Err(AdminError::Setup(format!(
            "there is no schema version {to}; the latest is {LATEST}"
        )));
    }
    if target.citus && (to == 0 || db.dialect().is_embedded()) {
        return Err(AdminError::Setup(
            "Citus needs a Postgres database, and tables to distribute".into(),
        ));
    }
    let started = Instant::now();
    loop {
        let mut conn = db.conn().await.map_err(failed)?.with_timeout(TIMEOUT);
        conn.advisory_lock(MIGRATION_LOCK).await.map_err(failed)?;
        let from = version(&mut conn).await?;
        match apply(&mut conn, from, to, target).await {
            Err(cause) if cause.is_locked() && started.elapsed() < TIMEOUT => {
                if started.elapsed() < LOCK_WAIT + LOCK_PAUSE {
                    tracing::warn!("the migration waits for a long transaction, such as a backup");
                }
            }
            outcome => return outcome.map_err(failed)?,
        }
        conn.end().await;
        tokio::time::sleep(LOCK_PAUSE).await;
    }
}

/// The inner error is a refusal, and the outer one the database's.
async fn apply(
    conn: &mut Conn,
    from: u32,
    to: u32,
    target: &MigrateOptions,
) -> DbResult<Result<Migrated, AdminError>> {
    conn.limit_lock_waits(LOCK_WAIT).await?;
    // All locks come first, so that no index is built by an attempt that then has to give up.
    if from > 0 && from != to {
        conn.lock_tenants_tables().await?;
    }
    if !target.drop_data
        && let Some(table) = table_with_data(conn, to, from).await?
    {
        return Ok(Err(AdminError::NeedsConsent(format!(
            "going down to schema version {to} would drop data, such as the {table}"
        ))));
    }
    let was_distributed = conn.is_distributed().await?;
    change(conn, from, to).await?;
    if target.citus {
        conn.distribute().await?;
    }
    let distributed = conn.is_distributed().await?;
    conn.commit().await?;
    if distributed || was_distributed {
        conn.set_worker_function(to >= FIRST_WITH_WORKER_FUNCTION).await?;
    }
    Ok(Ok(Migrated { from, to, distributed }))
}

async fn version(conn: &mut Conn) -> Result<u32, AdminError> {
    let read = async {
        if !conn.has_table("migrations").await? {
            return Ok(None);
        }
        let sql =
            "SELECT version, written_by FROM cubbyhole.migrations ORDER BY version DESC LIMIT 1";
        conn.first::<(u64, String)>(sql, params![]).await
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
        conn.lock_table(table).await?;
        if *is_data
            && conn.any(&format!("SELECT 1 FROM cubbyhole.{table} LIMIT 1"), params![]).await?
        {
            return Ok(Some(table));
        }
    }
    Ok(None)
}

async fn change(conn: &mut Conn, from: u32, to: u32) -> DbResult<()> {
    let is_embedded = conn.dialect().is_embedded();
    if from == 0 && to > 0 {
        conn.create_schema().await?;
        conn.script(
            "CREATE TABLE cubbyhole.migrations (
                 version bigint PRIMARY KEY, written_by text NOT NULL, applied_at bigint NOT NULL)",
        )
        .await?;
    }
    for (version, migration) in between(from, to) {
        // Citus takes changes to distributed tables one statement at a time.
        let script = if is_embedded { migration.sqlite } else { migration.postgres };
        for statement in script.split_terminator(";\n") {
            conn.script(statement).await?;
        }
        let sql = "INSERT INTO cubbyhole.migrations VALUES ($1, $2, NOW_MS)";
        conn.execute(sql, params![version, env!("CARGO_PKG_VERSION")]).await?;
    }
    for (version, migration) in between(to, from).rev() {
        for statement in migration.reverse {
            conn.script(statement).await?;
        }
        for (table, _) in migration.tables {
            conn.script(&format!("DROP TABLE cubbyhole.{table}")).await?;
        }
        conn.execute("DELETE FROM cubbyhole.migrations WHERE version = $1", params![version])
            .await?;
    }
    if from > 0 && to == 0 {
        conn.script("DROP TABLE cubbyhole.migrations").await?;
    }
    Ok(())
}
