//! A hard removal that is killed, or fails, while it deletes rows.

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Backend, eventually, on_both};

use crate::support::{KEY, NOTES_MANIFEST, add_manifest, assert_says, each, with_notes, words};

on_both!(a_removal_that_is_killed_stands_and_the_sweeper_leaves_no_row);

/// More than a batch of the teardown.
const RECORDS: i64 = 1500;

async fn a_removal_that_is_killed_stands_and_the_sweeper_leaves_no_row(backend: Backend) {
    let cli = with_notes(Cli::on(backend).env("CUBBYHOLE_MASTER_KEY", KEY));
    furnish(&cli, "acme/notes", 3);
    let database = cli.database();
    let (before, kept) = (database.dump().await, rows(&cli).await);

    // Each with the commands that then take away the empty tenant or the unused extension.
    for (removal, afterwards) in [
        ("uninstall globex/doomed", &["extension remove doomed", "tenant delete globex"][..]),
        ("extension remove doomed", &["tenant delete globex"]),
        ("tenant delete globex", &["extension remove doomed"]),
    ] {
        add_manifest(&cli, &NOTES_MANIFEST.replace("notes", "doomed"));
        cli.ok(&words("tenant create globex"));
        let id = cli.json(&words("install globex doomed"))["id"].as_str().unwrap().to_owned();
        furnish(&cli, "globex/doomed", RECORDS);
        let full = rows(&cli).await;

        let [stall, release] = stall_at_the_last_record(backend);
        database.execute(stall).await;
        let mut process = cli.spawn(&words(&format!("{removal} --yes --deadline 10m")));
        eventually("the first batch", async || rows(&cli).await < full).await;
        assert!(process.status().is_none());
        process.kill();
        database.execute(release).await;

        assert!(rows(&cli).await > kept, "the teardown had ended");
        assert_eq!(each(&cli.json(&["installs"]), "name"), ["notes"]);
        assert!(cli.json(&["sweep"])["tornDown"].as_u64().unwrap() > 0);
        let left = format!("{:?}", database.dump().await).to_lowercase().replace('-', "");
        assert!(!left.contains(&id.replace('-', "")), "{removal} left a row");

        for command in afterwards {
            cli.ok(&words(&format!("{command} --yes")));
        }
        assert_eq!(database.dump().await, before, "{removal}");
    }
}

#[tokio::test]
async fn a_removal_that_leaves_rows_fails_and_says_how_to_go_on() {
    for removal in ["uninstall acme/notes", "extension remove notes", "tenant delete acme"] {
        let cli = with_notes(Cli::on(Backend::Sqlite));
        cli.ok(&words("kv put acme/notes default k 1"));
        let jam =
            "CREATE TRIGGER jam BEFORE DELETE ON records BEGIN SELECT RAISE(ABORT, 'no'); END";
        cli.database().execute(jam).await;
        let outcome = cli.run(&words(&format!("{removal} --yes --json")));
        assert_eq!(outcome.code, Some(1), "{removal}");
        assert_says(&outcome.stdout, &[r#""finished":false"#]);
        assert_says(&outcome.stderr, &["did not delete all of its rows", "cubbyhole sweep"]);

        cli.database().execute("DROP TRIGGER jam").await;
        assert_eq!(cli.json(&["sweep"])["tornDown"], 1);
    }
}

/// Gives an install something of every kind.
fn furnish(cli: &Cli, install: &str, records: i64) {
    let record = |number| format!("{{\"key\": \"k{number:04}\", \"value\": {number}}}\n");
    let seed = (1..=records).map(record).collect::<String>()
        + r#"{"setting": "greeting", "value": "hi"}
             {"object": "task", "key": "first", "value": {"rank": 1}}"#;
    cli.write("seed.jsonl", seed);
    cli.ok(&["seed", install, "seed.jsonl"]);
    cli.ok(&["token", "create", "--install", install]);
    assert_eq!(cli.run_with_input(&["secrets", "set", install, "pin"], "1234").code, Some(0));
}

async fn rows(cli: &Cli) -> i64 {
    cli.database().number("SELECT count(*) FROM records").await
}

/// SQL that makes the deletion of the last record hang, and SQL that undoes that.
fn stall_at_the_last_record(backend: Backend) -> [&'static str; 2] {
    match backend {
        Backend::Sqlite => [
            "CREATE TRIGGER stall BEFORE DELETE ON records WHEN old.key = CAST('k1500' AS BLOB)
             BEGIN SELECT count(*) FROM (
                 WITH RECURSIVE endless(n) AS (SELECT 1 UNION ALL SELECT n FROM endless)
                 SELECT n FROM endless);
             END",
            "DROP TRIGGER stall",
        ],
        Backend::Postgres => [
            "CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql
                 AS $$ BEGIN PERFORM pg_sleep(600); RETURN old; END $$;
             CREATE TRIGGER stall BEFORE DELETE ON records
                 FOR EACH ROW WHEN (old.key = 'k1500') EXECUTE FUNCTION stall()",
            // A session that sleeps does not notice that its client is gone.
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
                 WHERE datname = current_database() AND application_name = 'cubbyhole';
             DROP FUNCTION stall CASCADE",
        ],
    }
}
