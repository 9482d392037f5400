//! From `install` to the hard removals.

use std::process::Stdio;

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Backend, on_both};
use serde_json::json;

use crate::support::{NOTES_MANIFEST, add_manifest, assert_says, each, with_notes, words};

on_both!(
    archive_restore_and_upgrade_keep_every_record,
    an_upgrade_asks_before_it_grants_or_drops,
    a_hard_removal_says_what_goes_and_waits_for_a_yes,
);

async fn archive_restore_and_upgrade_keep_every_record(backend: Backend) {
    let cli = with_notes(Cli::on(backend));
    cli.ok(&words(r#"kv put acme/notes default a [1] --ttl 1d --metadata {"m":1}"#));
    cli.ok(&words("kv put acme/notes default b text"));
    let records = || cli.json(&words("kv list acme/notes default --values"));
    let (before, id) = (records(), cli.json(&["installs"])[0]["id"].clone());
    assert_eq!(each(&before["items"], "key"), ["a", "b"]);

    cli.ok(&["archive", &id.as_str().unwrap().to_uppercase()]);
    let refusal = cli.fails(1, &words("kv get acme/notes default a"));
    assert_says(&refusal, &["archived", "cubbyhole restore"]);
    assert_says(&cli.ok(&["installs"]), &["archived"]);
    assert_eq!(cli.json(&words("quota show acme/notes"))["install"]["used"]["keys"], 2);
    cli.ok(&words("restore acme/notes"));
    assert_eq!(records(), before);

    add_manifest(&cli, &NOTES_MANIFEST.replace("1.0.0", "1.1.0"));
    let upgraded = cli.json(&words("upgrade acme/notes"));
    assert_eq!([&upgraded["id"], &upgraded["version"]], [&id, &json!("1.1.0")]);
    assert_eq!(records(), before);

    assert_eq!(cli.json(&words("install acme notes@1.0.0 --as old"))["version"], "1.0.0");
    assert_eq!(cli.json(&words("kv list acme/old default"))["items"], json!([]));
}

async fn an_upgrade_asks_before_it_grants_or_drops(backend: Backend) {
    let cli = with_notes(Cli::on(backend));
    cli.ok(&words("kv put acme/notes scores ada 1"));
    let reaching =
        NOTES_MANIFEST.replace("1.0.0", "2.0.0").replace(r#""objects"]"#, r#""objects", "http"]"#)
            + "[http]\nallowed_hosts = ['api.example.com']\n";
    add_manifest(&cli, &reaching);
    add_manifest(&cli, &reaching.replace("2.0.0", "3.0.0").replace("scores", "points"));

    assert_says(&cli.fails(1, &words("upgrade acme/notes --to 2.0.0")), &["http", "--grant"]);
    assert_says(&cli.ok(&words("upgrade acme/notes --to 2.0.0 --yes")), &["api.example.com"]);
    assert_says(&cli.fails(1, &words("upgrade acme/notes --yes")), &["scores", "--drop-data"]);
    assert_eq!(cli.ok(&words("kv get acme/notes scores ada")), "1");
    let upgraded = cli.json(&words("upgrade acme/notes --drop-data"));
    assert_eq!(upgraded["usage"]["used"]["keys"], 0);
}

async fn a_hard_removal_says_what_goes_and_waits_for_a_yes(backend: Backend) {
    for removal in ["uninstall acme/notes", "extension remove notes", "tenant delete acme"] {
        let cli = with_notes(Cli::on(backend));
        cli.ok(&words("kv put acme/notes default k 1"));
        for answer in ["", "\n", "n\n", "yesterday\n"] {
            let refused = cli.run_with_input(&words(removal), answer);
            assert_eq!((refused.code, refused.stdout.as_str()), (Some(1), ""));
            assert_says(&refused.stderr, &["acme/notes", "1 key (2 B)", "--yes"]);
        }
        assert_eq!(cli.ok(&words("kv get acme/notes default k")), "1");

        let agreed = cli.run_with_input(&words(removal), "y\r\n");
        assert_says(&agreed.stdout, &["Removed", "1 key"]);
        assert_eq!(cli.json(&["installs"]), json!([]));
        assert_eq!(cli.database().number("SELECT count(*) FROM records").await, 0);
    }
}

#[test]
fn a_script_that_never_answers_is_refused_and_not_left_waiting() {
    let cli = with_notes(Cli::new());
    let mut command = cli.command(&words("uninstall acme/notes"));
    let mut child = command.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let _still_open = child.stdin.take();
    assert_eq!(child.wait().unwrap().code(), Some(1));
    assert_eq!(each(&cli.json(&["installs"]), "name"), ["notes"]);
}

#[test]
fn uninstall_reminds_of_nats_permissions() {
    let outcome = with_notes(Cli::new()).run(&words("uninstall acme/notes --yes"));
    assert_eq!(outcome.code, Some(0));
    assert_says(&outcome.stderr, &["NATS", "db.kv.notes.>"]);
}

#[test]
fn install_shows_what_it_grants() {
    let cli = with_notes(Cli::new());
    let shown = cli.ok(&words("install acme notes --as second --deny secrets,objects"));
    let squeezed = shown.split_whitespace().collect::<Vec<_>>().join(" ");
    assert_says(
        &squeezed,
        &["granted storage, settings denied secrets, objects", "default, scores"],
    );
}

#[test]
fn configure_changes_only_what_it_is_given() {
    let cli = with_notes(Cli::new());
    let configure = |flags: &str| {
        let config = &cli.json(&words(&format!("configure acme/notes {flags}")))["config"];
        json!([config["public"], config["host"], config["allowPrivateNetwork"]])
    };
    assert_eq!(configure("--public --host notes.example"), json!([true, "notes.example", false]));
    assert_eq!(configure("--allow-private-network"), json!([true, "notes.example", true]));
    assert_eq!(configure("--public=false --no-host"), json!([false, null, true]));
    assert_says(&cli.fails(1, &words("configure acme/notes --grant http")), &["http"]);
}

#[test]
fn an_added_version_never_changes() {
    let cli = with_notes(Cli::new());
    add_manifest(&cli, NOTES_MANIFEST);
    cli.write("changed.toml", NOTES_MANIFEST.replace("hello", "hi"));
    assert_says(&cli.fails(1, &words("extension add --manifest changed.toml")), &["`version`"]);
    assert_eq!(each(&cli.json(&words("extension list")), "version"), ["1.0.0"]);
}

#[test]
fn an_upgrade_names_the_pre_release_that_it_does_not_take() {
    let cli = with_notes(Cli::new());
    for version in ["0.10.0", "1.0.0-beta.10", "1.0.0-beta.2", "1.0.0-beta.9"] {
        add_manifest(&cli, &format!("name = 'app'\nversion = '{version}'"));
    }
    cli.ok(&words("install acme app@1.0.0-beta.2"));
    let outcome = cli.run(&words("upgrade acme/app"));
    assert_says(&outcome.stdout, &["stays at 1.0.0-beta.2, since 1.0.0-beta.10 is a pre-release"]);
    assert_says(&outcome.stderr, &["`cubbyhole upgrade acme/app --to 1.0.0-beta.10`"]);

    cli.ok(&words("upgrade acme/app --to 1.0.0-beta.10"));
    let outcome = cli.run(&words("upgrade acme/app"));
    assert_says(&outcome.stdout, &["at 1.0.0-beta.10 already"]);
    assert_eq!(outcome.stderr, "");
}

#[test]
fn denying_what_was_not_asked_for_is_warned_of() {
    let cli = with_notes(Cli::new());
    for line in ["install acme notes --as second", "configure acme/notes", "upgrade acme/notes"] {
        let outcome = cli.run(&words(&format!("{line} --deny secrets,http")));
        assert_eq!((outcome.code, outcome.stderr.lines().count()), (Some(0), 1), "{outcome:?}");
        assert_says(&outcome.stderr, &["warning: notes@1.0.0 does not ask for `http`"]);
    }
}
