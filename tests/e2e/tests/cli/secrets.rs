//! Secrets and the master key.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use cubbyhole_e2e::{Cli, Outcome};
use cubbyhole_testkit::{Backend, Postgres, on_both};
use serde_json::json;

use crate::support::{KEY, OTHER_KEY, assert_says, holds, install_example, with_notes, words};

pub const SECRET: &str = "correct-horse-battery";

on_both!(a_secret_is_in_no_dump_log_list_or_export, a_rotation_leaves_the_old_key_useless);

/// Installs the help desk, whose `close` works only if its secret is [`SECRET`].
#[track_caller]
pub fn install_tickets(cli: &Cli, tenant: &str) {
    install_example(cli, tenant, "tickets");
    let set = format!("secrets set {tenant}/tickets staff_key");
    let outcome = cli.run_with_input(&words(&set), format!("{SECRET}\n"));
    assert_eq!(outcome.code, Some(0), "{}", outcome.stderr);
}

/// Has the guest read its secret, with the most detailed log.
pub fn use_secret(cli: &Cli, install: &str) -> Outcome {
    let ticket = cli.json(&["call", install, "open", "--input", r#"{"title":"in-plain-sight"}"#]);
    let input = json!({"id": ticket["id"], "staff_key": SECRET}).to_string();
    cli.run(&["call", install, "close", "--input", &input, "--log", "trace"])
}

#[track_caller]
pub fn assert_secret_works(cli: &Cli, install: &str) {
    let outcome = use_secret(cli, install);
    assert_eq!(outcome.code, Some(0), "{}", outcome.stderr);
}

fn dump(cli: &Cli) -> Vec<u8> {
    let Some(file) = cli.database().path() else {
        let dump = Command::new(Postgres::program("pg_dump")).arg(cli.database().url()).output();
        return dump.unwrap().stdout;
    };
    let log = fs::read(format!("{}-wal", file.display())).unwrap_or_default();
    [fs::read(file).unwrap(), log].concat()
}

async fn a_secret_is_in_no_dump_log_list_or_export(backend: Backend) {
    let cli = Cli::on(backend)
        .env("CUBBYHOLE_MASTER_KEY", KEY)
        .env("CUBBYHOLE_PASSPHRASE", "open sesame");
    install_example(&cli, "acme", "tickets");
    let mut outcomes = vec![
        cli.run_with_input(&words("secrets set acme/tickets staff_key --log trace"), SECRET),
        use_secret(&cli, "acme/tickets"),
    ];
    for line in
        ["secrets list acme/tickets", "export acme/tickets", "export acme/tickets --secrets"]
    {
        outcomes.push(cli.run(&words(&format!("{line} --log trace"))));
    }
    assert!(outcomes.iter().all(|outcome| outcome.code == Some(0)), "{outcomes:#?}");
    assert_says(&outcomes[1].stderr, &["DEBUG", "staff_key"]);
    let said: String =
        outcomes.into_iter().map(|outcome| outcome.stdout + &outcome.stderr).collect();

    // pg_dump writes bytes in hexadecimal.
    let hex = |text: &str| text.bytes().map(|byte| format!("{byte:02x}")).collect::<String>();
    for place in [dump(&cli), said.into_bytes()] {
        let has = |text: &str| holds(&place, text) || holds(&place, &hex(text));
        assert!(has("in-plain-sight"), "the search must be able to find what is there");
        let encoded = "Y29ycmVjdC1ob3JzZS1iYXR0ZXJ5";
        assert!(!has(SECRET) && !has(encoded) && !has(KEY) && !has("open sesame"));
    }
}

async fn a_rotation_leaves_the_old_key_useless(backend: Backend) {
    let cli = Cli::on(backend);
    let under = |keys: &str| cli.clone().env("CUBBYHOLE_MASTER_KEY", keys);
    install_tickets(&under(KEY), "acme");
    let rotation = under(&format!("{OTHER_KEY},{KEY}")).json(&words("secrets rotate"));
    assert_eq!(rotation["resealed"], 1);
    assert_secret_works(&under(OTHER_KEY), "acme/tickets");
    assert_eq!(use_secret(&under(KEY), "acme/tickets").code, Some(1));
}

#[test]
fn the_default_database_makes_a_key_that_only_its_owner_reads() {
    let cli = Cli::new();
    install_tickets(&cli, "acme");
    let file = cli.path().join(".cubbyhole/master.key");
    let first = fs::read(&file).unwrap();
    assert_eq!(cli.json(&words("secrets rotate"))["resealed"], 1);
    assert_ne!(fs::read(&file).unwrap(), first);
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    assert_secret_works(&cli, "acme/tickets");
}

#[test]
fn another_database_needs_a_key_and_says_how_to_make_one() {
    let cli = with_notes(Cli::on(Backend::Sqlite));
    let set = |flags| cli.run_with_input(&words(&format!("secrets set acme/notes a{flags}")), "x");
    assert_says(&set("").stderr, &["set -C", "openssl rand", "CUBBYHOLE_MASTER_KEY"]);
    assert_says(&set(" --master-key-file missing.key").stderr, &["missing.key"]);
    cli.write("short.key", "abcdef123456");
    let refusal = set(" --master-key-file short.key").stderr;
    assert!(refusal.contains("32") && !refusal.contains("abcdef123456"), "{refusal}");
    assert_eq!(cli.json(&words("secrets list acme/notes")), json!([]));

    cli.write("master.key", KEY);
    assert_eq!(set(" --master-key-file master.key").code, Some(0));
    assert_eq!(cli.json(&words("secrets list acme/notes")), json!([{"name": "a"}]));
    assert_eq!(cli.json(&words("secrets delete acme/notes a"))["deleted"], true);
}

#[test]
fn the_keys_variable_wins_over_the_config_file_and_not_over_a_flag() {
    let cli = with_notes(Cli::on(Backend::Sqlite)).env("CUBBYHOLE_MASTER_KEY", KEY);
    cli.write("config.toml", "master_key_file = 'missing.key'");
    let set = |flags| cli.run_with_input(&words(&format!("secrets set acme/notes a {flags}")), "x");
    assert_eq!(set("--config config.toml").code, Some(0));
    assert_says(&set("--config config.toml --master-key-file other.key").stderr, &["not both"]);
}

#[test]
fn a_secret_given_as_an_argument_is_refused_and_not_repeated() {
    let cli = with_notes(Cli::new());
    for rest in ["api hunter2", "api=hunter2", "api --hunter2", "api hunter2 hunter2"] {
        let refusal = cli.fails(2, &words(&format!("secrets set acme/notes {rest}")));
        assert!(refusal.contains("never an argument") && !refusal.contains("hunter2"), "{refusal}");
    }
    assert_says(&cli.fails(1, &words("secrets set acme/notes api")), &["empty"]);
    assert_eq!(cli.json(&words("secrets list acme/notes")), json!([]));
}
