//! Writes this version's folder in `tests/fixtures`, which every later version must open.
//!
//! `cargo build --workspace --bin cubbyhole --example fixtures && target/debug/examples/fixtures`

use std::{fs, path::Path, process::Command};

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Backend, Postgres, repository, tool};
use serde_json::{Value, json};

const MASTER_KEY: &str = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";
const PASSPHRASE: &str = "the fixture's passphrase";
const MANIFEST: &str = r#"name = "notes"
version = "1.0.0"
capabilities = ["storage", "settings", "secrets", "objects"]

[namespaces.default]

[namespaces.scores]
schema = { type = "integer" }
max_keys = 100

[settings.greeting]
default = "hello"

[objects.task]
schema = { type = "object" }
indexes = ["rank", "title"]
"#;
const SEED: &str = r#"{"key": "seeded", "value": "sample"}"#;

const WRITES: [&str; 17] = [
    "demo",
    "extension add --manifest cubbyhole.toml",
    "tenant create acme",
    "install acme notes",
    "install acme notes --as archived --deny secrets",
    "archive acme/archived",
    "kv put acme/notes default binary --file binary",
    r#"kv put acme/notes default é/%_ {"n":1.10} --ttl 2147483647 --metadata {"m":true}"#,
    "kv put acme/notes scores ada 1",
    "kv increment acme/notes scores ada 41",
    r#"objects create acme/notes task {"rank":10,"title":"first"}"#,
    r#"objects create acme/notes task {"rank":-2.5,"title":"second"}"#,
    "settings set acme/notes greeting hi",
    "seed acme/notes seed.jsonl",
    "quota set acme/notes --max-keys 500 --rate-limit 1000",
    "quota set acme --max-bytes 5MiB",
    "configure acme/notes --host notes.example",
];
const DATA: [&str; 5] = [
    "kv list acme/notes default --values",
    "kv list acme/notes scores --values",
    "objects list acme/notes task --field rank",
    "settings list acme/notes",
    "secrets list acme/notes",
];
const CATALOG: [&str; 5] =
    ["tenant list", "extension list", "installs", "token list", "quota show acme/notes"];

fn main() {
    let folder = repository().join("tests/fixtures").join(env!("CARGO_PKG_VERSION"));
    assert!(!folder.exists(), "a release's fixtures are never made again");
    fs::create_dir_all(&folder).expect("make the folder");
    let file = |name: &str| folder.join(name).display().to_string();
    let mut build = Command::new(repository().join("scripts/build-portable"));
    run(build.arg(repository().join("tests/guests/puppet")).arg(file("guest.wasm")));
    fs::write(file("cubbyhole.toml"), MANIFEST).expect("write the manifest");

    let sqlite = filled(Backend::Sqlite, &folder.join("sqlite.json"));
    sqlite.ok(&["export", "acme/notes", "--secrets", "--output", &file("export.jsonl")]);
    let copy = format!("VACUUM INTO '{}'", file("sqlite.db"));
    run(Command::new(tool("sqlite3")).args(sqlite.database().path()).arg(copy));

    let postgres = filled(Backend::Postgres, &folder.join("postgres.json"));
    let mut dump = Command::new(Postgres::program("pg_dump"));
    dump.args(["--format=custom", "--schema=cubbyhole", "--no-privileges"]);
    run(dump.args(["--file", &file("postgres.dump"), postgres.database().url()]));
}

/// Fills a database, and notes what this version says of it.
fn filled(backend: Backend, notes: &Path) -> Cli {
    let cli = Cli::on(backend)
        .env("CUBBYHOLE_MASTER_KEY", MASTER_KEY)
        .env("CUBBYHOLE_PASSPHRASE", PASSPHRASE);
    cli.write("cubbyhole.toml", MANIFEST);
    cli.write("seed.jsonl", SEED);
    cli.write("binary", [0, 0xff, b'\n']);
    let ask = |line: &str| cli.json(&line.split(' ').collect::<Vec<_>>());
    for line in WRITES {
        ask(line);
    }
    assert_eq!(cli.run_with_input(&["secrets", "set", "acme/notes", "pin"], "1234").code, Some(0));
    let token = cli.ok(&["token", "create", "--install", "acme/notes"]);

    let answers = |lines: [&str; 5]| Value::from_iter(lines.map(|line| (line, ask(line))));
    let said = json!({
        "masterKey": MASTER_KEY, "passphrase": PASSPHRASE, "token": token,
        "data": answers(DATA), "catalog": answers(CATALOG),
    });
    fs::write(notes, format!("{said:#}\n")).expect("write the answers");
    cli
}

fn run(command: &mut Command) {
    assert!(command.status().expect("start a tool").success(), "{command:?}");
}
