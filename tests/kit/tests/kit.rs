//! The kit's own promises, on which every other test leans.

use std::{env, net::TcpStream, path::Path, process::Command};

use cubbyhole_testkit::{Backend, Database, Nats, Postgres, Process, on_both, wait_until};

fn listens(port: u16) -> bool {
    TcpStream::connect(("127.0.0.1", port)).is_ok()
}

async fn databases_share_nothing(backend: Backend) {
    let (first, second) = (Database::new(backend), Database::new(backend));
    first.execute("CREATE TABLE notes (n BIGINT); INSERT INTO notes VALUES (7)").await;
    second.execute("CREATE TABLE notes (n BIGINT)").await;
    assert_eq!(first.number("SELECT n FROM notes").await, 7);
    assert_eq!(second.number("SELECT count(*) FROM notes").await, 0);
}

on_both!(databases_share_nothing);

#[tokio::test]
async fn postgres_sorts_text_by_language_and_not_by_bytes() {
    let database = Database::new(Backend::Postgres);
    assert_eq!(database.number("SELECT count(*) WHERE 'ab' < 'B'").await, 1);
}

#[tokio::test]
async fn a_private_postgres_comes_back_with_its_data_and_new_settings() {
    let mut postgres = Postgres::start();
    let database = postgres.database();
    database.execute("CREATE TABLE notes AS SELECT 7::bigint AS n").await;
    postgres.crash();
    assert!(!listens(postgres.port()));
    postgres.restart_with(&["max_connections=23"]);
    assert_eq!(database.number("SELECT n FROM notes").await, 7);
    assert_eq!(database.number("SELECT current_setting('max_connections')::bigint").await, 23);
}

#[test]
fn nats_comes_back_on_its_port() {
    let mut nats = Nats::start_with("max_payload: 4096");
    nats.stop();
    assert!(!listens(nats.port()));
    nats.restart();
    assert!(listens(nats.port()));
}

#[test]
fn killing_the_tests_stops_their_servers_and_removes_their_folders() {
    const VICTIM: &str = "CUBBYHOLE_TEST_VICTIM";
    if env::var_os(VICTIM).is_some() {
        let (postgres, nats) = (Postgres::start(), Nats::start());
        eprintln!("ports {} {}", postgres.port(), nats.port());
        return wait_until("the kill", || false);
    }

    let temporary = cubbyhole_testkit::Folder::new();
    let reachable = std::os::unix::fs::PermissionsExt::from_mode(0o755);
    std::fs::set_permissions(temporary.path(), reachable).unwrap();
    let is_empty = |folder: &Path| folder.read_dir().unwrap().next().is_none();
    let mut victim = Process::spawn(
        Command::new(env::current_exe().unwrap())
            .args(["killing_the_tests", "--nocapture"])
            .env(VICTIM, "1")
            .env("TMPDIR", temporary.path()),
    );
    let line = victim.wait_for_stderr("ports ");
    let ports: Vec<u16> = line.split(' ').skip(1).map(|port| port.parse().unwrap()).collect();
    assert!(ports.iter().all(|port| listens(*port)) && !is_empty(temporary.path()));

    victim.kill();
    wait_until("the servers to stop", || !ports.iter().any(|port| listens(*port)));
    wait_until("the folders to go", || is_empty(temporary.path()));
}
