//! Postgres as operators run it: with TLS, passwords, few privileges, and PgBouncer.

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Database, PgBouncer, Postgres, block_on};
use sqlx::{Connection, PgConnection, Row, raw_sql};

use crate::{
    bank::{Bank, HASTY},
    history::Event,
    plan::rounds,
    secured::{PASSWORD, PASSWORD_IN_URL, Server, TELLTALE, assert_refused, talkative},
};

/// An application's database, whose tables have the names of ours. The role may create nothing
/// there, and read nothing.
async fn applications_database(server: &Server) -> Database {
    let database = server.postgres.database();
    let sql = format!(
        "CREATE ROLE cubby LOGIN PASSWORD '{PASSWORD}';
         CREATE TABLE public.records AS SELECT 41::bigint AS n;
         CREATE TABLE public.tenants AS SELECT 42::bigint AS n;
         CREATE TABLE public.migrations AS SELECT 43::bigint AS n"
    );
    database.execute(&sql).await;
    database
}

async fn assert_discreet(bank: &Bank) {
    for runner in &bank.runners {
        assert!(runner.stderr().contains("the database is unavailable"));
        assert!(!(runner.stderr() + &runner.stdout()).contains(TELLTALE));
    }
    let theirs =
        "SELECT r.n + t.n + m.n FROM public.records r, public.tenants t, public.migrations m";
    assert_eq!(bank.database.number(theirs).await, 41 + 42 + 43);
    let public = "SELECT count(*) FROM pg_class WHERE relnamespace = 'public'::regnamespace";
    assert_eq!(bank.database.number(public).await, 3);
}

#[test]
fn a_plain_role_works_over_tls_beside_an_applications_tables() {
    let mut server = Server::start();
    block_on(async {
        let database = applications_database(&server).await;
        let place = format!("127.0.0.1:{}/{}", server.postgres.port(), database.name().unwrap());
        let trusting = |name: &str| {
            format!("sslmode=verify-full&sslrootcert={}/{name}.crt", server.folder.path().display())
        };
        let url =
            |password: &str, query: &str| format!("postgres://cubby:{password}@{place}?{query}");
        let (tls, stranger) = (trusting("authority"), trusting("stranger"));
        let refused = |url: String, cause| assert_refused(&talkative(&url), cause);

        refused(url(PASSWORD_IN_URL, &tls), "permission denied for database");
        database.execute("CREATE SCHEMA cubbyhole AUTHORIZATION cubby").await;
        refused(url("s3cret-not", &tls), "password authentication failed");
        // Read naively, these end early and name a host. It is our own server, should one slip by.
        for (separator, cause) in [
            ('/', "percent-encoding"),
            ('?', "percent-encoding"),
            ('#', "password authentication failed"),
        ] {
            let bare = format!("x@127.0.0.1:{}{separator}s3cret", server.postgres.port());
            refused(url(&bare, &tls), cause);
        }
        refused(url("x", "password=x&s3cret=y"), "percent-encoding");
        refused(url(PASSWORD_IN_URL, &stranger), "certificate");

        let from_environment = talkative(&format!("postgres://cubby@{place}?{tls}"));
        let clis =
            [talkative(&url(PASSWORD_IN_URL, &tls)), from_environment.env("PGPASSWORD", PASSWORD)];
        let mut bank = Bank::open_with(database, clis, HASTY).await;
        bank.sees("writes", rounds(100, 1000), Event::is_acknowledged).await;

        // A password that stops working is an outage like any other.
        bank.database.execute("ALTER ROLE cubby PASSWORD 'changed'").await;
        server.postgres.restart();
        bank.readiness_becomes(503, "database", "unavailable").await;
        bank.runners[0].wait_for_stderr("password authentication failed");
        bank.runners[1].wait_for_stderr("password authentication failed");
        bank.database.execute(&format!("ALTER ROLE cubby PASSWORD '{PASSWORD}'")).await;
        bank.close(1).await;
        assert_discreet(&bank).await;
    });
}

#[test]
fn runners_work_behind_pgbouncer_as_it_and_postgres_restart() {
    let mut server = Server::start();
    let mut pooler = PgBouncer::start(&server.postgres, "cubby", PASSWORD, &[]);
    block_on(async {
        let database = applications_database(&server).await;
        let name = database.name().unwrap();
        database.execute(&format!("GRANT CREATE ON DATABASE {name} TO cubby")).await;
        let url = format!("postgres://cubby:{PASSWORD_IN_URL}@127.0.0.1:{}/{name}", pooler.port());
        let clis = [talkative(&url), talkative(&format!("{url}?pgbouncer=true"))];
        let mut bank = Bank::open_with(database, clis, HASTY).await;
        let restarts = rounds(1, 6);
        for _ in 0..restarts {
            bank.sees("writes", 100, Event::is_acknowledged).await;
            pooler.kill();
            bank.readiness_becomes(503, "database", "unavailable").await;
            pooler.restart();
            bank.works().await;
            server.postgres.crash();
            bank.readiness_becomes(503, "database", "unavailable").await;
            server.postgres.restart();
            bank.works().await;
        }
        bank.close(2 * restarts).await;
        assert_discreet(&bank).await;
    });
}

#[tokio::test]
async fn a_pgbouncer_that_refuses_nothing_is_detected_and_keeps_nothing_of_ours() {
    let postgres = Postgres::start_with(&["fsync=off"]);
    let settings =
        ["ignore_startup_parameters = options, extra_float_digits", "default_pool_size = 1"];
    let pooler = PgBouncer::start(&postgres, "postgres", "x", &settings);
    let url = format!("postgres://postgres:x@127.0.0.1:{}/postgres", pooler.port());
    for tenant in ["acme", "globex"] {
        Cli::at(&url).ok(&["tenant", "create", tenant]);
    }
    let left = "SELECT (SELECT count(*) FROM pg_prepared_statements) + count(*) FROM pg_settings
                WHERE source = 'session' AND name ~ 'timeout|enable_|plan_cache'";
    let mut next_client = PgConnection::connect(&url).await.unwrap();
    assert_eq!(raw_sql(left).fetch_one(&mut next_client).await.unwrap().get::<i64, _>(0), 0);
}
