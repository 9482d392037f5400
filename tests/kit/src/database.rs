//! An empty database for one test.

use std::{
    collections::BTreeMap,
    env, fmt,
    fs::File,
    path::{Path, PathBuf},
    thread,
};

use sqlx::{AssertSqlSafe, Connection, PgConnection, Row, SqliteConnection};
use uuid::Uuid;

use crate::{Folder, Postgres, block_on};

// Each table with a query for its rows, less a tenant's version, which only counts transactions.
const POSTGRES_TABLES: &str = "
    SELECT tablename::text, format('SELECT (to_jsonb(t) - %L)::text FROM %I.%I t',
        CASE tablename WHEN 'tenant_usage' THEN 'version' ELSE '' END, schemaname, tablename)
    FROM pg_tables WHERE schemaname IN ('cubbyhole', 'public')";
const SQLITE_TABLES: &str = "
    SELECT t.name,
        'SELECT ' || group_concat('quote(' || c.name || ')', ' || '','' || ') || ' FROM ' || t.name
    FROM sqlite_schema t, pragma_table_info(t.name) c
    WHERE t.type = 'table' AND (t.name, c.name) <> ('tenant_usage', 'version') GROUP BY t.name";

/// A kind of database.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Backend {
    /// A file.
    Sqlite,
    /// A database on a server.
    Postgres,
}

impl fmt::Display for Backend {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Sqlite => "SQLite",
            Self::Postgres => "Postgres",
        })
    }
}

/// An empty database. Keep the value for as long as the database is in use.
#[derive(Debug)]
pub struct Database {
    url: String,
    home: Home,
}

#[derive(Debug)]
enum Home {
    File { path: PathBuf, _folder: Folder },
    Server { name: String },
    Cluster { _turn: File },
}

impl Database {
    /// A SQLite file that does not exist yet, or a new database on the shared Postgres.
    pub fn new(backend: Backend) -> Self {
        match backend {
            Backend::Postgres => Postgres::shared().database(),
            Backend::Sqlite => {
                let folder = Folder::new();
                let path = folder.path().join("cubbyhole.db");
                let url = format!("sqlite:{}", path.display());
                Self { url, home: Home::File { path, _folder: folder } }
            }
        }
    }

    /// The database at `CUBBYHOLE_TEST_CITUS_URL`, with the schema `cubbyhole` dropped. A cluster
    /// is set up for one database, so this waits until no other test has it.
    ///
    /// Mark a test that calls this `#[ignore]`. The scripts run it when that variable is set.
    pub fn citus() -> Self {
        let url = env::var("CUBBYHOLE_TEST_CITUS_URL").unwrap_or_default();
        assert!(!url.is_empty(), "this test needs a Citus cluster: set CUBBYHOLE_TEST_CITUS_URL");
        let turn = File::create(env::temp_dir().join("cubbyhole-test-citus.lock"));
        let turn = turn.and_then(|file| file.lock().map(|()| file)).expect("lock the cluster");
        execute_blocking(&url, "DROP SCHEMA IF EXISTS cubbyhole CASCADE");
        Self { url, home: Home::Cluster { _turn: turn } }
    }

    pub(crate) fn create_on(server_url: &str) -> Self {
        let name = format!("test_{}", Uuid::new_v4().simple());
        execute_blocking(server_url, &format!("CREATE DATABASE {name}"));
        let (server, _) = server_url.rsplit_once('/').expect("the URL ends in a database");
        Self { url: format!("{server}/{name}"), home: Home::Server { name } }
    }

    /// Its kind.
    pub fn backend(&self) -> Backend {
        if self.path().is_some() { Backend::Sqlite } else { Backend::Postgres }
    }

    /// `sqlite:PATH` or `postgres://…`.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Its file, if it is SQLite.
    pub fn path(&self) -> Option<&Path> {
        match &self.home {
            Home::File { path, .. } => Some(path),
            Home::Server { .. } | Home::Cluster { .. } => None,
        }
    }

    /// Its name, if it is on a server that the kit started.
    pub fn name(&self) -> Option<&str> {
        match &self.home {
            Home::Server { name } => Some(name),
            Home::File { .. } | Home::Cluster { .. } => None,
        }
    }

    /// Runs statements behind the store's back. Cubbyhole's tables need no schema name.
    pub async fn execute(&self, sql: &str) {
        let statements = sqlx::raw_sql(AssertSqlSafe(sql));
        let done = match self.backend() {
            Backend::Sqlite => statements.execute(&mut self.sqlite().await).await.map(drop),
            Backend::Postgres => statements.execute(&mut self.postgres().await).await.map(drop),
        };
        done.unwrap_or_else(|error| panic!("{sql}: {error}"));
    }

    /// The 64-bit integer that a query such as `SELECT count(*) FROM records` gives.
    pub async fn number(&self, sql: &str) -> i64 {
        let query = sqlx::raw_sql(AssertSqlSafe(sql));
        let number = match self.backend() {
            Backend::Sqlite => {
                query.fetch_one(&mut self.sqlite().await).await.and_then(|row| row.try_get(0))
            }
            Backend::Postgres => {
                query.fetch_one(&mut self.postgres().await).await.and_then(|row| row.try_get(0))
            }
        };
        number.unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    /// Every row of every table that the database's own catalog lists, as text.
    pub async fn dump(&self) -> BTreeMap<String, Vec<String>> {
        let mut dump = BTreeMap::new();
        macro_rules! walk {
            ($connection:expr, $queries:expr) => {{
                let mut connection = $connection;
                let tables = sqlx::query($queries).fetch_all(&mut connection).await;
                for table in tables.expect("list the tables") {
                    let query = sqlx::query(AssertSqlSafe(table.get::<String, _>(1)));
                    let rows = query.fetch_all(&mut connection).await.expect("read a table");
                    let mut rows: Vec<String> = rows.iter().map(|row| row.get(0)).collect();
                    rows.sort();
                    dump.insert(table.get(0), rows);
                }
            }};
        }
        match self.backend() {
            Backend::Postgres => walk!(self.postgres().await, POSTGRES_TABLES),
            Backend::Sqlite => walk!(self.sqlite().await, SQLITE_TABLES),
        }
        dump
    }

    async fn sqlite(&self) -> SqliteConnection {
        let url = format!("{}?mode=rwc", self.url);
        SqliteConnection::connect(&url).await.expect("open the SQLite file")
    }

    async fn postgres(&self) -> PgConnection {
        let mut connection = PgConnection::connect(&self.url).await.expect("connect to Postgres");
        let search_path = sqlx::raw_sql("SET search_path = cubbyhole, public");
        search_path.execute(&mut connection).await.expect("set the search path");
        connection
    }
}

/// On a thread of its own, since the caller may or may not be in a Tokio runtime.
pub(crate) fn execute_blocking(url: &str, sql: &str) {
    let execute = async {
        let mut connection = PgConnection::connect(url).await?;
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut connection).await?;
        connection.close().await
    };
    let done = thread::scope(|scope| scope.spawn(|| block_on(execute)).join());
    done.expect("the thread ends").unwrap_or_else(|error| panic!("{sql}: {error}"));
}
