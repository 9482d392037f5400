//! The steps to back up and restore, each of which must end with a working runner.

use std::{fs, os::unix::fs::PermissionsExt};

use cubbyhole_e2e::{Cli, Serve};
use cubbyhole_testkit::{PgBouncer, Postgres, repository};
use reqwest::blocking::Client;
use serde_json::Value;

use crate::page::{examples, run};

const INSTALL: &str = "demo-acme/demo-counter";
const KEY_FILE: &str = "CUBBYHOLE_MASTER_KEY_FILE";

struct Steps {
    back_up: String,
    restore: String,
    file: &'static str,
}

/// For Postgres and for SQLite.
fn steps() -> [Steps; 2] {
    let [_, dump, copy, save_key, load, put_back, add_key] = examples("backups.md", "sh");
    [(dump, load, "backup.dump"), (copy, put_back, "backup.db")].map(|(back_up, restore, file)| {
        Steps { back_up: back_up + &save_key, restore: restore + &add_key, file }
    })
}

#[track_caller]
fn type_in(cli: &Cli, script: &str) {
    // A shell goes on after an `&&` that fails, so silence counts too.
    let outcome = run(cli, script);
    assert_eq!((outcome.code, &*outcome.stderr), (Some(0), ""), "{script}");
}

fn contents(cli: &Cli) -> (String, Value, Value) {
    let export = cli.ok(&["export", INSTALL]);
    let records = export.split_once('\n').unwrap().1.to_owned();
    (records, cli.json(&["installs"]), cli.json(&["token", "list"]))
}

/// Fills `from`, backs it up beside a runner, and restores it as `to`.
fn assert_restores(steps: &Steps, from: &Cli, to: &Cli) {
    let _runner = Serve::start(from, &[]);
    from.ok(&["demo"]);
    from.ok(&["kv", "put", INSTALL, "default", "日本", "\"語\""]);
    assert_eq!(from.run_with_input(&["secrets", "set", INSTALL, "door"], "sesame").code, Some(0));
    let token = from.ok(&["token", "create", "--operator"]);
    // The second night's backup takes the place of the first.
    type_in(from, &steps.back_up);
    from.ok(&["call", INSTALL, "increment"]);
    type_in(from, &steps.back_up);
    for name in [steps.file, "backup.key"] {
        let file = from.path().join(name);
        assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600, "{name}");
        fs::copy(file, to.path().join(name)).unwrap();
    }

    type_in(to, &steps.restore);
    assert_eq!(contents(to), contents(from));
    // This opens every secret.
    to.clone().env("CUBBYHOLE_PASSPHRASE", "open sesame").ok(&["export", INSTALL, "--secrets"]);
    let runner = Serve::start(to, &["--deadline", "60s", "--call-timeout", "60s"]);
    let id = to.json(&["installs", "demo-acme"])[0]["id"].as_str().unwrap().to_owned();
    let call = Client::new().post(runner.url(&format!("/v1/installs/{id}/call/increment")));
    let answer: Value = call.bearer_auth(token).send().unwrap().json().unwrap();
    assert_eq!(answer["count"], 5, "{answer}");
}

/// As the manual's installation leaves it: with a new master key.
fn installed(url: &str) -> Cli {
    let cli = Cli::at(url).env(KEY_FILE, "master.key");
    cli.write(
        "master.key",
        format!("{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>()),
    );
    cli
}

#[test]
fn the_services_shell_has_the_settings_of_its_config_file() {
    let [shell, _, _, _, _, _, _] = examples("backups.md", "sh");
    let config = repository().join("packaging/config.toml");
    let shell = shell.replace("/etc/cubbyhole/config.toml", config.to_str().unwrap());
    // The other lines need root, and the service's user.
    let lines = shell.lines().filter(|line| line.contains("setting"));
    let show = format!("printenv CUBBYHOLE_DATABASE_URL {KEY_FILE}");
    let script = Vec::from_iter(lines.chain([&*show])).join("\n");
    let expected = "sqlite:/var/lib/cubbyhole/cubbyhole.db\n/var/lib/cubbyhole/master.key\n";
    assert_eq!(run(&Cli::new(), &script).stdout, expected);
}

#[test]
fn postgres_is_restored_directly_and_through_pgbouncer() {
    let (postgres, [steps, _]) = (Postgres::start_with(&["fsync=off"]), steps());
    postgres.execute("CREATE ROLE cubbyhole LOGIN");
    let pooler = PgBouncer::start(&postgres, "cubbyhole", "x", &[]);
    // The role owns either the database, or only a schema that was made for it.
    let open = |port: u16, parameters: &str, has_schema: bool| {
        let name = postgres.database().name().unwrap().to_owned();
        if has_schema {
            postgres.execute_in(&name, "CREATE SCHEMA cubbyhole AUTHORIZATION cubbyhole");
        } else {
            postgres.execute(&format!("ALTER DATABASE {name} OWNER TO cubbyhole"));
        }
        installed(&format!("postgres://cubbyhole:x@127.0.0.1:{port}/{name}{parameters}"))
    };
    assert_restores(&steps, &open(postgres.port(), "", true), &open(postgres.port(), "", false));

    let from = open(pooler.port(), "?pgbouncer=true", false);
    let to = open(pooler.port(), "?sslmode=disable&pgbouncer=true&connect_timeout=10", true);
    assert_restores(&steps, &from, &to);

    let before = contents(&to);
    assert!(run(&to, &steps.restore).stderr.contains("would drop data"));
    assert_eq!(contents(&to), before);
}

#[test]
fn sqlite_is_restored_in_a_new_place_and_over_a_crashed_runners_files() {
    let [_, steps] = steps();
    assert_restores(&steps, &Cli::new(), &Cli::new());

    let to = installed("sqlite:data/own.db");
    let mut runner = Serve::start(&to, &[]);
    to.ok(&["tenant", "create", "stale"]);
    runner.kill();
    assert!(fs::metadata(to.path().join("data/own.db-wal")).unwrap().len() > 0);
    let from = installed("sqlite://~/first.db");
    assert_restores(&steps, &from.clone().env("HOME", from.path().join("home")), &to);

    let nowhere = installed("sqlite:missing.db");
    assert_ne!(run(&nowhere, &steps.back_up).stderr, "");
    assert!(!nowhere.path().join("backup.db").exists(), "an empty database was backed up");
}
