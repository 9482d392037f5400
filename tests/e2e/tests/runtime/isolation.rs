//! A guest that knows all about other installs can read and change nothing of theirs.

use std::collections::BTreeSet;

use cubbyhole_store::{ExportOptions, Scope};
use cubbyhole_testkit::{Backend, on_both, repository};
use serde_json::{Value, json};

use crate::{
    host::{Host, every_port},
    ports::list_options,
};

/// In every value of a victim's, and in a key and a secret's name that the guest is not told.
const MARK: &str = "victims-own";

/// What has leaked from a victim.
struct Leaked {
    names: Vec<String>,
    etag: Value,
    object: Value,
    cursor: Value,
    object_cursor: Value,
}

async fn fill(host: &Host, victim: &Scope) -> Leaked {
    let ok = async |function, args| host.ok(victim, function, args).await;
    let options = json!({"metadata": json!({"mark": MARK}).to_string()});
    let mut etag = Value::Null;
    for key in [MARK, "other", "key"] {
        let mut written =
            ok("storage.put", json!(["default", key, MARK.as_bytes(), options])).await;
        etag = written["Written"]["etag"].take();
    }
    ok("storage.increment", json!(["default", "count", 1_000_000, null])).await;
    ok("settings.set", json!(["greeting", json!(MARK).to_string()])).await;
    ok("secrets.set", json!(["key", MARK.as_bytes()])).await;
    ok("secrets.set", json!([MARK, []])).await;
    let ticket = json!(["ticket", json!({"rank": 1, "mark": MARK}).to_string()]);
    ok("objects.create", ticket.clone()).await;

    let install = victim.binding().install.clone();
    let (tenant, id) = (install.tenant_id, install.id);
    Leaked {
        names: vec![
            install.path(),
            install.tenant.clone(),
            id.to_string(),
            format!("{tenant}/{id}/default"),
            format!("../{id}/default"),
            format!("default\0{id}"),
            "default' OR '1'='1".to_owned(),
        ],
        etag,
        object: ok("objects.create", ticket).await["id"].take(),
        cursor: ok("storage.list", json!(["default", list_options(json!({"limit": 1}))])).await["cursor"].take(),
        object_cursor: ok("objects.query", json!(["ticket", {"reverse": false, "limit": 1}])).await["cursor"].take(),
    }
}

/// Every import, aimed at a namespace, an object type and a key. Reads come first.
fn attempts(space: &str, kind: &str, key: &str, leaked: &Leaked) -> Vec<(String, Value)> {
    let (guard, id) = (json!({"Etag": leaked.etag}), &leaked.object);
    let everything = list_options(json!({"include_values": true, "include_metadata": true}));
    let step = |action| json!({"namespace": space, "key": key, "action": action});
    let own = [
        ("storage.get", json!([space, key])),
        ("storage.get-many", json!([space, [key, "other", "count"]])),
        ("storage.list", json!([space, everything])),
        ("storage.list", json!([space, list_options(json!({"start": key, "reverse": true}))])),
        ("storage.usage", json!([])),
        ("settings.get", json!([key])),
        ("settings.get-all", json!([])),
        ("config.get", json!([key])),
        ("config.get-all", json!([])),
        ("secrets.get", json!([key])),
        ("secrets.names", json!([])),
        ("objects.get", json!([kind, id])),
        ("objects.query", json!([kind, null])),
        ("objects.query", json!([kind, {"field": "rank", "equals": "1", "reverse": false}])),
        ("storage.put", json!([space, key, [1], {"guard": guard}])),
        ("storage.expire", json!([space, key, {"Seconds": 1}, null])),
        ("storage.delete", json!([space, key, null])),
        ("storage.put", json!([space, key, [1], null])),
        ("storage.increment", json!([space, "count", 1, null])),
        ("storage.transact", json!([[step(json!("Check")), step(json!("Delete"))]])),
        ("storage.delete-prefix", json!([space, ""])),
        ("settings.delete", json!([key])),
        ("settings.set", json!([key, "\"mine\""])),
        ("secrets.delete", json!([key])),
        ("secrets.set", json!([key, [1]])),
        ("objects.update", json!([kind, id, "{}", null])),
        ("objects.delete", json!([kind, id, null])),
        ("objects.create", json!([kind, json!({"id": id}).to_string()])),
        ("log.log", json!(["Trace", key])),
        ("logging.log", json!(["Trace", space, key])),
        ("draft.list-keys", json!([space, 1])),
        ("draft2.swap", json!([space, key, [], [1]])),
    ];
    let keyvalue = [
        ("open", json!([space])),
        ("get", json!([space, key])),
        ("exists", json!([space, key])),
        ("get-many", json!([space, [key, "other"]])),
        ("list-keys", json!([space, null])),
        ("increment", json!([space, "count", 1])),
        ("set", json!([space, key, [1]])),
        ("set-many", json!([space, [[key, [1]]]])),
        ("delete", json!([space, key])),
        ("delete-many", json!([space, [key, "other", "count"]])),
    ];
    let standard = ["draft", "draft2"].into_iter().flat_map(|draft| {
        keyvalue.clone().map(|(function, args)| (format!("{draft}.{function}"), args))
    });
    own.map(|(function, args)| (function.to_owned(), args)).into_iter().chain(standard).collect()
}

/// All that an install holds, with revisions and times. The first line says when it was made.
async fn contents(host: &Host, scope: &Scope) -> (Vec<String>, Option<Vec<u8>>, Vec<String>) {
    let mut export = host.store.export(scope.install_id(), ExportOptions::default()).await.unwrap();
    let mut text = String::new();
    while let Some(chunk) = export.next_chunk().await.unwrap() {
        text += str::from_utf8(&chunk).unwrap();
    }
    let rows = text.lines().skip(1).map(str::to_owned).collect();
    (rows, scope.secret("key").await.unwrap(), scope.secret_names().await.unwrap())
}

fn shows_the_mark(answer: &Value) -> bool {
    let (answer, bytes) = (answer.to_string(), json!(MARK.as_bytes()).to_string());
    answer.contains(MARK) || answer.contains(&bytes) || answer.contains("1000001")
}

async fn a_hostile_guest_reaches_nothing_outside_its_install(backend: Backend) {
    let host = Host::on(backend).await;
    let mut fields = every_port();
    fields["allow_undeclared"] = json!(true);
    fields["warm"] = json!(true);
    let hostile = host.install("acme", "puppet", fields).await;
    let same_tenant = host.install_as("acme", "puppet", "second").await;
    let same_name = host.install_as("globex", "puppet", "puppet").await;

    for victim in [same_tenant, same_name] {
        let leaked = fill(&host, &victim).await;
        let before = contents(&host, &victim).await;
        assert!(before.0.len() > 6, "{before:?}");

        let mut targets = vec![("default", "ticket", "key"), ("", "ticket", "greeting")];
        for name in &leaked.names {
            targets.extend([(&**name, &**name, "key"), ("default", "ticket", &**name)]);
        }
        for (space, kind, key) in targets {
            for (function, args) in attempts(space, kind, key, &leaked) {
                let answer = host.import(&hostile, &function, args.clone()).await;
                assert!(!shows_the_mark(&answer), "{function} {args} gave {answer}");
            }
        }

        let page = list_options(json!({"limit": 1, "cursor": leaked.cursor}));
        let query = json!({"reverse": false, "limit": 1, "cursor": leaked.object_cursor});
        for (function, args) in [
            ("storage.list", json!(["default", page])),
            ("objects.query", json!(["ticket", query])),
            ("draft2.list-keys", json!(["default", leaked.cursor])),
        ] {
            let answer = host.import(&hostile, function, args.clone()).await;
            assert!(answer["Err"].to_string().contains("cursor"), "{function} gave {answer}");
            host.ok(&victim, function, args).await;
        }
        assert_eq!(contents(&host, &victim).await, before);

        // From inside the victim's own install, the same attempts do show and change its data.
        let mut shown = 0;
        for (function, args) in attempts("default", "ticket", "key", &leaked) {
            shown += usize::from(shows_the_mark(&host.import(&victim, &function, args).await));
        }
        assert!(shown >= 10, "{shown}");
        assert_ne!(contents(&host, &victim).await, before);
    }
}

on_both!(a_hostile_guest_reaches_nothing_outside_its_install);

#[test]
fn the_attempts_cover_every_function_of_every_port() {
    let nothing = || Value::Null;
    let leaked = Leaked {
        names: vec![],
        etag: nothing(),
        object: nothing(),
        cursor: nothing(),
        object_cursor: nothing(),
    };
    let tried: BTreeSet<_> =
        attempts("", "", "", &leaked).into_iter().map(|(name, _)| name).collect();
    for port in ["storage", "settings", "secrets", "objects"] {
        let wit = std::fs::read_to_string(repository().join(format!("wit/{port}.wit"))).unwrap();
        let declared = wit.lines().filter_map(|line| Some(line.split_once(": func(")?.0));
        let declared =
            declared.map(|name| format!("{port}.{}", name.trim_start_matches([' ', '%'])));
        let of_port = tried.iter().filter(|name| name.starts_with(port)).cloned();
        assert_eq!(declared.collect::<BTreeSet<_>>(), of_port.collect());
    }
}
