//! A stranger that keeps every writer waiting.

use cubbyhole_testkit::{Backend, Database};
use sqlx::{Connection, PgConnection, SqliteConnection, raw_sql};

/// Runs `during` while another session holds the lock that writes need.
pub async fn while_locked(database: &Database, during: impl AsyncFnOnce()) {
    match database.backend() {
        Backend::Sqlite => {
            let mut session = SqliteConnection::connect(database.url()).await.unwrap();
            // SQLite's own waiting backs off so far that it may never find the file free.
            raw_sql("PRAGMA busy_timeout = 0").execute(&mut session).await.unwrap();
            let lock = async || raw_sql("BEGIN IMMEDIATE").execute(&mut session).await.is_ok();
            cubbyhole_testkit::eventually("SQLite's lock", lock).await;
            during().await;
            session.close().await.unwrap();
        }
        Backend::Postgres => {
            let mut session = PgConnection::connect(database.url()).await.unwrap();
            let lock = raw_sql("BEGIN; SELECT FROM cubbyhole.tenant_usage FOR UPDATE");
            lock.execute(&mut session).await.unwrap();
            during().await;
            session.close().await.unwrap();
        }
    }
}
