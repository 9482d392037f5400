//! A server or a role that limits connections, time, or the text that it holds.

use std::{cell::Cell, time::Duration};

use cubbyhole_e2e::Cli;
use cubbyhole_rules::{Capability, Error, Guard, ListQuery, Manifest, Put, Version};
use cubbyhole_store::{Scope, Store, StoreOptions};
use cubbyhole_testkit::{PATIENCE, PgBouncer, Postgres, eventually};
use futures::future::join_all;
use sqlx::{Connection, PgConnection, raw_sql};
use tokio::{task::spawn_blocking, time::sleep};

const SESSIONS: &str = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'cubbyhole'";

fn patient(url: &str) -> StoreOptions {
    let mut options = StoreOptions::new(url);
    options.deadline = PATIENCE;
    options
}

/// An install for each of so many tenants.
async fn installs(store: &Store, tenants: usize) -> Vec<Scope> {
    let manifest = Manifest::new("notes", Version::new(1, 0, 0), [Capability::Storage]);
    store.add_extension(&manifest, None).await.unwrap();
    let mut scopes = Vec::new();
    for number in 0..tenants {
        let tenant = store.create_tenant(&format!("t{number}")).await.unwrap();
        let install = store.install(tenant.id, "notes", Default::default()).await.unwrap();
        scopes.push(store.scope(install.id).await.unwrap().unwrap());
    }
    scopes
}

async fn put(scope: &Scope, key: &str) -> Result<(), Error> {
    scope.put("default", key, Put::new("1"), Guard::None).await?.unwrap();
    Ok(())
}

#[tokio::test]
async fn callers_share_the_connections_that_a_role_may_have() {
    let mut postgres = Postgres::start_with(&["fsync=off"]);
    let database = postgres.database();
    let role =
        "CREATE ROLE few LOGIN CONNECTION LIMIT 5; CREATE SCHEMA cubbyhole AUTHORIZATION few";
    database.execute(role).await;
    let url = format!("{}?user=few", database.url());
    let store = Store::open(patient(&url)).await.unwrap();
    let scopes = installs(&store, 8).await;

    let (rounds, is_over) = (Cell::new(0), Cell::new(false));
    let call = async |caller: usize| {
        let (scope, key) = (&scopes[caller % scopes.len()], caller.to_string());
        while !is_over.get() {
            put(scope, &key).await.unwrap();
            assert!(scope.get("default", &key).await.unwrap().is_some());
            assert!(!scope.list("default", &ListQuery::default()).await.unwrap().items.is_empty());
            rounds.set(rounds.get() + 1);
        }
    };
    let command = async {
        eventually("the callers to get going", async || rounds.get() > 100).await;
        let cli = Cli::at(&url);
        spawn_blocking(move || cli.ok(&["tenant", "create", "late", "--deadline", "60s"]))
            .await
            .unwrap();
        is_over.set(true);
    };
    tokio::join!(join_all((0..32).map(call)), command);
    assert!(postgres.process().stderr().contains("too many connections for role"));
    eventually("idle connections to close", async || database.number(SESSIONS).await == 1).await;
}

#[tokio::test]
async fn a_runner_that_was_never_refused_leaves_the_last_connection_to_a_command() {
    let mut postgres = Postgres::start_with(&["fsync=off", "log_connections=on"]);
    let database = postgres.database();
    database.execute("CREATE ROLE few LOGIN; CREATE SCHEMA cubbyhole AUTHORIZATION few").await;
    let url = format!("{}?user=few", database.url());
    let setup = Store::open(patient(&url)).await.unwrap();
    let install = installs(&setup, 1).await[0].install_id();
    setup.close().await;
    drop(setup);
    eventually("its sessions to end", async || database.number(SESSIONS).await == 0).await;
    database.execute("ALTER ROLE few CONNECTION LIMIT 5").await;

    let log = postgres.process();
    let logins = || log.stderr().matches("connection authorized: user=few").count();
    let before = logins();

    // Each export keeps a connection.
    let store = Store::open(patient(&url)).await.unwrap();
    let mut exports = Vec::new();
    for _ in 0..4 {
        exports.push(store.export(install, Default::default()).await.unwrap());
    }
    let fifth = tokio::spawn(async move { store.export(install, Default::default()).await });
    eventually("a fifth login", async || logins() >= before + 5).await;
    let cli = Cli::at(&url);
    spawn_blocking(move || cli.ok(&["tenant", "list"])).await.unwrap();
    drop(exports);
    fifth.await.unwrap().unwrap();
}

#[tokio::test]
async fn commits_that_get_no_answer_keep_their_place_under_the_cap() {
    let mut postgres = Postgres::start_with(&["fsync=off"]);
    let database = postgres.database();
    let setup = Store::open(patient(database.url())).await.unwrap();
    let ids: Vec<_> = installs(&setup, 30).await.iter().map(Scope::install_id).collect();
    setup.close().await;
    postgres.execute("ALTER SYSTEM SET synchronous_standby_names = 'nobody'");
    postgres.restart();

    let mut options = StoreOptions::new(database.url());
    (options.connections, options.deadline) = (1, Duration::from_millis(500));
    let (mut store, mut scopes) = (None, Vec::new());
    // So short a deadline may pass on a busy machine.
    eventually("a store with every scope", async || {
        if store.is_none() {
            store = Store::open(options.clone()).await.ok();
        }
        if let Some(store) = &store {
            scopes.extend(store.scope(ids[scopes.len()]).await.ok().flatten());
        }
        scopes.len() == ids.len()
    })
    .await;

    let write = async |(turn, scope): (u32, &Scope)| {
        sleep(turn * Duration::from_millis(200)).await;
        put(scope, "k").await.unwrap_err()
    };
    let errors = join_all((0..).zip(&scopes).map(write)).await;
    assert!(errors.contains(&Error::OutcomeUnknown) && errors.contains(&Error::Unavailable));
    let stuck = database.number(&format!("{SESSIONS} AND wait_event = 'SyncRep'")).await;
    assert!((1..=3).contains(&stuck), "{stuck} of a cap of 9 are stuck");
    eventually("a read", async || scopes[0].get("default", "k").await == Ok(None)).await;

    postgres.execute("ALTER SYSTEM RESET synchronous_standby_names");
    postgres.execute("SELECT pg_reload_conf()");
    for scope in &scopes {
        eventually("a write", async || put(scope, "k").await.is_ok()).await;
    }
}

#[tokio::test]
async fn an_export_outlasts_a_roles_timeouts() {
    const LONGER: Duration = Duration::from_millis(1500);
    let postgres = Postgres::start_with(&["fsync=off"]);
    let database = postgres.database();
    let scope = installs(&Store::open(patient(database.url())).await.unwrap(), 1).await.remove(0);
    join_all((0..300).map(async |key: u32| put(&scope, &key.to_string()).await.unwrap())).await;
    // Postgres has `transaction_timeout` from 17 on.
    let role = "CREATE ROLE hasty SUPERUSER LOGIN; DO $$ DECLARE timeout text; BEGIN
        FOR timeout IN SELECT name FROM pg_settings WHERE name IN ('statement_timeout',
            'lock_timeout', 'idle_in_transaction_session_timeout', 'transaction_timeout')
        LOOP EXECUTE format('ALTER ROLE hasty SET %I = 1000', timeout); END LOOP; END $$";
    database.execute(role).await;
    let pooler = PgBouncer::start(&postgres, "hasty", "x", &[]);

    for port in [postgres.port(), pooler.port()] {
        let url = format!("postgres://hasty:x@127.0.0.1:{port}/{}", database.name().unwrap());
        let store = Store::open(patient(&url)).await.unwrap();
        let mut stranger = PgConnection::connect(database.url()).await.unwrap();
        raw_sql("BEGIN; LOCK cubbyhole.records").execute(&mut stranger).await.unwrap();
        let unlock = async {
            sleep(LONGER).await;
            stranger.close().await.unwrap();
        };
        let read = async {
            let mut export = store.export(scope.install_id(), Default::default()).await.unwrap();
            export.next_chunk().await.unwrap();
            sleep(LONGER).await;
            while export.next_chunk().await.unwrap().is_some() {}
            export.done()
        };
        assert_eq!(tokio::join!(read, unlock).0, 300);
    }
}

#[test]
fn a_label_is_stored_or_refused_for_the_databases_encoding() {
    let postgres = Postgres::start_with(&["fsync=off"]);
    let create = "CREATE DATABASE old TEMPLATE template0 ENCODING LATIN1 LOCALE_PROVIDER libc";
    postgres.execute(create);
    let cli = Cli::at(&format!("{}?dbname=old", postgres.url()));
    let said = cli.fails(1, &["token", "create", "--operator", "--label", "日本"]);
    assert!(said.contains("encoding cannot hold") && said.contains("LATIN1"), "{said}");
    cli.ok(&["token", "create", "--operator", "--label", "café"]);
    assert_eq!(cli.json(&["token", "list"])[0]["label"], "café");

    cli.ok(&["demo"]);
    cli.ok(&["kv", "put", "demo-acme/demo-counter", "default", "日本", "\"語\""]);
    assert_eq!(cli.ok(&["kv", "get", "demo-acme/demo-counter", "default", "日本"]), "\"語\"");
}
