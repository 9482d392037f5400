//! A guest that runs into a limit fails its own call, and the message names the limit.

use std::time::Duration;

use cubbyhole_rules::Error;
use cubbyhole_runtime::{CallError, CallOptions, Fault, Limit, limits};
use cubbyhole_testkit::{Folder, eventually};
use tokio::net::TcpListener;

use crate::host::{Host, Lines, MIB, assert_contains, handler_wat};

const SHORT: Duration = Duration::from_millis(300);

async fn stopped(host: &Host, function: &str, input: &str, limit: Limit, words: &str) {
    let scope = host.probe(&format!("tenant-{function}-{}", input.len())).await;
    let error = host.call_with(&scope, function, input, Lines::default().options()).await;
    let error = error.unwrap_err();
    assert_eq!(error, CallError::Limit(limit), "{function}");
    assert_eq!(error.fault(), Fault::Extension);
    assert_contains(error, words);
    assert_eq!(host.runtime.stats().running, 0);
}

#[tokio::test]
async fn an_endless_loop_and_a_long_sleep_end_at_the_time_limit() {
    let host = Host::with(|options| options.call_time = SHORT).await;
    for function in ["spin", "sleep"] {
        stopped(&host, function, "", Limit::Time(SHORT), "time limit of 300ms").await;
    }
}

#[tokio::test]
async fn start_code_is_under_the_time_limit() {
    let host = Host::with(|options| options.call_time = SHORT).await;
    let file = handler_wat("(func $start (loop br 0)) (start $start)", "");
    let scope = host.install_file("acme", "slow-start", &file).await;
    assert_eq!(host.call(&scope, "any", "").await, Err(CallError::Limit(Limit::Time(SHORT))));
}

#[tokio::test]
async fn a_loop_is_stopped_after_an_idle_spell() {
    let host = Host::with(|options| options.call_time = SHORT).await;
    let scope = host.probe("acme").await;
    for _ in 0..2 {
        assert_eq!(host.call(&scope, "spin", "").await, Err(CallError::Limit(Limit::Time(SHORT))));
        tokio::time::sleep(SHORT).await;
    }
}

#[tokio::test]
async fn growth_recursion_and_hoarding_end_at_their_limits() {
    let host = Host::new().await;
    stopped(&host, "grow", "", Limit::Memory(128 * MIB), "memory limit of 128 MiB").await;
    stopped(&host, "recurse", "", Limit::Stack(MIB), "stack limit of 1 MiB").await;
    stopped(&host, "hoard", "", Limit::Handles(1024), "limit of 1024 open handles").await;

    let scope = host.probe("acme").await;
    assert_eq!(host.call(&scope, "grow", "100").await.unwrap(), "");
}

#[tokio::test]
async fn a_flood_of_lines_ends_at_the_log_limit() {
    let host = Host::new().await;
    let endless_line = "x".repeat(1000);
    for (function, input) in
        [("flood-log", ""), ("flood-stdout", "\n"), ("flood-stdout", &*endless_line)]
    {
        stopped(&host, function, input, Limit::Log(MIB), "log limit of 1 MiB").await;
    }
}

#[tokio::test]
async fn memories_and_tables_count_together() {
    let host = Host::with(|options| options.memory_bytes = MIB).await;
    let declarations = "(memory $second 1) (table $table 0 funcref)";
    // 1 MiB is 16 pages, and the two memories start with one each.
    let cases = [
        (
            "all",
            "(drop (memory.grow 0 (i32.const 7))) (drop (memory.grow $second (i32.const 7)))",
            true,
        ),
        (
            "more",
            "(drop (memory.grow 0 (i32.const 7))) (drop (memory.grow $second (i32.const 8)))",
            false,
        ),
        (
            "table",
            "(drop (memory.grow 0 (i32.const 14))) (drop (table.grow $table (ref.null func) (i32.const 1)))",
            false,
        ),
    ];
    for (name, body, fits) in cases {
        let scope = host.install_file("acme", name, &handler_wat(declarations, body)).await;
        let expected =
            if fits { Ok(String::new()) } else { Err(CallError::Limit(Limit::Memory(MIB))) };
        assert_eq!(host.call(&scope, "any", "").await, expected, "{name}");
    }
}

#[tokio::test]
async fn keys_that_all_point_at_one_large_string_are_not_copied() {
    let host = Host::new().await;
    // Copied, the first would be a terabyte. The second is short, so only its strings can stop it.
    for count in ["1000000", "100"] {
        stopped(&host, "get-aliased-keys", count, Limit::Arguments(8 * MIB), "8 MiB").await;
    }
}

#[tokio::test]
async fn input_and_output_are_bounded() {
    let host = Host::new().await;
    let scope = host.probe("acme").await;
    let most = "x".repeat(limits::INPUT_BYTES);
    assert!(host.call(&scope, "echo", &most).await.unwrap() == most);

    let refused = host.call(&scope, "echo", &(most + "x")).await.unwrap_err();
    assert!(matches!(refused, CallError::Store(Error::TooLarge { what: "input", .. })));
    assert_eq!(refused.fault(), Fault::Caller);
    let refused = host.call(&scope, &"f".repeat(257), "").await.unwrap_err();
    assert_contains(refused, "the function name has 257 bytes, and the limit is 256");

    for bytes in [4 * MIB + 1, 50 * MIB] {
        let limit = Limit::Output(4 * MIB);
        stopped(&host, "output", &bytes.to_string(), limit, "output limit of 4 MiB").await;
    }
}

#[tokio::test]
async fn a_request_cannot_hold_long_strings_in_the_host() {
    let host = Host::new().await;
    let scope = host.probe("acme").await;
    let attempt = async |bytes| host.call(&scope, "long-request", bytes).await.unwrap();
    assert_eq!(attempt("20").await, "method true, authority true, path true, header true");
    assert_eq!(attempt("2000").await, "method false, authority false, path true, header true");
    assert_eq!(attempt("20000").await, "method false, authority false, path false, header true");
    let limit = Limit::Headers(64 * 1024);
    stopped(&host, "long-request", "70000", limit, "64 KiB on the headers").await;
}

#[tokio::test]
async fn a_guest_has_no_files_variables_or_sockets() {
    let (host, folder) = (Host::new().await, Folder::new());
    let file = folder.path().join("file");
    std::fs::write(&file, "the host's").unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let input = format!("{}\n{}", file.display(), listener.local_addr().unwrap());

    assert_eq!(
        host.call(&host.probe("acme").await, "look-around", &input).await.unwrap(),
        "variables false, arguments false, folders false, file false, connect false, listen false"
    );
}

// On one thread, so that a guest which did not yield would stop the test itself.
#[tokio::test(flavor = "current_thread")]
async fn other_tenants_go_on_beside_guests_that_spin() {
    let host = Host::new().await;
    let (noisy, quiet) = (host.probe("noisy").await, host.probe("quiet").await);
    let spin = |_| {
        let (runtime, noisy) = (host.runtime.clone(), noisy.clone());
        tokio::spawn(async move { runtime.call(&noisy, "spin", b"", CallOptions::default()).await })
    };
    let spinners: Vec<_> = (0..8).map(spin).collect();
    eventually("all are spinning", async || host.runtime.stats().running == 8).await;

    assert_eq!(host.call(&quiet, "echo", "still here").await.unwrap(), "still here");
    // Long enough to be moved off this thread, from where it must still reach its storage.
    assert_eq!(host.call(&quiet, "compute", "500").await.unwrap(), "1");
    assert_eq!(host.runtime.stats().running, 8);

    spinners.iter().for_each(|spinner| spinner.abort());
    eventually("cancelled guests stop", async || host.runtime.stats().running == 0).await;
}
