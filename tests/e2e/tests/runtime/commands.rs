//! `wasi:cli/run`, with components built on other hosts' published bindings.

use cubbyhole_runtime::{CallError, Limit};
use cubbyhole_store::Scope;
use cubbyhole_testkit::{Backend, on_both};
use serde_json::{Value, json};

use crate::host::{Host, Lines, MIB, assert_contains};

fn with_a_greeting() -> Value {
    json!({
        "capabilities": ["storage", "settings"],
        "settings": {"greeting": {"default": "hello"}},
        "warm": true,
    })
}

async fn run(host: &Host, scope: &Scope, args: &[&str]) -> (Result<u8, CallError>, Vec<String>) {
    let (args, lines): (Vec<_>, _) =
        (args.iter().map(|&arg| arg.into()).collect(), Lines::default());
    let status = host.runtime.run_command(scope, &args, &b"typed\n"[..], lines.options()).await;
    (status, lines.take())
}

async fn a_command_on_wasmclouds_bindings_runs(backend: Backend) {
    let host = Host::on(backend).await;
    let scope = host.install("acme", "command", with_a_greeting()).await;
    for count in 1..=2 {
        let (status, lines) = run(&host, &scope, &["a b", "ü"]).await;
        assert_eq!(status, Ok(0));
        let run = format!("stdout run {count}");
        let expected = [
            &run,
            r#"stdout args ["a b", "ü"]"#,
            r#"stdout stdin "typed\n""#,
            "info command: hello",
        ];
        assert_eq!(lines, expected);
    }
    assert_eq!(host.runtime.stats().warm, 0);
}

async fn a_command_on_spins_bindings_runs(backend: Backend) {
    let host = Host::on(backend).await;
    let scope = host.install("acme", "spin-command", with_a_greeting()).await;
    let (status, lines) = run(&host, &scope, &[]).await;
    let expected = [
        "increment -2",
        "swap true",
        r#"b Some("swapped")"#,
        "missing None",
        r#"a Some("-2")"#,
        r#"keys ["a", "b"]"#,
        r#"config [("greeting", "hello")]"#,
    ];
    assert_eq!(lines, expected.map(|line| format!("stdout {line}")));
    assert_eq!(status, Ok(0));
}

on_both!(a_command_on_wasmclouds_bindings_runs, a_command_on_spins_bindings_runs);

#[tokio::test]
async fn a_command_can_fail_crash_or_print_too_much() {
    let host = Host::new().await;
    let scope = host.install("acme", "command", json!({})).await;

    let (status, lines) = run(&host, &scope, &["fail"]).await;
    assert_eq!((status, lines.last().unwrap().as_str()), (Ok(1), "stderr failing as asked"));
    assert_contains(run(&host, &scope, &["panic"]).await.0.unwrap_err(), "the command gave up");

    let (status, lines) = run(&host, &scope, &["flood"]).await;
    assert_eq!(status, Err(CallError::Limit(Limit::Output(4 * MIB))));
    assert_eq!(lines[0], "stdout run 3", "the writes of failed runs stay");
    assert_eq!(lines[3].len(), "stdout ".len() + 100_000, "a command's answer is not cut");
}
