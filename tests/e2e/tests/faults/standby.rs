//! A server in recovery has stale data, so nothing may be read from it.

use cubbyhole_e2e::{Cli, Serve};
use cubbyhole_testkit::{PgBouncer, Postgres, wait_until};
use reqwest::blocking::Client;

const KEY: [&str; 3] = ["demo-acme/demo-counter", "default", "fresh"];
const REFUSAL: &str = "the server is in recovery";

/// A primary with a key that its standby lacks.
fn lagging() -> (Postgres, Postgres, Cli) {
    let primary = Postgres::start_with(&["fsync=off"]);
    let cli = Cli::at(&primary.url());
    cli.ok(&["demo"]);
    let standby = primary.standby();
    standby.execute("SELECT pg_wal_replay_pause()");
    cli.ok(&[&["kv", "put"][..], &KEY, &["1"]].concat());
    (primary, standby, cli)
}

#[test]
fn commands_refuse_a_standby_and_find_the_primary_among_the_hosts() {
    let (primary, standby, _) = lagging();
    let delete = [&["kv", "delete"][..], &KEY].concat();
    for parameters in ["", "?target_session_attrs=prefer-standby", "?pgbouncer=true"] {
        let cli = Cli::at(&format!("{}{parameters}", standby.url()));
        for command in [&delete[..], &["tenant", "list"], &["migrate"]] {
            let said = cli.fails(1, command);
            assert!(said.contains(REFUSAL), "{said}");
        }
    }
    let hosts = format!("127.0.0.1:{},127.0.0.1:{}", standby.port(), primary.port());
    let cli = Cli::at(&format!("postgres://postgres@{hosts}/postgres"));
    assert_eq!(cli.json(&delete)["deleted"], true);
}

#[test]
fn a_runner_whose_pooler_moves_to_a_standby_serves_nothing_until_the_promotion() {
    let (primary, standby, cli) = lagging();
    let token = cli.ok(&["token", "create", "--operator"]);
    let pooler = PgBouncer::start(&primary, "postgres", "x", &[]);
    let url = format!("postgres://postgres:x@127.0.0.1:{}/postgres", pooler.port());
    let runner = Serve::start(&Cli::at(&url), &[]);
    let http = Client::new();
    let ask = |url: String| http.get(url).bearer_auth(&token).send().unwrap().status();
    let statuses = || [ask(runner.url("/readyz")), ask(runner.admin_url("/v1/tenants"))];
    wait_until("the runner to be ready", || statuses() == [200, 200]);

    pooler.move_to(&standby);
    wait_until("a refusal", || statuses() == [503, 503] && runner.stderr().contains(REFUSAL));

    standby.execute("SELECT pg_wal_replay_resume()");
    standby.execute("SELECT pg_promote()");
    wait_until("the runner to use the new primary", || statuses() == [200, 200]);
}
