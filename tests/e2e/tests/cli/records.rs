//! `kv`, `objects`, `settings`, `quota` and `sweep`.

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{Backend, on_both, wait_until};
use serde_json::{Value, json};

use crate::support::{NOTES, assert_says, each, with_notes, words};

on_both!(
    a_value_comes_back_byte_for_byte,
    a_failed_guard_writes_nothing,
    a_ttl_is_set_kept_cleared_and_swept,
    lists_filter_and_page,
    objects_are_found_by_an_indexed_field,
    a_setting_falls_back_to_its_default,
    quotas_hold_at_each_level_until_they_are_reset,
);

async fn a_value_comes_back_byte_for_byte(backend: Backend) {
    let cli = with_notes(Cli::on(backend));
    let exact = r#"{"id":12345678901234567890123,"s":"\u0000","b":1.10,"a":1e400}"#;
    cli.ok(&["kv", "put", NOTES, "default", "exact", exact, "--metadata", r#"{"n":1.0}"#]);
    assert_eq!(cli.run(&words("kv get acme/notes default exact")).stdout, exact);
    let whole = cli.ok(&words("kv get acme/notes default exact --json"));
    assert_says(&whole, &[&format!(r#""value":{exact}"#), r#""metadata":{"n":1.0}"#]);

    let binary = [0xff, 0xfe, 0, b'\r', b'\n'];
    cli.write("binary", binary);
    cli.ok(&words("kv put acme/notes default binary --file binary"));
    let read = cli.command(&words("kv get acme/notes default binary")).output().unwrap();
    assert_eq!(read.stdout, binary);
    assert_eq!(cli.json(&words("kv get acme/notes default binary"))["valueBase64"], "//4ADQo=");

    cli.write("big", vec![b'1'; 65_537]);
    assert_says(&cli.fails(1, &words("kv put acme/notes default big --file big")), &["65536"]);
    assert_says(&cli.fails(1, &words("kv put acme/notes scores ada 1.5")), &["integer"]);
    cli.ok(&words("kv put acme/notes scores ada -5"));
    assert_eq!(cli.ok(&words("kv increment acme/notes scores ada -2")), "-7");
}

async fn a_failed_guard_writes_nothing(backend: Backend) {
    let cli = with_notes(Cli::on(backend));
    let first = cli.json(&words("kv put acme/notes default k 1 --if-absent"));
    let stale = format!("--if-etag {}", first["etag"].as_str().unwrap());
    cli.ok(&words(&format!("kv put acme/notes default k 2 {stale}")));
    for (command, says) in [
        ("put acme/notes default k 3 --if-absent", "already exists"),
        ("put acme/notes default k 3 --if-revision 1", "revision 2"),
        (&format!("put acme/notes default k 3 {stale}"), "revision 2"),
        (&format!("delete acme/notes default k {stale}"), "revision 2"),
        ("delete acme/notes default other --if-revision 1", "no such record"),
    ] {
        assert_says(&cli.fails(1, &words(&format!("kv {command}"))), &[says]);
    }
    assert_eq!(cli.ok(&words("kv get acme/notes default k")), "2");
    assert_eq!(cli.json(&words("kv delete acme/notes default k --if-revision 2"))["deleted"], true);
    assert_eq!(cli.json(&words("kv delete acme/notes default k"))["deleted"], false);
}

async fn a_ttl_is_set_kept_cleared_and_swept(backend: Backend) {
    let cli = with_notes(Cli::on(backend));
    let expiry = |line: &str| cli.json(&words(line))["ttlExpiresAt"].clone();
    let set = expiry("kv put acme/notes default k 1 --ttl 2h");
    assert!(set.is_string());
    assert_eq!(expiry("kv put acme/notes default k 2 --keep-ttl"), set);
    assert_eq!(expiry("kv expire acme/notes default k --never"), Value::Null);
    for ttl in ["0", "-1", "1.5", "2147483648"] {
        let refusal = cli.fails(2, &["kv", "put", NOTES, "default", "k", "3", "--ttl", ttl]);
        assert_says(&refusal, &["1 to 2147483647"]);
    }

    cli.ok(&words("kv expire acme/notes default k --ttl 1"));
    wait_until("the sweep of the record", || cli.json(&["sweep"])["expired"] == 1);
    assert_eq!(cli.database().number("SELECT count(*) FROM records").await, 0);
}

async fn lists_filter_and_page(backend: Backend) {
    let cli = with_notes(Cli::on(backend));
    let keys: Vec<String> = (0..1100).map(|n| format!("k{n:04}")).collect();
    let line = |(n, key)| format!("{}\n", json!({"key": key, "value": n, "metadata": {"n": n}}));
    cli.write("seed.jsonl", keys.iter().enumerate().map(line).collect::<String>());
    cli.ok(&words("seed acme/notes seed.jsonl"));
    let list = |rest: &str| cli.json(&words(&format!("kv list acme/notes default {rest}")));

    let all = list("--all");
    assert_eq!(each(&all["items"], "key"), keys.iter().map(String::as_str).collect::<Vec<_>>());
    assert_eq!(all["nextCursor"], Value::Null);
    assert_eq!(cli.ok(&words("kv list acme/notes default --all")).lines().count(), 1101);

    let first = list("k000 --reverse --limit 7 --values");
    assert_eq!(each(&first["items"], "value"), [9, 8, 7, 6, 5, 4, 3]);
    let rest = list(&format!("k000 --reverse --cursor {}", first["nextCursor"].as_str().unwrap()));
    assert_eq!(each(&rest["items"], "key"), ["k0002", "k0001", "k0000"]);
    assert_eq!(each(&list("--start k0010 --end k0012")["items"], "key"), ["k0010", "k0011"]);
    assert_eq!(each(&list(r#"--metadata {"n":77}"#)["items"], "key"), ["k0077"]);
    assert_says(&cli.run(&words("kv list acme/notes default")).stderr, &["--all", "--cursor"]);

    assert_eq!(cli.json(&words("kv delete-prefix acme/notes default k0 --yes"))["deleted"], 1000);
    assert_eq!(list("--limit 1")["items"][0]["key"], "k1000");
}

async fn objects_are_found_by_an_indexed_field(backend: Backend) {
    let cli = with_notes(Cli::on(backend));
    let [three, one, two] = [3, 1, 2].map(|rank| {
        cli.ok(&["objects", "create", NOTES, "task", &json!({"rank": rank}).to_string()])
    });
    let ids = |query: &str| {
        let page = cli.json(&words(&format!("objects list acme/notes task --field rank {query}")));
        json!(each(&page["items"], "id"))
    };
    assert_eq!(ids("--from 1 --to 2"), json!([one, two]));
    assert_eq!(ids("--equals 3"), json!([three]));

    let update = ["objects", "update", NOTES, "task", &one, r#"{"rank":9}"#, "--if-revision", "1"];
    cli.ok(&update);
    assert_says(&cli.fails(1, &update), &["revision 2"]);
    assert_eq!(cli.ok(&["objects", "get", NOTES, "task", &one]), r#"{"rank":9}"#);
    cli.ok(&["objects", "delete", NOTES, "task", &two]);
    assert_eq!(ids("--reverse"), json!([one, three]));
}

async fn a_setting_falls_back_to_its_default(backend: Backend) {
    let cli = with_notes(Cli::on(backend));
    let listed = || cli.json(&words("settings list acme/notes"));
    cli.ok(&["settings", "set", NOTES, "greeting", "good day"]);
    assert_says(
        &cli.fails(1, &words("settings set acme/notes greeting 5")),
        &["string", r#"'"5"'"#],
    );
    assert_says(&cli.fails(2, &words("settings set acme/notes greeting {a:1}")), &["not JSON"]);
    assert_says(&cli.fails(1, &words("settings set acme/notes greting hi")), &["`greeting`"]);
    assert_eq!(listed(), json!([{"name": "greeting", "value": "good day", "isSet": true}]));
    cli.ok(&words("settings delete acme/notes greeting"));
    assert_eq!(listed(), json!([{"name": "greeting", "value": "hello", "isSet": false}]));
}

async fn quotas_hold_at_each_level_until_they_are_reset(backend: Backend) {
    let cli = with_notes(Cli::on(backend));
    cli.ok(&words("kv put acme/notes default a 1"));
    let levels =
        [("acme", "tenant"), (NOTES, "install"), ("acme/notes --namespace default", "namespace")];
    for (owner, level) in levels {
        cli.ok(&words(&format!("quota set {owner} --max-keys 1")));
        let refusal = cli.fails(1, &words("kv put acme/notes default b 1"));
        assert_says(
            &refusal,
            &[&format!("{level}'s quota of 1 key; 1 in use"), "cubbyhole quota set"],
        );
        cli.ok(&words(&format!("quota set {owner} --max-keys default")));
    }
    cli.ok(&words("kv put acme/notes default b 1"));

    cli.ok(&words("quota set acme/notes --max-bytes 1.5KiB"));
    let shown = cli.json(&words("quota set acme/notes --rate-limit 50"));
    let install =
        json!({"used": {"keys": 2, "bytes": 4}, "limit": {"keys": 1_000_000, "bytes": 1536}});
    assert_eq!([&shown["install"], &shown["rateLimit"]], [&install, &json!(50)]);
    assert_says(&cli.ok(&words("quota show acme/notes")), &["namespace scores", "50 operations"]);
    assert_eq!(cli.json(&words("quota set acme/notes --rate-limit off"))["rateLimit"], Value::Null);
}
