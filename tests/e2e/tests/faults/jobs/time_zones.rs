//! A machine with no files of time zones.

use std::path::Path;

use cubbyhole_e2e::{Cli, Outcome, binary};
use cubbyhole_testkit::{Backend, Process, guest_arg};

use super::{open_store, scope};

const SYSTEMS_ZONES: &str = "/usr/share/zoneinfo";
const MINUTE: i64 = 60_000;

/// Midnight there is 18:15 in UTC.
const MANIFEST: &str = r#"name = "nightly"
version = "1.0.0"
capabilities = ["storage", "jobs"]
functions.tick = { schedule = "0 0 * * *", time_zone = "Asia/Kathmandu" }
"#;

#[tokio::test]
async fn a_schedule_needs_no_files_of_time_zones() {
    let cli = Cli::on(Backend::Sqlite);
    let cli = cli.clone().env("TZDIR", cli.path().join("empty"));
    std::fs::create_dir(cli.path().join("empty")).unwrap();
    cli.write("nightly.toml", MANIFEST);

    // Where a process may have mounts of its own, the system's files are hidden from it too.
    let hide = format!(r#"mount --bind empty {SYSTEMS_ZONES} && exec "$@""#);
    let hidden = ["unshare", "--mount", "sh", "-c", &hide, "sh"];
    let run = |launcher: &[&str], words: &[&str]| {
        Outcome::of(Process::spawn(cli.program("env").args(launcher).args(words)))
    };
    let can_hide =
        run(&hidden, &["test", "!", "-e", &format!("{SYSTEMS_ZONES}/UTC")]).code == Some(0);
    if !can_hide && Path::new(SYSTEMS_ZONES).exists() {
        eprintln!("{SYSTEMS_ZONES} cannot be hidden here, so only TZDIR is empty");
    }
    let binary = binary().display().to_string();
    let ok = |args: &[&str]| {
        let outcome = run(if can_hide { &hidden } else { &[] }, &[&[&*binary], args].concat());
        assert_eq!(outcome.code, Some(0), "{outcome:?}");
        outcome.stdout
    };
    ok(&["extension", "add", &guest_arg("script"), "--manifest", "nightly.toml"]);
    ok(&["tenant", "create", "north"]);
    let install: serde_json::Value =
        ok(&["--json", "install", "north", "nightly"]).parse().unwrap();

    let scope = scope(&open_store(cli.database()).await, install["id"].as_str().unwrap()).await;
    let due_at = scope.schedules().await.unwrap()[0].due_at.0;
    assert_eq!(due_at / MINUTE % (24 * 60), 18 * 60 + 15);
}
