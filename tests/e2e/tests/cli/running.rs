//! `demo`, `run` and `call`.

use std::{fs, thread};

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Backend, example, guest, guest_arg, on_both, repository, wait_until};
use serde_json::json;

use crate::support::{assert_says, each, install_example, words};

on_both!(each_tenant_counts_on_across_processes, a_withheld_capability_is_named);

async fn each_tenant_counts_on_across_processes(backend: Backend) {
    let cli = Cli::on(backend);
    let counter = guest_arg("counter");
    let increment = |tenant| cli.ok(&["run", &counter, "increment", "--tenant", tenant]);
    let counts = ["acme", "acme", "acme", "globex"].map(increment);
    assert_eq!(counts, [1, 2, 3, 1].map(|count| format!(r#"{{"count":{count}}}"#)));
    assert_eq!(cli.ok(&words("kv get acme/counter default count")), "3");
    assert_eq!(cli.json(&words("call globex/counter increment")), json!({"count": 2}));
}

async fn a_withheld_capability_is_named(backend: Backend) {
    let cli = Cli::on(backend);
    install_example(&cli, "acme", "counter");
    let shown = cli.ok(&words("install acme counter --as locked --deny storage"));
    assert!(shown.lines().any(|line| line.split_whitespace().eq(["denied", "storage"])), "{shown}");
    assert_says(&cli.fails(1, &words("call acme/locked increment")), &["`storage` capability"]);

    cli.ok(&words("configure acme/locked --grant storage"));
    assert_eq!(cli.json(&words("call acme/locked increment")), json!({"count": 1}));
    assert_eq!(cli.json(&words("call acme/counter get")), json!({"count": 0}));
}

#[test]
fn the_demo_carries_on_and_leaves_the_usual_names_free() {
    let cli = Cli::new();
    assert_says(&cli.ok(&["demo"]), &["demo-acme/demo-counter", "1, 2, 3"]);
    let again = cli.json(&["demo"]);
    assert_eq!(each(&again["installs"], "counts"), [&json!([4, 5, 6]), &json!([2])]);

    let counter = guest_arg("counter");
    assert_eq!(cli.json(&["run", &counter, "increment", "--tenant", "acme"])["count"], 1);
    assert_eq!(fs::read_to_string(cli.path().join(".cubbyhole/.gitignore")).unwrap(), "*\n");
}

#[test]
fn the_demos_component_behaves_as_a_fresh_build_does() {
    let prebuilt = repository().join("host/cli/demo/counter.wasm");
    let [prebuilt, fresh] = [prebuilt, guest("counter")].map(|component| {
        let cli = Cli::new();
        let run = |function| {
            let outcome = cli.run(&["run", component.to_str().unwrap(), function]);
            (outcome.code, outcome.stdout, outcome.stderr)
        };
        let mut calls = Vec::from(["get", "increment", "increment", "get", "nothing"].map(run));
        let stored = cli.json(&words("kv list dev/counter default --values"));
        cli.ok(&words("kv put dev/counter default count text"));
        calls.push(run("increment"));
        let grants = cli.json(&["installs"])[0]["config"]["grants"].clone();
        (calls, json!([each(&stored["items"], "key"), each(&stored["items"], "value"), grants]))
    });
    assert_eq!(prebuilt, fresh, "run scripts/build-demo");
    assert_eq!(fresh.0[3].1, "{\"count\":2}\n");
}

#[test]
fn the_tenant_can_be_left_out_on_the_default_database_alone() {
    let counter = guest_arg("counter");
    let cli = Cli::new();
    cli.ok(&["run", &counter, "increment"]);
    assert_eq!(each(&cli.json(&words("tenant list")), "name"), ["dev"]);

    let cli = Cli::on(Backend::Sqlite);
    assert_says(&cli.fails(2, &["run", &counter, "increment"]), &["--tenant"]);
    assert_eq!(cli.json(&words("tenant list")), json!([]));
}

#[test]
fn a_manifest_beside_the_component_is_used() {
    let cli = Cli::new();
    cli.write("app/code.wasm", fs::read(guest("counter")).unwrap());
    cli.write(
        "app/cubbyhole.toml",
        "name = 'tally'\nversion = '2.0.0'\ncapabilities = ['storage']",
    );
    cli.ok(&words("run app/code.wasm increment"));
    assert_eq!(cli.ok(&words("kv get dev/tally default count")), "1");
    assert_eq!(cli.json(&words("extension add app/code.wasm"))["version"], "2.0.0");
}

#[test]
fn run_does_not_replace_the_code_of_an_operators_install() {
    let cli = Cli::new();
    let before = install_example(&cli, "acme", "counter");
    cli.write("counter.wasm", fs::read(guest("probe")).unwrap());
    cli.fails(1, &words("run counter.wasm empty --tenant acme"));
    assert_eq!(cli.json(&["installs"])[0]["version"], before["version"]);
    assert_eq!(cli.json(&words("call acme/counter increment"))["count"], 1);
}

#[test]
fn run_leaves_the_manifest_and_network_of_an_operators_install() {
    let (cli, counter) = (Cli::new(), guest_arg("counter"));
    let before = install_example(&cli, "acme", "counter");
    let run = ["run", &counter, "get", "--tenant", "acme"];
    let refusal = cli.fails(1, &[&run[..], &["--allow-private-network"]].concat());
    assert_says(&refusal, &["cubbyhole configure acme/counter"]);

    cli.write("other.toml", "name = 'counter'\nversion = '9.0.0'");
    let outcome = cli.run(&[&run[..], &["--manifest", "other.toml"]].concat());
    assert_eq!(outcome.code, Some(0));
    assert_says(&outcome.stderr, &["keeps its own manifest"]);
    assert_eq!(cli.json(&["installs"])[0]["config"], before["config"]);
}

#[test]
fn the_private_network_is_open_only_to_a_run_that_asks() {
    let (cli, counter) = (Cli::new(), guest_arg("counter"));
    let is_open_after = |flags: &[&str]| {
        cli.ok(&[&["run", &counter, "get"], flags].concat());
        cli.json(&["installs"])[0]["config"]["allowPrivateNetwork"].clone()
    };
    assert_eq!(is_open_after(&["--allow-private-network"]), true);
    assert_eq!(is_open_after(&[]), false);
}

#[test]
fn watch_runs_each_new_file_on_the_same_data_and_outlives_a_bad_one() {
    let cli = Cli::new();
    let replace = |bytes: Vec<u8>| {
        fs::rename(cli.write("next", bytes), cli.path().join("counter.wasm")).unwrap();
    };
    replace(fs::read(guest("counter")).unwrap());
    let mut watch = cli.spawn(&words("run counter.wasm increment --watch"));
    watch.wait_for_stdout(r#"{"count":1}"#);
    replace(b"half a build".to_vec());
    watch.wait_for_stderr("error: counter.wasm");
    replace(fs::read(repository().join("host/cli/demo/counter.wasm")).unwrap());
    wait_until("the second run", || watch.stdout().lines().count() == 2);
    assert!(watch.terminate().success());
    assert_eq!(watch.stdout(), "{\"count\":1}\n{\"count\":2}\n");
}

#[test]
fn a_panic_shows_its_message_place_and_backtrace() {
    let outcome = Cli::new().run(&["run", &guest_arg("probe"), "panic"]);
    assert_eq!((outcome.code, outcome.stdout.as_str()), (Some(1), ""));
    assert_says(&outcome.stderr, &["error: ", "panicked at", "src/lib.rs:", "0: ", "probe::"]);
}

#[test]
fn a_call_over_its_limit_names_the_limit_and_the_flag() {
    let spin = ["run", &guest_arg("probe"), "spin", "--call-timeout", "200ms"];
    assert_says(&Cli::new().fails(1, &spin), &["200", "--call-timeout"]);
}

#[test]
fn input_is_json_unless_it_is_raw() {
    let cli = Cli::new();
    let probe = guest_arg("probe");
    let exact = r#"{"b":1.10,"a":12345678901234567890123}"#;
    assert_eq!(cli.ok(&["run", &probe, "echo", "--input", exact]), exact);
    assert_says(
        &cli.fails(2, &words("call dev/probe echo --input {a:1}")),
        &["column 2", "quotes"],
    );
    assert_eq!(cli.ok(&words("call dev/probe echo --raw --input {a:1}")), "{a:1}");
    assert_eq!(cli.json(&words("call dev/probe echo --raw --input {a:1}")), "{a:1}");

    let piped =
        cli.run_with_input(&words("call dev/probe echo --json --raw --input-file -"), [0xff]);
    assert_eq!(piped.stdout, "{\"valueBase64\":\"/w==\"}\n");
}

#[test]
fn a_command_component_gets_its_arguments_and_standard_input() {
    let cli = Cli::new();
    let command = guest_arg("command");
    let outcome = cli.run_with_input(&["run", &command, "--", "--loud", "two words"], "piped in");
    assert_eq!(outcome.code, Some(0), "{}", outcome.stderr);
    assert_says(&outcome.stdout, &["--loud", "two words", "piped in"]);

    let result = cli.json(&["run", &command, "--input", "given"]);
    assert_eq!(result["exitCode"], 0);
    assert_says(result["stdout"].as_str().unwrap(), &["given"]);
}

#[test]
fn an_http_component_is_served_at_the_printed_url_and_keeps_its_data() {
    let cli = Cli::new();
    for _ in 0..2 {
        let mut site = cli.spawn(&["run", &guest_arg("kv-http"), "--listen", "127.0.0.1:0"]);
        let url = site.wait_for_stdout("http://");
        let answer = reqwest::blocking::Client::new().post(format!("{url}increment")).send();
        assert_eq!(answer.unwrap().status(), 200);
        assert!(site.terminate().success());
    }
    let stored = cli.json(&words("kv list dev/kv-http default --values"));
    assert_eq!(each(&stored["items"], "value"), [2]);
}

#[test]
fn processes_that_start_together_on_a_new_folder_all_count() {
    let cli = Cli::new();
    let (counter, manifest) = (guest_arg("counter"), example("counter").join("cubbyhole.toml"));
    let command = ["run", &counter, "increment", "--manifest", manifest.to_str().unwrap()];
    let mut counts: Vec<i64> = thread::scope(|threads| {
        let run = || cli.json(&command)["count"].as_i64().unwrap();
        let runs: Vec<_> = (0..6).map(|_| threads.spawn(run)).collect();
        runs.into_iter().map(|run| run.join().unwrap()).collect()
    });
    counts.sort_unstable();
    assert_eq!(counts, [1, 2, 3, 4, 5, 6]);
}
