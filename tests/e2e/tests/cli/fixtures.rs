//! What each release wrote and built still opens and runs. `examples/fixtures.rs` makes the files.

use std::{fs, path::PathBuf};

use cubbyhole_e2e::{Cli, Outcome, Serve};
use cubbyhole_testkit::{Backend, Postgres, Process, on_both, repository};
use serde_json::{Value, json};

use crate::support::{OTHER_KEY, assert_says, each, words};

on_both!(a_released_database_opens_whole_and_takes_writes, a_released_export_imports_whole);

struct Release(PathBuf);

impl Release {
    fn all() -> Vec<Self> {
        let folders = fs::read_dir(repository().join("tests/fixtures")).unwrap();
        let all: Vec<_> = folders.map(|folder| Self(folder.unwrap().path())).collect();
        assert!(!all.is_empty());
        all
    }

    fn file(&self, name: &str) -> String {
        self.0.join(name).display().to_string()
    }

    /// What the release said of one of its databases.
    fn said(&self, backend: Backend) -> Value {
        let name = if backend == Backend::Sqlite { "sqlite.json" } else { "postgres.json" };
        serde_json::from_slice(&fs::read(self.file(name)).unwrap()).unwrap()
    }

    fn restore(&self, cli: &Cli) {
        if let Some(path) = cli.database().path() {
            fs::copy(self.file("sqlite.db"), path).unwrap();
            return;
        }
        let mut restore = cli.program(Postgres::program("pg_restore"));
        restore.args(["--no-owner", "--exit-on-error", "--dbname", cli.database().url()]);
        let outcome = Outcome::of(Process::spawn(restore.arg(self.file("postgres.dump"))));
        assert_eq!(outcome.code, Some(0), "{outcome:?}");
    }

    /// Gives `acme/notes` the release's guest, which imports every function that there was.
    fn assert_guest_runs(&self, cli: &Cli) {
        let manifest = fs::read_to_string(self.file("cubbyhole.toml")).unwrap();
        cli.write("coded.toml", manifest.replace("1.0.0", "1.1.0"));
        cli.ok(&["extension", "add", &self.file("guest.wasm"), "--manifest", "coded.toml"]);
        cli.ok(&words("upgrade acme/notes"));
        let call = |function: &str, args: Value| {
            cli.json(&["call", "acme/notes", function, "--input", &args.to_string()])["Ok"].take()
        };
        assert_eq!(call("secrets.get", json!(["pin"])), json!(b"1234"));
        assert_eq!(call("settings.get", json!(["greeting"])), r#""hi""#);
        assert_eq!(call("storage.get", json!(["default", "binary"]))["value"], json!([0, 255, 10]));
        assert_eq!(call("draft.get", json!(["scores", "ada"])), json!(b"42"));
        let count = call("storage.increment", json!(["scores", "ada", 1, null]));
        assert_eq!([&count["value"], &count["stamp"]["revision"]], [43, 3]);

        // A new entry must sort among those that the release encoded.
        call("objects.create", json!(["task", r#"{"rank":3,"title":"third"}"#]));
        let tasks = cli.json(&words("objects list acme/notes task --field rank"));
        let titles: Vec<_> = each(&tasks["items"], "value").iter().map(|it| &it["title"]).collect();
        assert_eq!(titles, ["second", "third", "first"]);
    }
}

/// A later release may add members, and change none but those in `anew`.
#[track_caller]
fn assert_still_answers(cli: &Cli, answers: &Value, anew: &[&str]) {
    fn covers(now: &Value, then: &Value, anew: &[&str]) -> bool {
        match (now, then) {
            (Value::Object(now), Value::Object(then)) => then.iter().all(|(name, then)| {
                let is_same = |now| anew.contains(&name.as_str()) || covers(now, then, anew);
                now.get(name).is_some_and(is_same)
            }),
            (Value::Array(now), Value::Array(then)) => {
                now.len() == then.len() && now.iter().zip(then).all(|(a, b)| covers(a, b, anew))
            }
            _ => now == then,
        }
    }
    for (line, then) in answers.as_object().unwrap() {
        let now = cli.json(&words(line));
        assert!(covers(&now, then, anew), "{line} said\n{then}\nand now says\n{now}");
    }
}

async fn a_released_database_opens_whole_and_takes_writes(backend: Backend) {
    for release in Release::all() {
        let said = release.said(backend);
        let cli = Cli::on(backend).env("CUBBYHOLE_MASTER_KEY", said["masterKey"].as_str().unwrap());
        release.restore(&cli);
        assert_still_answers(&cli, &said["data"], &[]);
        assert_still_answers(&cli, &said["catalog"], &[]);

        let count = cli.ok(&words("kv get demo-acme/demo-counter default count"));
        let counted = cli.json(&words("call demo-acme/demo-counter increment"));
        assert_eq!(counted, json!({"count": count.parse::<u64>().unwrap() + 1}));
        assert_says(&cli.fails(1, &words("kv put acme/notes scores ada 1.5")), &["schema"]);
        release.assert_guest_runs(&cli);

        let serve = Serve::start(&cli, &[]);
        let id = cli.json(&words("configure acme/notes"))["id"].as_str().unwrap().to_owned();
        let url = serve.url(&format!("/v1/installs/{id}/storage?namespace=default&key=seeded"));
        let get = reqwest::Client::builder().no_proxy().build().unwrap().get(url);
        let answer = get.bearer_auth(said["token"].as_str().unwrap()).send().await.unwrap();
        assert_eq!(answer.json::<Value>().await.unwrap()["value"], "sample");
    }
}

async fn a_released_export_imports_whole(backend: Backend) {
    for release in Release::all() {
        let said = release.said(Backend::Sqlite);
        let cli = Cli::on(backend)
            .env("CUBBYHOLE_MASTER_KEY", OTHER_KEY)
            .env("CUBBYHOLE_PASSPHRASE", said["passphrase"].as_str().unwrap());
        cli.ok(&["extension", "add", "--manifest", &release.file("cubbyhole.toml")]);
        cli.ok(&words("tenant create acme"));
        cli.ok(&words("install acme notes"));
        cli.ok(&["import", "acme/notes", &release.file("export.jsonl"), "--secrets"]);
        assert_still_answers(&cli, &said["data"], &["etag"]);
        release.assert_guest_runs(&cli);
    }
}
