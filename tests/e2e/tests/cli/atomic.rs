//! Calling atomic and internal functions.

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Backend, guest_arg, on_both};
use serde_json::json;

use crate::support::{assert_says, words};

on_both!(a_key_makes_a_call_safe_to_repeat);

const MANIFEST: &str = r#"name = "script"
version = "1.0.0"
capabilities = ["storage"]
atomic = true

[functions.plain]
atomic = false

[functions.hidden]
description = "Counts for the operator"
internal = true
"#;

async fn a_key_makes_a_call_safe_to_repeat(backend: Backend) {
    let cli = Cli::on(backend);
    cli.write("script.toml", MANIFEST);
    cli.ok(&["extension", "add", &guest_arg("script"), "--manifest", "script.toml"]);
    cli.ok(&words("tenant create acme"));
    let shown = cli.ok(&words("install acme script"));
    let shown = shown.split_whitespace().collect::<Vec<_>>().join(" ");
    let hidden = "function hidden atomic, internal: Counts for the operator";
    assert_says(&shown, &["calls atomic", hidden, "function plain not atomic"]);

    let call = |function, script| {
        ["call", "acme/script", function, "--raw", "-i", script, "--idempotency-key", "k"]
    };
    let stored = cli.json(&call("hidden", "add n"));
    assert_eq!(stored, json!({"output": 1, "idempotencyStatus": "stored"}));
    let replayed = cli.run(&call("hidden", "add n"));
    assert_eq!(replayed.stdout, "1\n");
    assert_says(&replayed.stderr, &["the stored answer"]);
    assert_says(&cli.fails(1, &call("hidden", "add m")), &["another function, input or caller"]);
    let ignored = cli.run(&call("plain", "add n"));
    assert_eq!(ignored.stdout, "2\n");
    assert_says(&ignored.stderr, &["not atomic", "ignored"]);
    assert_eq!(cli.json(&call("run", "get n")[..6]), 2);
}

#[test]
fn run_takes_a_key_only_for_a_function() {
    let (cli, script) = (Cli::new(), guest_arg("script"));
    cli.write("script.toml", MANIFEST);
    let run = ["run", &script, "--manifest", "script.toml", "--idempotency-key", "k"];
    for status in ["stored", "replayed"] {
        let answer = cli.json(&[&run[..], &["count", "--raw", "-i", "add n"]].concat());
        assert_eq!(answer, json!({"output": 1, "idempotencyStatus": status}));
    }
    assert_says(&cli.fails(2, &run), &["--idempotency-key is for a FUNCTION"]);
}

#[test]
fn a_command_is_never_atomic() {
    let cli = Cli::new();
    cli.write("script.toml", MANIFEST);
    let command = guest_arg("command");
    cli.fails(1, &["run", &command, "--manifest", "script.toml", "--raw", "-i", "", "--", "panic"]);
    assert_eq!(cli.ok(&words("kv get dev/script default runs")), "1");
}
