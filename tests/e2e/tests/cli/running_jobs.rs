//! Jobs and callers under `run` and `call`.

use std::fs;

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{guest, guest_arg};
use serde_json::{Value, json};

use crate::{
    jobs::MANIFEST,
    support::{assert_says, each, words},
};

const ADA: &str = r#"{"user": "ada"}"#;

#[test]
fn a_call_tells_the_guest_its_caller_and_a_request_id() {
    let cli = Cli::new();
    let flags = ["--raw", "--input", "context", "--caller", ADA];
    let run = cli.json(&[&["run", &guest_arg("script"), "run"][..], &flags].concat());
    let call = cli.json(&[&["call", "dev/script", "run"][..], &flags].concat());
    assert_eq!([&run["caller"]["user"], &call["caller"]["user"]], ["ada", "ada"]);
    assert_ne!(run["requestId"].as_str().unwrap(), call["requestId"].as_str().unwrap());
    assert_eq!(cli.json(&words("call dev/script run --raw -i context"))["caller"], Value::Null);
    assert_says(&cli.fails(2, &words("call dev/script run --caller ada")), &["JSON object"]);
}

#[test]
fn a_single_run_with_no_manifest_may_enqueue_and_says_what_it_leaves() {
    let (cli, script) = (Cli::new(), guest_arg("script"));
    let run = |steps| cli.run(&["run", &script, "run", "--raw", "--input", steps]).stderr;
    assert!(!run("add n").contains("jobs"));
    assert_says(&run("enqueue run {add n}"), &["jobs are waiting", "jobs run dev/script"]);
    assert_eq!(cli.json(&words("jobs run dev/script"))["done"], 1);
    assert_eq!(cli.ok(&words("kv get dev/script default n")), "2");
}

#[test]
fn a_listening_run_takes_callers_and_runs_its_own_jobs() {
    let (cli, script) = (Cli::new(), guest_arg("script"));
    cli.write("script.toml", MANIFEST);
    cli.ok(&["run", &script, "run", "--tenant", "other", "--raw", "-i", "enqueue run"]);
    let flags = ["--manifest", "script.toml", "--listen", "127.0.0.1:0", "--call-timeout", "5m"];
    let mut site = cli.spawn(&[&["run", &script, "--caller", ADA][..], &flags].concat());
    let url = site.wait_for_stdout("http://");
    let client = reqwest::blocking::Client::builder().no_proxy().build().unwrap();
    let request = |steps| client.get(&url).header("x-script", steps);

    let seen: Value = request("context").send().unwrap().json().unwrap();
    assert_eq!((&seen["caller"]["user"], seen["requestId"].is_string()), (&json!("ada"), true));
    let named = |caller| request("context").header("cubbyhole-caller", caller).send().unwrap();
    assert_eq!(named(r#"{"user": "bo"}"#).json::<Value>().unwrap()["caller"]["user"], "bo");
    assert_eq!(named("bo").status(), 400);

    // From a second terminal, tomorrow's job and a scheduled function run now.
    let tomorrow = request("enqueue remind after=86400000 {context; log}").send().unwrap();
    let tomorrow = tomorrow.text().unwrap();
    cli.ok(&["jobs", "retry", "dev/script", &tomorrow]);
    site.wait_for_stderr(&format!("[job] dev/script remind ({tomorrow}) is done"));
    assert_says(&site.stderr(), &[r#""caller":{"user":"ada"}"#]);
    cli.ok(&words("jobs add dev/script leap --raw --input fail --attempts 1"));
    site.wait_for_stderr("failed for good at attempt 1 of 1: as asked");

    request("enqueue run {output 3; log; sleep}").send().unwrap();
    site.wait_for_stderr("xxx");
    assert!(site.terminate().success());
    assert_says(&site.stderr(), &["was handed back"]);
    for install in ["dev/script", "other/script"] {
        assert_eq!(each(&cli.json(&["jobs", "list", install])["items"], "attempts"), [0]);
    }
}

#[test]
fn watch_needs_no_function_to_run_jobs_and_runs_them_with_each_new_build() {
    let cli = Cli::new();
    let replace = |name| {
        let next = cli.write("next", fs::read(guest(name)).unwrap());
        fs::rename(next, cli.path().join("app.wasm")).unwrap();
    };
    let manifest = "name = 'app'\nversion = '1.0.0'\ncapabilities = ['storage', 'jobs']";
    cli.write("cubbyhole.toml", manifest);
    replace("counter");
    assert_says(&cli.fails(2, &words("run app.wasm")), &["add --watch to run its jobs"]);
    let mut watch = cli.spawn(&words("run app.wasm --watch --listen 127.0.0.1:0"));
    watch.wait_for_stderr("Watching");
    cli.ok(&words("jobs add dev/app increment"));
    watch.wait_for_stderr("is done");

    replace("script");
    watch.wait_for_stdout("http://");
    cli.ok(&["jobs", "add", "dev/app", "run", "--raw", "--input", "get count; log"]);
    watch.wait_for_stderr("[info] 1");
    assert!(watch.terminate().success());
}
