//! `cubbyhole build` around its compilers. Scripts stand in for those; the guide runs real ones.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
};

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::guest;

/// A new project `hello`, on a machine whose only programs are those in `bin/`.
fn bare_project(language: &str) -> Cli {
    let cli = Cli::new();
    cli.ok(&["new", "hello", "--lang", language]);
    let programs = cli.path().join("bin");
    cli.env("PATH", programs)
}

fn script(cli: &Cli, path: &str, body: &str) {
    let path = cli.write(path, format!("#!/bin/sh\nPATH=/usr/bin:/bin\n{body}\n"));
    fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
}

/// A JavaScript project whose own jco makes the counter, and notes each run in `runs`.
fn counter_project() -> Cli {
    let cli = bare_project("js");
    cli.write("hello/cubbyhole.toml", MANIFEST);
    cli.write("hello/small.json", r#"{"maximum": 1}"#);
    fs::copy(guest("counter"), cli.path().join("made.wasm")).unwrap();
    script(&cli, "bin/node", "");
    script(&cli, "bin/jco", "exit 9");
    let jco = r#"echo chatter; echo >> ../runs; for out; do :; done; cp ../made.wasm "$out""#;
    script(&cli, "hello/node_modules/.bin/jco", jco);
    cli
}

const MANIFEST: &str = r#"
name = "hello"
version = "0.1.0"
capabilities = ["storage"]
namespaces.default.schema = "small.json"
"#;

#[test]
fn one_file_carries_the_manifest_and_its_schemas() {
    let cli = counter_project();
    assert_eq!(cli.ok(&["build", "hello"]), "hello/dist/hello.wasm");
    fs::rename(cli.path().join("hello/dist/hello.wasm"), cli.path().join("one.wasm")).unwrap();
    fs::remove_dir_all(cli.path().join("hello")).unwrap();

    assert_eq!(cli.ok(&["run", "one.wasm", "increment"]), r#"{"count":1}"#);
    let refusal = cli.fails(1, &["run", "one.wasm", "increment"]);
    assert!(refusal.contains("schema"), "{refusal}");
}

#[test]
fn a_manifest_that_the_component_already_had_is_replaced() {
    let cli = counter_project();
    fs::copy(cli.path().join(cli.ok(&["build", "hello"])), cli.path().join("made.wasm")).unwrap();
    cli.write("hello/cubbyhole.toml", MANIFEST.replace("0.1.0", "0.2.0"));
    let component = cli.ok(&["build", "hello"]);
    assert_eq!(cli.json(&["extension", "add", &component])["version"], "0.2.0");
}

#[test]
fn run_builds_again_only_after_a_change_and_keeps_the_data() {
    let cli = counter_project();
    let runs = || fs::read(cli.path().join("runs")).unwrap().len();
    assert_eq!(cli.ok(&["run", "hello", "increment"]), r#"{"count":1}"#);
    cli.ok(&["build", "--if-changed", "hello"]);
    assert_eq!(cli.ok(&["run", "hello", "get"]), r#"{"count":1}"#);
    assert_eq!(runs(), 1);

    cli.write("hello/small.json", r#"{"maximum": 10}"#);
    assert_eq!(cli.ok(&["run", "hello", "increment"]), r#"{"count":2}"#);
    assert_eq!(runs(), 2);
    cli.ok(&["build", "hello"]);
    assert_eq!(runs(), 3);
}

#[test]
fn a_failed_build_shows_why_and_leaves_the_last_good_file() {
    let cli = counter_project();
    let component = cli.path().join(cli.ok(&["build", "hello"]));
    let good = fs::read(&component).unwrap();

    cli.write("made.wasm", &good[..good.len() / 2]);
    assert!(cli.fails(1, &["build", "hello"]).contains("cut off"));

    cli.write("hello/index.js", "(");
    script(&cli, "hello/node_modules/.bin/jco", "echo 'index.js:1: syntax error' >&2; exit 1");
    for command in [&["build", "hello"][..], &["run", "hello", "get"]] {
        let error = cli.fails(1, command);
        assert!(error.contains("index.js:1: syntax error"), "{error}");
        assert!(error.contains("jco could not build"), "{error}");
    }
    assert!(fs::read(&component).unwrap() == good);
}

#[test]
fn a_missing_tool_comes_with_the_command_that_installs_it() {
    let error = |cli: &Cli| cli.fails(1, &["build", "hello"]);

    let js = bare_project("js");
    assert!(error(&js).contains("node is not installed"));
    script(&js, "bin/node", "");
    assert!(error(&js).contains("run `npm install` in"));
    js.write("hello/package.json", "{}");
    assert!(error(&js).contains("`npm install --save-dev @bytecodealliance/jco`"));

    let python = bare_project("python");
    assert!(error(&python).contains(".venv/bin/pip install -r requirements.txt`"));

    let rust = bare_project("rust");
    assert!(error(&rust).contains("cargo is not installed"));
    script(&rust, "bin/cargo", "exit 101");
    script(&rust, "bin/rustc", "echo /no/such/folder");
    let without_target = error(&rust);
    assert!(without_target.contains("`rustup target add wasm32-wasip2`"), "{without_target}");
    assert!(without_target.contains("CUBBYHOLE_CARGO"), "{without_target}");
    script(&rust, "bin/rustc", "pwd");
    assert!(error(&rust).contains("cargo could not build"));

    let other_cargo = rust.env("CUBBYHOLE_CARGO", "other/cargo");
    assert!(error(&other_cargo).contains("CUBBYHOLE_CARGO names other/cargo"));
    script(&other_cargo, "other/cargo", "");
    assert!(error(&other_cargo).contains("cargo made 0 components"));
}

#[test]
fn a_folder_that_is_no_project_is_told_what_it_lacks() {
    let cli = Cli::new();
    assert!(cli.fails(1, &["build", "nowhere"]).contains("nowhere is not a folder"));
    assert!(cli.fails(1, &["build"]).contains("there is no cubbyhole.toml"));

    cli.write("cubbyhole.toml", "name = 'a'\nversion = '1.0.0'\ncapabilites = []");
    let error = cli.fails(1, &["build"]);
    assert!(error.contains("cubbyhole.toml, line 3") && error.contains("capabilities"), "{error}");

    cli.write("cubbyhole.toml", "name = 'a'\nversion = '1.0.0'");
    assert!(cli.fails(1, &["build"]).contains("none of Cargo.toml, index.js, app.py"));
    assert!(!cli.path().join("dist").exists());
}
