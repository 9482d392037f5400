//! What holds for every command: exit codes, streams, pipes and passwords.

use std::{fs::File, io, net::TcpListener, process::Stdio};

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Backend, free_port, on_both};
use serde_json::json;

use crate::support::{KEY, assert_says, with_notes, words};

on_both!(migrate_goes_down_only_on_the_operators_word);

#[test]
fn a_wrong_call_exits_with_2_and_a_failure_with_1() {
    let cli = with_notes(Cli::new());
    for (code, line, says) in [
        (2, "instals", "installs"),
        (2, "tenant create", "<NAME>"),
        (2, "install acme notes@1", "1.2.0"),
        (2, "install acme notes --deny storag", "did you mean `storage`"),
        (2, "kv put acme/notes default k", "VALUE"),
        (2, "kv put acme/notes default k 1 --ttl 1.5", "2147483647"),
        (2, "quota set acme --rate-limit 5", "for an install"),
        (2, "serve --listen 0 --admin-listen 0 --nats-tenant acme", "--nats URL"),
        (2, "installs --log loud", "debug"),
        (2, "token create", "--operator"),
        (1, "tenant create acme", "acme"),
        (1, "tenant create Acme", "a-z"),
        (1, "installs globex", "cubbyhole tenant create"),
        (1, "install acme nothing", "cubbyhole extension list"),
        (1, "archive acme/nothing", "cubbyhole installs"),
        (1, "kv get acme/notes default nothing", "no record `nothing`"),
        (1, "kv get acme/notes score k", "did you mean `scores`"),
        (1, "call acme/notes anything", "no component"),
        (1, "run nothing.wasm f", "nothing.wasm"),
        (1, "import acme/notes nothing.jsonl", "nothing.jsonl"),
    ] {
        let outcome = cli.run(&words(line));
        assert_eq!((outcome.code, outcome.stdout.as_str()), (Some(code), ""), "{line}");
        assert_says(&outcome.stderr, &["error: ", says]);
    }
}

#[test]
fn every_command_prints_one_json_value_on_request() {
    let cli = with_notes(Cli::new());
    cli.write("seed.jsonl", r#"{"key":"seeded","value":1}"#);
    for line in [
        "tenant create globex",
        "tenant list",
        "extension list",
        "install globex notes",
        "installs",
        "configure acme/notes",
        "upgrade acme/notes",
        "archive acme/notes",
        "restore acme/notes",
        "kv put acme/notes default k 1",
        "kv increment acme/notes default k",
        "kv expire acme/notes default k --ttl 1h",
        "kv get acme/notes default k",
        "kv list acme/notes default",
        "kv list acme/notes scores --all",
        "kv delete acme/notes default k",
        "kv delete-prefix acme/notes default k --yes",
        "objects create acme/notes task {}",
        "objects list acme/notes task",
        "settings set acme/notes greeting hi",
        "settings list acme/notes",
        "settings delete acme/notes greeting",
        "secrets list acme/notes",
        "secrets delete acme/notes nothing",
        "secrets rotate",
        "quota show acme",
        "quota set acme/notes --max-keys 100",
        "token create --tenant acme",
        "token list",
        "seed acme/notes seed.jsonl",
        "export acme/notes --output out.jsonl",
        "import globex/notes out.jsonl",
        "sweep",
        "migrate",
        "completions bash",
        "uninstall acme/notes --yes",
        "extension remove notes --yes",
        "tenant delete acme --yes",
    ] {
        let result = cli.json(&words(line));
        assert!(result.is_object() || result.is_array(), "{line}: {result}");
    }
}

#[test]
fn version_help_and_completions_touch_no_database() {
    let cli = Cli::new();
    assert_says(&cli.ok(&words("serve --config missing.toml --help")), &["--nats-creds"]);
    assert_eq!(cli.ok(&["--version"]), concat!("cubbyhole ", env!("CARGO_PKG_VERSION")));
    assert_says(&cli.ok(&["--help"]), &["cubbyhole demo", "CUBBYHOLE_DATABASE_URL"]);
    for shell in ["bash", "zsh", "fish", "powershell"] {
        assert_says(&cli.ok(&["completions", shell]), &["uninstall", "admin-listen"]);
    }
    assert_eq!(cli.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let cli = with_notes(Cli::new());
    for line in ["--help", "completions bash", "installs", "installs --json", "export acme/notes"] {
        let closed = io::pipe().unwrap().1;
        let output = cli.command(&words(line)).stdout(closed).output().unwrap();
        assert_eq!((output.status.code(), &*output.stderr), (Some(0), &b""[..]), "{line}");
    }
    let mut failing = cli.command(&words("installs globex --log debug"));
    let status = failing.stdout(Stdio::null()).stderr(io::pipe().unwrap().1).status().unwrap();
    assert_eq!(status.code(), Some(1));
}

#[cfg(target_os = "linux")]
#[test]
fn an_export_that_cannot_be_written_fails() {
    let cli = with_notes(Cli::new());
    let full = File::options().write(true).open("/dev/full").unwrap();
    let output = cli.command(&words("export acme/notes")).stdout(full).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_says(&String::from_utf8_lossy(&output.stderr), &["No space left"]);
}

#[test]
fn a_password_in_a_url_is_never_shown() {
    let url = format!("postgres://app:hunter2@127.0.0.1:{}/data", free_port());
    let cli = Cli::at(&url)
        .env("CUBBYHOLE_NATS_URL", url.replace("postgres", "nats"))
        .env("CUBBYHOLE_NATS_PASSWORD", "hunter2")
        .env("CUBBYHOLE_MASTER_KEY", KEY);
    cli.write("good.toml", format!("database_url = '{url}'\n[nats]\npassword = 'hunter2'"));
    cli.write("broken.toml", format!("database_url = '{url}"));
    let (misspelt, odd) = (url.replace("postgres", "postgers"), url.replace("2@", "2 #/@"));
    for (code, args) in [
        (0, vec!["serve", "--help"]),
        (0, vec!["serve", "--config", "good.toml", "--help"]),
        (1, vec!["installs", "--config", "broken.toml"]),
        (1, vec!["installs", "--log", "trace", "--deadline", "1s"]),
        (1, vec!["installs", "--database", &misspelt]),
        (1, vec!["installs", "--database", &odd]),
        (2, vec![&url]),
        (2, vec!["sweep", &odd]),
        (2, vec!["serve", "--listen", &url]),
    ] {
        let outcome = cli.run(&args);
        let said = outcome.stdout + &outcome.stderr;
        assert_eq!(outcome.code, Some(code), "{args:?}\n{said}");
        assert!(!said.is_empty() && !said.contains("hunter2") && !said.contains(KEY), "{said}");
    }
}

#[test]
fn a_port_in_use_is_named() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let stderr = Cli::new().fails(1, &["serve", "--listen", &address, "--admin-listen", "0"]);
    assert_says(&stderr, &[&address]);
}

async fn migrate_goes_down_only_on_the_operators_word(backend: Backend) {
    let cli = Cli::on(backend);
    assert_says(&cli.fails(1, &words("installs --no-migrate")), &["migrate"]);
    let newest = cli.json(&["migrate"])["to"].clone();
    let cli = with_notes(cli.env("CUBBYHOLE_NO_MIGRATE", "1"));

    assert_says(&cli.fails(1, &words("migrate --to 0")), &["--drop-data"]);
    assert_eq!(cli.json(&["installs"])[0]["name"], "notes");
    let down = cli.json(&words("migrate --to 0 --drop-data"));
    assert_eq!([&down["from"], &down["to"]], [&newest, &json!(0)]);
    cli.ok(&["migrate"]);
    assert_eq!(cli.json(&["installs"]), json!([]));
}
