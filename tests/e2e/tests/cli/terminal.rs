//! Users' text stays text in tables, errors and logs, and a terminal gets what is meant for it.

use cubbyhole_e2e::{Cli, Outcome, binary};
use cubbyhole_testkit::{Process, guest_arg};
use serde_json::Value;

use crate::support::{NOTES, assert_says, with_notes, words};

const ODD: &str = "<script>\nFORGED\u{1b}[2J\u{9b}2J\u{202e}";
const ESCAPED: &str = r"<script>\nFORGED\u{1b}[2J\u{9b}2J\u{202e}";

#[track_caller]
fn assert_inert(text: &str) {
    assert!(!text.contains(['\u{1b}', '\u{9b}', '\u{202e}']), "{text:?}");
    assert!(!text.lines().any(|line| line.starts_with("FORGED")), "{text:?}");
}

/// Runs the binary on a pseudo-terminal, which util-linux's `script` provides.
fn on_terminal(cli: &Cli, arguments: &str, typed: &str) -> Outcome {
    let mut script = cli.program("script");
    script.env("CUBBYHOLE", binary()).env("TERM", "xterm").env("NO_COLOR", "1");
    let line = format!("stty cols 80 rows 24; \"$CUBBYHOLE\" {arguments}");
    script.env("SHELL", "sh").args(["--quiet", "--return", "--command", &line, "/dev/null"]);
    Outcome::of(Process::spawn_with_input(&mut script, typed.as_bytes()))
}

#[test]
fn tables_and_messages_escape_what_a_terminal_would_obey() {
    let cli = with_notes(Cli::new());
    let missing = cli.fails(1, &["kv", "get", NOTES, "default", ODD]);
    let written = cli.ok(&["kv", "put", NOTES, "default", ODD, ODD]);
    let table = cli.ok(&words("kv list acme/notes default --values"));
    assert_eq!((table.lines().count(), table.matches(ESCAPED).count()), (2, 2), "{table}");
    let no_tenant = cli.fails(1, &["installs", ODD]);
    let no_file = cli.fails(1, &["seed", NOTES, ODD]);
    for text in [missing, written, table, no_tenant, no_file] {
        assert_says(&text, &[ESCAPED]);
        assert_inert(&text);
    }

    let json = cli.ok(&words("kv list acme/notes default --json"));
    assert_inert(&json);
    assert_eq!(serde_json::from_str::<Value>(&json).unwrap()["items"][0]["key"], ODD);
}

#[test]
fn a_log_line_stays_one_line_and_has_no_value() {
    let cli = with_notes(Cli::new());
    for format in ["text", "json"] {
        let put = ["kv", "put", NOTES, "default", ODD, "private-value"];
        let log = cli.run(&[&put[..], &["--log", "debug", "--log-format", format]].concat()).stderr;
        assert_says(&log, &["FORGED"]);
        assert_inert(&log);
        assert!(!log.contains("private-value"), "{log}");
        if format == "json" {
            assert!(log.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()), "{log}");
        }
    }
}

#[test]
fn a_guests_lines_and_errors_reach_standard_error_escaped() {
    let cli = Cli::new();
    for (function, code) in [("log", 0), ("fail", 1)] {
        let outcome = cli.run(&["run", &guest_arg("probe"), function, "--raw", "--input", ODD]);
        assert_eq!((outcome.code, outcome.stdout.as_str()), (Some(code), ""));
        assert_says(&outcome.stderr, &[ESCAPED]);
        assert_inert(&outcome.stderr);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_value_is_escaped_on_a_terminal_and_exact_in_a_pipe() {
    let cli = with_notes(Cli::new());
    cli.ok(&["kv", "put", NOTES, "default", "k", "a\u{1b}[2Jb"]);
    assert_eq!(cli.ok(&words("kv get acme/notes default k")), "a\u{1b}[2Jb");
    assert_eq!(on_terminal(&cli, "kv get acme/notes default k", "").stdout, "a\\u{1b}[2Jb\r\n");
}

#[cfg(target_os = "linux")]
#[test]
fn a_terminal_is_asked_for_a_secret_and_shown_progress() {
    let cli = with_notes(Cli::new());
    let asked = on_terminal(&cli, "secrets set acme/notes api", "typed\n");
    assert_says(&asked.stdout, &["(not shown)", "Set secret `api`"]);

    cli.ok(&words("kv put acme/notes default k 1"));
    assert_says(&on_terminal(&cli, "export acme/notes > out.jsonl", "").stdout, &["Exporting"]);
    let import = on_terminal(&cli, "import acme/notes out.jsonl --replace", "");
    assert_says(&import.stdout, &["Importing", "Imported 1 record"]);
}
