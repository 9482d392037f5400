//! What a guest says reaches its author and the operator, as text.

use std::{
    io,
    sync::{Arc, Mutex},
    time::Duration,
};

use cubbyhole_runtime::{CallError, CallOptions, Export, Fault, Observer, limits};
use serde_json::json;

use crate::host::{Host, Lines, assert_contains};

#[tokio::test]
async fn a_panic_gives_its_message_place_and_functions() {
    let (host, lines) = (Host::new().await, Lines::default());
    let scope = host.probe("acme").await;
    let error = host.call_with(&scope, "panic", "", lines.options()).await.unwrap_err();

    assert_contains(&error, "the extension crashed: panicked at probe/src/lib.rs:");
    assert!(error.to_string().ends_with(": the probe gave up after 3 tries"), "{error}");
    assert_eq!((error.code(), error.fault()), ("trap", Fault::Extension));
    let CallError::Trap(trap) = error else { panic!("{error}") };
    assert_eq!(trap.backtrace[0], "probe::give_up", "{trap:?}");
    assert!(lines.take().contains(&"stderr the probe gave up after 3 tries".to_owned()));

    assert_eq!(host.call(&scope, "echo", "next").await.unwrap(), "next");
}

#[tokio::test]
async fn an_interpreters_exception_is_in_the_cause_whatever_it_prints_afterwards() {
    let host = Host::new().await;
    let scope = host.probe("acme").await;
    let javascript =
        "x is undefined\nStack:\n  handle@index.js:3:9\n\nRedirecting call to abort()\n";
    let python = "Traceback (most recent call last):\n  File \"app.py\", line 3\nKeyError: 'x'\n\n\
                  thread 'main' panicked at lib.rs:1:1:\nan unexpected exception\n";
    for (printed, cause) in [(javascript, "x is undefined"), (python, "KeyError: 'x'")] {
        let error = host.call_with(&scope, "abort", printed, Lines::default().options()).await;
        assert_contains(error.unwrap_err(), cause);
    }
}

#[tokio::test]
async fn an_error_message_is_cut_short_and_displays_as_text() {
    let host = Host::new().await;
    let scope = host.probe("acme").await;
    let error = host.call(&scope, "fail", "no\n\u{1b}[2J").await.unwrap_err();
    assert_eq!(error, CallError::Failed("no\n\u{1b}[2J".to_owned()));
    assert_eq!(error.to_string(), r"the extension failed: no\n\u{1b}[2J");

    let error = host.call(&scope, "fail", &"€".repeat(100_000)).await.unwrap_err();
    assert_eq!(error, CallError::Failed("€".repeat(limits::LINE_BYTES / 3) + "…"));
    assert_contains(host.call(&scope, "exit", "").await.unwrap_err(), "exited with status 1");
}

#[tokio::test]
async fn a_sink_gets_the_lines_of_its_own_call() {
    let host = Host::new().await;
    let scope = host.install("acme", "probe", json!({"warm": true})).await;
    let (first, second) = (Lines::default(), Lines::default());
    host.call_with(&scope, "print", "one\r\ntwo", first.options()).await.unwrap();
    host.call_with(&scope, "print", "three", second.options()).await.unwrap();
    assert_eq!(first.take(), ["stdout out: one", "stdout two", "stderr err: one", "stderr two"]);
    assert_eq!(second.take(), ["stdout out: three", "stderr err: three"]);

    host.call_with(&scope, "log", &"x".repeat(100_000), first.options()).await.unwrap();
    assert_eq!(first.take(), [format!("info {}…", "x".repeat(limits::LINE_BYTES))]);
}

#[tokio::test]
async fn both_logging_interfaces_keep_their_levels() {
    let (host, lines) = (Host::new().await, Lines::default());
    let scope = host.install("acme", "puppet", json!({"capabilities": []})).await;
    for (function, args) in [
        ("log.log", r#"["Debug", "a"]"#),
        ("log.log", r#"["Error", "b"]"#),
        ("logging.log", r#"["Warn", "", "c"]"#),
        ("logging.log", r#"["Critical", "context", "d"]"#),
    ] {
        host.call_with(&scope, function, args, lines.options()).await.unwrap();
    }
    assert_eq!(lines.take(), ["debug a", "error b", "warn c", "error context: d"]);
}

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl Log {
    /// Takes what `tracing` is told from now on. Guests move between threads, so it is global.
    fn install() -> Self {
        let log = Self::default();
        let writer = log.clone();
        let subscriber = tracing_subscriber::fmt().with_ansi(false).with_env_filter("guest=info");
        subscriber.with_writer(move || writer.clone()).init();
        log
    }

    fn lines_with(&self, text: &str) -> Vec<String> {
        let log = String::from_utf8(self.0.lock().unwrap().clone()).unwrap();
        log.lines().filter(|line| line.contains(text)).map(str::to_owned).collect()
    }
}

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[tokio::test]
async fn the_operators_log_is_tagged_escaped_and_bounded_in_rate() {
    let (log, host) = (Log::install(), Host::new().await);
    let (noisy, quiet) = (host.probe("noisy").await, host.probe("quiet").await);

    let message = "x".repeat(limits::LINE_BYTES);
    let (noisy_id, mut calls) = (noisy.install_id().to_string(), 0);
    while !log.lines_with(&noisy_id).iter().any(|line| line.contains("lines are being dropped")) {
        assert!(calls < 2000, "nothing was dropped");
        for _ in 0..100 {
            host.call(&noisy, "log", &message).await.unwrap();
        }
        calls += 100;
    }
    assert!(log.lines_with(&message).len() < calls);

    let mut options = CallOptions::default();
    options.request_id = Some("request-7".into());
    host.call_with(&quiet, "log", "one\n\u{1b}[2Jtwo", options).await.unwrap();
    let [line] = &log.lines_with(&quiet.install_id().to_string())[..] else { panic!() };
    for part in [r"INFO guest: one\n\u{1b}[2Jtwo", "tenant=quiet", "request-7"] {
        assert_contains(line, part);
    }
}

#[derive(Default)]
struct Calls(Mutex<Vec<(Export, Option<&'static str>)>>);

impl Observer for Calls {
    fn call(&self, export: Export, _: Duration, error: Option<&CallError>) {
        self.0.lock().unwrap().push((export, error.map(CallError::code)));
    }
}

#[tokio::test]
async fn the_observer_hears_how_each_call_ended() {
    let calls = Arc::new(Calls::default());
    let host = Host::with(|options| options.observer = Some(calls.clone())).await;
    let scope = host.probe("acme").await;
    for function in ["empty", "fail", "panic", "recurse"] {
        _ = host.call(&scope, function, "").await;
    }
    let expected = [None, Some("failed"), Some("trap"), Some("stack-limit")];
    assert_eq!(*calls.0.lock().unwrap(), expected.map(|code| (Export::Handler, code)));
}
