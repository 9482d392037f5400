//! `export`, `import` and `seed`.

use std::fs;

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Backend, on_both};
use serde_json::{Value, json};

use crate::{
    secrets::{assert_secret_works, install_tickets},
    support::{
        KEY, NOTES_MANIFEST, OTHER_KEY, add_manifest, assert_says, each, install_example,
        with_notes, words,
    },
};

on_both!(
    an_export_moves_every_record_to_the_other_database,
    secrets_move_to_another_tenant_and_key_under_a_passphrase,
    a_bad_file_leaves_the_install_as_it_was,
    seeding_again_leaves_edited_records_alone,
);

#[test]
fn an_export_does_not_replace_the_database_or_its_key() {
    let cli = Cli::new();
    install_tickets(&cli, "acme");
    for file in [".cubbyhole/cubbyhole.db", "./.cubbyhole/master.key"] {
        let refusal = cli.fails(2, &["export", "acme/tickets", "--output", file]);
        assert_says(&refusal, &["export elsewhere"]);
    }
    assert_secret_works(&cli, "acme/tickets");
}

#[test]
fn an_export_that_no_longer_fits_its_schema_is_imported_as_is() {
    let cli = with_notes(Cli::new());
    cli.ok(&words("kv put acme/notes scores old 1"));
    add_manifest(&cli, &NOTES_MANIFEST.replace("1.0.0", "2.0.0").replace("integer", "object"));
    cli.ok(&words("upgrade acme/notes"));
    cli.ok(&words("kv put acme/notes scores new {}"));
    cli.ok(&words("export acme/notes --output backup.jsonl"));
    cli.ok(&words("kv delete-prefix acme/notes scores o --yes"));

    let import = "import acme/notes backup.jsonl --replace";
    assert_says(&cli.fails(1, &words(import)), &["backup.jsonl: line 3", "schema", "`--as-is`"]);
    let report = cli.ok(&words(&format!("{import} --as-is")));
    assert_says(&report, &["2 records", "1 row no longer fits: 1 not matching a schema."]);
    assert_eq!(cli.ok(&words("kv get acme/notes scores old")), "1");
}

fn other(backend: Backend) -> Backend {
    if backend == Backend::Sqlite { Backend::Postgres } else { Backend::Sqlite }
}

/// All of the notes' data, and apart from it the etags.
fn contents(cli: &Cli) -> (Vec<Value>, Vec<Value>) {
    let lists = [
        "kv list acme/notes default --values",
        "kv list acme/notes scores --values",
        "objects list acme/notes task --field rank",
    ];
    let items = lists.map(|list| cli.json(&words(list))["items"].as_array().unwrap().clone());
    let mut items = items.concat();
    let etags = items.iter_mut().map(|item| item["etag"].take()).collect();
    items.push(cli.json(&words("settings list acme/notes")));
    items.push(cli.json(&words("quota show acme/notes"))["install"].take());
    (items, etags)
}

fn filled(backend: Backend) -> Cli {
    let cli = with_notes(Cli::on(backend));
    cli.write("binary", [0, 0xff, b'\n']);
    cli.write("spaced", " {\r\n\"a\": 1.10 }\n");
    for line in [
        "kv put acme/notes default binary --file binary",
        "kv put acme/notes default spaced --file spaced",
        r#"kv put acme/notes default é/%_ 1 --ttl 1d --metadata {"m":true}"#,
        "kv put acme/notes scores ada 1",
        "kv put acme/notes scores ada 2",
        r#"objects create acme/notes task {"rank":4}"#,
        "settings set acme/notes greeting hi",
    ] {
        cli.ok(&words(line));
    }
    cli
}

async fn an_export_moves_every_record_to_the_other_database(backend: Backend) {
    let (source, target) = (filled(backend), with_notes(Cli::on(other(backend))));
    let export = source.run(&words("export acme/notes"));
    assert_eq!(export.stderr, "", "no progress bar without a terminal");
    let imported = target.run_with_input(&words("import acme/notes -"), export.stdout);
    assert_says(&imported.stdout, &["4 records, 1 object, 1 setting and 0 secrets"]);

    let ((sent, old_etags), (received, new_etags)) = (contents(&source), contents(&target));
    assert_eq!(received, sent);
    assert!(new_etags.len() == 5 && new_etags.iter().all(|etag| !old_etags.contains(etag)));
    assert_eq!(
        target.run(&words("kv get acme/notes default spaced")).stdout,
        " {\r\n\"a\": 1.10 }\n"
    );
}

async fn secrets_move_to_another_tenant_and_key_under_a_passphrase(backend: Backend) {
    let source = Cli::on(backend).env("CUBBYHOLE_MASTER_KEY", KEY);
    let target = Cli::on(other(backend)).env("CUBBYHOLE_MASTER_KEY", OTHER_KEY);
    install_tickets(&source, "acme");
    install_example(&target, "globex", "tickets");
    let with = |cli: &Cli, passphrase| cli.clone().env("CUBBYHOLE_PASSPHRASE", passphrase);

    let export = words("export acme/tickets --secrets");
    assert_says(&source.fails(2, &export), &["CUBBYHOLE_PASSPHRASE"]);
    target.write("moved.jsonl", with(&source, "open sesame").ok(&export));

    let import = words("import globex/tickets moved.jsonl");
    assert_says(&target.fails(1, &import), &["CUBBYHOLE_PASSPHRASE"]);
    assert_says(&with(&target, "open barley").fails(1, &import), &["passphrase"]);
    assert_eq!(with(&target, "open sesame").json(&import)["secrets"], 1);
    assert_secret_works(&target, "globex/tickets");
}

async fn a_bad_file_leaves_the_install_as_it_was(backend: Backend) {
    let cli = filled(backend);
    cli.ok(&words("export acme/notes --output good.jsonl"));
    let good = fs::read_to_string(cli.path().join("good.jsonl")).unwrap();
    cli.ok(&words("kv put acme/notes default later 1"));
    let before = contents(&cli);

    let lines: Vec<&str> = good.lines().collect();
    let score = lines.iter().position(|line| line.contains(r#""ada""#)).unwrap();
    let with_line =
        |at: usize, line: &str| [&lines[..at], &[line], &lines[at + 1..]].concat().join("\n");
    for (file, says) in [
        (lines[..lines.len() - 1].join("\n"), "cut".to_owned()),
        (with_line(2, "{oops"), "line 3".to_owned()),
        (
            with_line(score, &lines[score].replace(r#""value":2"#, r#""value":"x""#)),
            format!("line {}", score + 1),
        ),
        (String::new(), "empty".to_owned()),
    ] {
        cli.write("bad.jsonl", file);
        let refusal = cli.fails(1, &words("import acme/notes bad.jsonl --replace"));
        assert_says(&refusal, &["bad.jsonl", &says]);
    }
    assert_says(&cli.fails(1, &words("import acme/notes good.jsonl")), &["--replace"]);
    assert_eq!(contents(&cli), before);

    cli.ok(&words("import acme/notes good.jsonl --replace"));
    cli.fails(1, &words("kv get acme/notes default later"));
}

async fn seeding_again_leaves_edited_records_alone(backend: Backend) {
    let cli = with_notes(Cli::on(backend));
    let seed = |values: [i32; 3]| {
        let lines = ["a", "b", "c"].into_iter().zip(values);
        let lines = lines.map(|(key, value)| format!("{}\n", json!({"key": key, "value": value})));
        cli.write("seed.jsonl", lines.collect::<String>());
        cli.json(&words("seed acme/notes seed.jsonl"))
    };
    assert_eq!(seed([1, 2, 3]), json!({"written": 3, "unchanged": 0, "leftAlone": 0}));
    cli.ok(&words("kv put acme/notes default a 100"));
    assert_eq!(seed([10, 20, 3]), json!({"written": 1, "unchanged": 1, "leftAlone": 1}));
    let listed = cli.json(&words("kv list acme/notes default --values"));
    assert_eq!(each(&listed["items"], "value"), [100, 20, 3]);
}

#[test]
fn an_archived_install_is_exported_and_takes_no_import() {
    let cli = with_notes(Cli::new());
    cli.ok(&words("kv put acme/notes default kept 1"));
    cli.ok(&words("archive acme/notes"));
    let export = cli.ok(&words("export acme/notes"));
    assert_says(&export, &[r#""key":"kept""#]);
    cli.write("notes.jsonl", export);
    assert_says(&cli.fails(1, &words("import acme/notes notes.jsonl --replace")), &["archived"]);
}

#[test]
fn a_failed_export_leaves_the_earlier_file() {
    let cli = with_notes(Cli::new());
    let earlier = cli.write("backup.jsonl", "earlier");
    cli.fails(1, &words("export acme/nothing --output backup.jsonl"));
    assert_eq!(fs::read_to_string(earlier).unwrap(), "earlier");
    let refusal = cli.fails(1, &words("export acme/notes --output nowhere/backup.jsonl"));
    assert_says(&refusal, &["nowhere/backup.jsonl", "no such folder"]);
}
