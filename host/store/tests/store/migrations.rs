use cubbyhole_store::{AdminError, MigrateOptions, Store, StoreOptions};
use cubbyhole_testkit::{Backend, Database, eventually, on_both};
use sqlx::{Connection, PgConnection, raw_sql};

use crate::world::*;

on_both!(
    migrations_go_down_and_up_and_drop_data_only_when_told,
    another_schema_version_is_refused_by_name,
    runners_can_migrate_an_empty_database_at_once,
);

async fn migrations_go_down_and_up_and_drop_data_only_when_told(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install("acme/desk").await;
    let migrate = async |to, drop_data| {
        let mut target = MigrateOptions::default();
        (target.to, target.drop_data) = (to, drop_data);
        let migrated = Store::migrate(&options(&world.database, KEY), target).await?;
        Ok::<_, AdminError>((migrated.from, migrated.to))
    };
    assert_eq!(migrate(Some(1), false).await, Ok((4, 1)));
    assert_eq!(world.store.ping().await, Err(cubbyhole_rules::Error::Unavailable));
    assert_eq!(migrate(None, false).await, Ok((1, 4)));
    assert_eq!(world.store.ping().await, Ok(()));

    world.furnish(&scope).await;
    let before = world.database.dump().await;
    assert!(matches!(migrate(Some(1), false).await, Err(AdminError::NeedsConsent(_))));
    assert_says(migrate(Some(0), false).await, "would drop data, such as the records");
    assert_says(migrate(Some(5), true).await, "the latest is 4");
    assert_eq!(world.database.dump().await, before);

    assert_eq!(migrate(Some(1), true).await, Ok((4, 1)));
    assert_eq!(migrate(None, false).await, Ok((1, 4)));
    assert_eq!(world.database.dump().await["records"], before["records"]);
    assert_eq!(migrate(Some(0), true).await, Ok((4, 0)));
    assert!(world.database.dump().await.is_empty());
    assert_eq!(migrate(None, false).await, Ok((0, 4)));
}

async fn another_schema_version_is_refused_by_name(backend: Backend) {
    let database = Database::new(backend);
    let mut hands_off = options(&database, KEY);
    hands_off.migrate = false;
    assert_says(Store::open(hands_off.clone()).await, "run `cubbyhole migrate`");
    Store::open(options(&database, KEY)).await.unwrap();
    Store::open(hands_off).await.unwrap().ping().await.unwrap();

    database.execute("INSERT INTO migrations VALUES (99, '7.1.0', 0)").await;
    assert_says(
        Store::open(options(&database, KEY)).await,
        "schema version 99, from Cubbyhole 7.1.0",
    );
}

async fn runners_can_migrate_an_empty_database_at_once(backend: Backend) {
    let database = Database::new(backend);
    let runners = (0..8).map(|_| tokio::spawn(Store::open(options(&database, KEY))));
    for opened in futures::future::join_all(runners).await {
        opened.unwrap().unwrap();
    }
    assert_eq!(database.number("SELECT count(*) FROM migrations").await, 4);
}

#[tokio::test]
async fn a_wrong_url_is_named_without_its_password() {
    let closed = cubbyhole_testkit::free_port();
    for (url, words) in [
        ("mysql://root:hunter2@127.0.0.1/db".to_owned(), "must start with postgres:// or sqlite:"),
        (
            format!("postgres://me:hunter2@127.0.0.1:{closed}/db"),
            "cannot open Postgres at 127.0.0.1",
        ),
        (format!("postgres://127.0.0.1:{closed}/db?pasword=hunter2"), "did you mean `password`?"),
        (format!("postgres://me:hunter2/x@127.0.0.1:{closed}/db"), "percent-encoding"),
        (format!("postgres://me:a?hunter2=@127.0.0.1:{closed}/db"), "cannot open Postgres"),
        ("sqlite::memory:".to_owned(), "a file's path"),
    ] {
        let refusal = Store::open(StoreOptions::new(url)).await.unwrap_err().to_string();
        assert!(refusal.contains(words) && !refusal.contains("hunter2"), "{refusal}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_migration_that_waits_for_a_backup_holds_up_no_runner() {
    let database = Database::new(Backend::Postgres);
    let migrate = |to| {
        let (options, mut target) = (options(&database, KEY), MigrateOptions::default());
        target.to = to;
        tokio::spawn(async move { Store::migrate(&options, target).await.unwrap().to })
    };
    migrate(Some(2)).await.unwrap();
    let mut backup = PgConnection::connect(database.url()).await.unwrap();
    raw_sql("BEGIN; SELECT FROM cubbyhole.tenant_usage").execute(&mut backup).await.unwrap();

    let migration = migrate(None);
    let waiting =
        "SELECT count(*) FROM pg_locks WHERE NOT granted AND relation = 'tenant_usage'::regclass";
    eventually("the migration's wait", async || database.number(waiting).await > 0).await;
    database.execute("SET statement_timeout = '30s'; UPDATE tenant_usage SET version = 0").await;
    assert!(!migration.is_finished());
    backup.close().await.unwrap();
    assert_eq!(migration.await.unwrap(), 4);
}
