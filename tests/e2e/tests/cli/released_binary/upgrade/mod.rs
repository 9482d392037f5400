//! A rolling upgrade. A released runner is under load while the present binary migrates the
//! database and serves beside it. It must go on rightly, or refuse clearly and write nothing.
//!
//! Nothing here names a schema version, so every later migration is held to the same.

mod load;
mod quotas;
mod rules;
mod runner;

use std::{cell::OnceCell, fs};

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Backend, Database, block_on, repository};
use load::{Load, Side};
use runner::{Runner, UPGRADE_ADVICE};

use crate::support::{KEY, assert_says, words};

const MANIFEST: &str = r#"name = "subject"
version = "1.0.0"
capabilities = ["storage"]
namespaces.values = {}
namespaces.counters = {}
"#;

#[test]
#[ignore = "needs a released binary"]
fn sqlite() {
    block_on(roll(Backend::Sqlite));
}

#[test]
#[ignore = "needs a released binary"]
fn postgres() {
    block_on(roll(Backend::Postgres));
}

async fn roll(backend: Backend) {
    let database = Database::new(backend);
    // With a deadline that a busy machine cannot reach, no write is ever in doubt.
    let present =
        Cli::at(database.url()).env("CUBBYHOLE_MASTER_KEY", KEY).env("CUBBYHOLE_DEADLINE", "100s");
    let released = present.clone().with_binary(super::binary());
    add_extension(&released);
    let installs = quotas::install(&released);
    let token = released.ok(&words("token create --operator"));
    let released_schema = schema_version(&database).await;

    let (old, new) = (Runner::start(&released, &token).await, OnceCell::new());
    let load = Load::new(&database, &installs, &old, &new);
    load.during(async {
        load.sees_every_outcome(Side::Old).await;
        old.expect_migration();
        let started = Runner::start(&present, &token).await;
        let new = new.get_or_init(|| started);
        load.sees_every_outcome(Side::New).await;
        load.sees_every_outcome(Side::Old).await;
        rules::bind_each_other(&old, new).await;
    })
    .await;
    let new = new.get().unwrap();
    load.assert_stored([&old, new]).await;

    // What the old runner wrote last must not mislead the new one once it is alone.
    load.leave_old_runner();
    old.stop();
    load.during(load.sees_every_outcome(Side::New)).await;
    load.assert_stored([new]).await;

    let schema = schema_version(&database).await;
    println!("{backend}, schema {released_schema} to {schema}: {}", load.summary());
    new.stop();
    if schema > released_schema {
        refuses_to_start(&released, &database, schema).await;
        present.ok(&["migrate", "--to", &released_schema.to_string(), "--drop-data"]);
    }
    load.assert_stored([&Runner::start(&released, &token).await]).await;
}

fn add_extension(released: &Cli) {
    // The first release's guest calls any import by name, and every later release can run it.
    let guest = fs::read(repository().join("tests/fixtures/0.1.0/guest.wasm")).unwrap();
    released.write("guest.wasm", guest);
    released.write("subject.toml", MANIFEST);
    released.ok(&words("extension add guest.wasm --manifest subject.toml"));
    released.write("strict.toml", rules::with_schema(MANIFEST));
    released.ok(&words("extension add guest.wasm --manifest strict.toml"));
}

async fn schema_version(database: &Database) -> i64 {
    database.number("SELECT max(version) FROM migrations").await
}

async fn refuses_to_start(released: &Cli, database: &Database, schema: i64) {
    let before = database.dump().await;
    for line in ["serve --listen 127.0.0.1:0 --admin-listen 127.0.0.1:0", "tenant create late"] {
        let refusal = released.fails(1, &words(line));
        assert_says(&refusal, &[&format!("schema version {schema}"), UPGRADE_ADVICE]);
    }
    assert_eq!(database.dump().await, before);
}
