//! Postgres as operators run it: with TLS, passwords, few privileges, and PgBouncer.

use std::{fs, path::Path, process::Command};

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{
    Database, Folder, Postgres, Process, block_on, drop_root, free_port, tool,
};

use crate::{
    bank::{Bank, HASTY},
    history::Event,
    plan::rounds,
};

const PASSWORD: &str = "s3cret:p@ss/w#rd";
const PASSWORD_IN_URL: &str = "s3cret%3Ap%40ss%2Fw%23rd";
/// What every spelling of every password here contains.
const TELLTALE: &str = "s3cret";

/// A server that lets the role `cubby` in only with a password, and perhaps only over TLS.
struct Server {
    postgres: Postgres,
    folder: Folder,
}

impl Server {
    fn start(connection_type: &str) -> Self {
        let folder = Folder::new();
        let rules = format!(
            "host all postgres 127.0.0.1/32 trust\n\
             {connection_type} all cubby 127.0.0.1/32 scram-sha-256\n"
        );
        fs::write(folder.path().join("hba.conf"), rules).unwrap();
        certificate(folder.path(), "authority", &[]);
        certificate(folder.path(), "stranger", &[]);
        let signed = ["-CA", "authority.crt", "-CAkey", "authority.key"];
        let leaf =
            ["-addext", "basicConstraints=CA:FALSE", "-addext", "subjectAltName=IP:127.0.0.1"];
        certificate(folder.path(), "server", &[signed, leaf].concat());
        let file = |setting, name| format!("{setting}={}", folder.path().join(name).display());
        let postgres = Postgres::start_with(&[
            "ssl=on",
            &file("ssl_cert_file", "server.crt"),
            &file("ssl_key_file", "server.key"),
            &file("hba_file", "hba.conf"),
        ]);
        Self { postgres, folder }
    }

    /// An application's database, whose tables have the names of ours. The role may create nothing
    /// there, and read nothing.
    async fn applications_database(&self) -> Database {
        let database = self.postgres.database();
        let sql = format!(
            "CREATE ROLE cubby LOGIN PASSWORD '{PASSWORD}';
             CREATE TABLE public.records AS SELECT 41::bigint AS n;
             CREATE TABLE public.tenants AS SELECT 42::bigint AS n;
             CREATE TABLE public.migrations AS SELECT 43::bigint AS n"
        );
        database.execute(&sql).await;
        database
    }
}

fn certificate(folder: &Path, name: &str, args: &[&str]) {
    let mut openssl = Command::new(tool("openssl"));
    openssl.args([
        "req",
        "-x509",
        "-nodes",
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
    ]);
    openssl.args(["-subj", &format!("/CN={name}")]).args(args);
    openssl.args(["-keyout", &format!("{name}.key"), "-out", &format!("{name}.crt")]);
    drop_root(&mut openssl, folder);
    let mut openssl = Process::spawn(&mut openssl);
    assert!(openssl.wait().success());
}

/// With every library's every line in the log.
fn talkative(url: &str) -> Cli {
    Cli::at(url).env("CUBBYHOLE_LOG", "trace,cranelift=off,wasmtime=off,regalloc2=off")
}

#[track_caller]
fn assert_refused(url: &str, cause: &str) {
    let said = talkative(url).fails(1, &["tenant", "list"]);
    assert!(said.contains(cause) && !said.contains(TELLTALE), "{said}");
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
    let mut server = Server::start("hostssl");
    block_on(async {
        let database = server.applications_database().await;
        let place = format!("127.0.0.1:{}/{}", server.postgres.port(), database.name().unwrap());
        let trusting = |name: &str| {
            format!("sslmode=verify-full&sslrootcert={}/{name}.crt", server.folder.path().display())
        };
        let url =
            |password: &str, query: &str| format!("postgres://cubby:{password}@{place}?{query}");
        let (tls, stranger) = (trusting("authority"), trusting("stranger"));

        assert_refused(&url(PASSWORD_IN_URL, &tls), "permission denied for database");
        database.execute("CREATE SCHEMA cubbyhole AUTHORIZATION cubby").await;
        assert_refused(&url("s3cret-not", &tls), "password authentication failed");
        // Read naively, these end early and name a host. It is our own server, should one slip by.
        for separator in ['/', '#', '?'] {
            let bare = format!("x@127.0.0.1:{}{separator}s3cret", server.postgres.port());
            assert_refused(&url(&bare, &tls), "percent-encoding");
        }
        assert_refused(&url("x", "password=x&s3cret=y"), "percent-encoding");
        assert_refused(&url(PASSWORD_IN_URL, &stranger), "certificate");
        assert_refused(&url(PASSWORD_IN_URL, "sslmode=disable"), "no encryption");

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

struct PgBouncer {
    port: u16,
    folder: Folder,
}

impl PgBouncer {
    /// With fewer server connections than the runners have clients, so that they change hands.
    fn configure(postgres: &Postgres) -> Self {
        let (port, folder, server_port) = (free_port(), Folder::new(), postgres.port());
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={server_port}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = scram-sha-256\nauth_file = users.txt\n\
             pool_mode = transaction\ndefault_pool_size = 4\nserver_round_robin = 1\n\
             server_login_retry = 0.2\n"
        );
        fs::write(folder.path().join("pgbouncer.ini"), settings).unwrap();
        fs::write(folder.path().join("users.txt"), format!("\"cubby\" \"{PASSWORD}\"\n")).unwrap();
        Self { port, folder }
    }

    fn start(&self) -> Process {
        let mut command = Command::new(tool("pgbouncer"));
        drop_root(command.arg("pgbouncer.ini"), self.folder.path());
        let mut process = Process::spawn(&mut command);
        process.wait_for_stderr("process up");
        process
    }
}

#[test]
fn runners_work_behind_pgbouncer_as_it_and_postgres_restart() {
    let mut server = Server::start("host");
    let pooler = PgBouncer::configure(&server.postgres);
    let mut process = pooler.start();
    block_on(async {
        let database = server.applications_database().await;
        let name = database.name().unwrap();
        database.execute(&format!("GRANT CREATE ON DATABASE {name} TO cubby")).await;
        let url = format!("postgres://cubby:{PASSWORD_IN_URL}@127.0.0.1:{}/{name}", pooler.port);
        let clis = [talkative(&url), talkative(&format!("{url}?pgbouncer=true"))];
        let mut bank = Bank::open_with(database, clis, HASTY).await;
        let restarts = rounds(1, 6);
        for _ in 0..restarts {
            bank.sees("writes", 100, Event::is_acknowledged).await;
            process.kill();
            bank.readiness_becomes(503, "database", "unavailable").await;
            process = pooler.start();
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
