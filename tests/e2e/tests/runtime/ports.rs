//! Each port's arguments, results and errors cross the sandbox as WIT has them.

use std::num::NonZeroU32;

use cubbyhole_testkit::{Backend, on_both};
use serde_json::{Value, json};

use crate::host::{Host, assert_contains, every_port};

/// `list-options`, with these fields set.
pub fn list_options(fields: Value) -> Value {
    let mut options = json!({"reverse": false, "include_values": false, "include_metadata": false});
    options.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    options
}

fn column(rows: &Value, field: &str) -> Value {
    rows.as_array().unwrap().iter().map(|row| row[field].clone()).collect()
}

async fn records_with_guards_and_expiry(backend: Backend) {
    let host = Host::on(backend).await;
    let scope = host.install("acme", "puppet", every_port()).await;
    let ok =
        async |function: &str, args| host.ok(&scope, &format!("storage.{function}"), args).await;

    let options = json!({"metadata": r#"{"a":1}"#, "expiry": {"Seconds": 600}, "guard": "Absent"});
    let stamp = ok("put", json!(["default", "k", [0, 255], options])).await["Written"].take();
    assert_eq!(stamp["revision"], 1);
    assert_eq!(stamp["expires_at"], stamp["created_at"].as_u64().unwrap() + 600_000);
    let entry = json!({"key": "k", "value": [0, 255], "metadata": r#"{"a":1}"#, "stamp": stamp});
    assert_eq!(ok("get", json!(["default", "k"])).await, entry);
    assert_eq!(ok("get-many", json!(["default", ["none", "k"]])).await, json!([null, entry]));

    let again = ok("put", json!(["default", "k", [], options])).await;
    assert_eq!(again, json!({"Conflict": {"AlreadyExists": stamp}}));
    let stale = ok("delete", json!(["default", "k", {"Revision": 7}])).await;
    assert_eq!(stale, json!({"Conflict": {"Mismatch": stamp}}));
    let missing = ok("expire", json!(["default", "none", "Never", null])).await;
    assert_eq!(missing, json!({"Conflict": "Missing"}));

    let options = json!({"expiry": "Keep", "guard": {"Etag": stamp["etag"]}});
    let kept = ok("put", json!(["default", "k", [1], options])).await;
    assert_eq!(kept["Written"]["expires_at"], stamp["expires_at"]);
    let cleared = ok("expire", json!(["default", "k", "Never", {"Revision": 2}])).await;
    assert_eq!(cleared["Written"]["revision"], 3);
    assert_eq!(cleared["Written"]["expires_at"], Value::Null);
    assert_eq!(ok("delete", json!(["default", "k", null])).await, json!({"Deleted": true}));

    let count = ok("increment", json!(["default", "n", -4, {"Seconds": 600}])).await;
    assert_eq!(count["value"], -4);
    assert!(count["stamp"]["expires_at"].is_u64());
}

async fn transactions_lists_and_usage(backend: Backend) {
    let host = Host::on(backend).await;
    let scope = host.install("acme", "puppet", every_port()).await;
    let step =
        |key: &str, action: Value| json!({"namespace": "default", "key": key, "action": action});
    let put = |key, kind| {
        step(key, json!({"Put": {"value": [7], "metadata": format!(r#"{{"kind":{kind}}}"#)}}))
    };

    let steps = json!([[
        put("a1", 1),
        put("a2", 2),
        put("a3", 1),
        put("a4", 1),
        put("b", 1),
        step("none", json!("Check")),
        step("none", json!("Delete")),
        step("n", json!({"Increment": {"delta": 2}})),
        step("b", json!({"Expire": {"Seconds": 600}})),
    ]]);
    let results = host.ok(&scope, "storage.transact", steps).await["Committed"].take();
    assert_eq!((&results[5], &results[6]), (&json!({"Checked": null}), &json!({"Deleted": false})));
    assert_eq!(results[7]["Counted"]["value"], 2);
    assert_eq!(results[8]["Written"]["revision"], 2);

    let guarded =
        json!({"namespace": "default", "key": "none", "guard": {"Revision": 1}, "action": "Check"});
    let stopped = host.ok(&scope, "storage.transact", json!([[put("c", 1), guarded]])).await;
    assert_eq!(stopped, json!({"Conflict": {"step": 1, "conflict": "Missing"}}));
    let failed = host.import(&scope, "storage.transact", json!([[put("c", 1), put("", 1)]])).await;
    assert_eq!(failed["Err"]["step"], 1);
    assert_contains(&failed["Err"]["error"]["Invalid"], "the key is empty");

    let list = async |fields| {
        host.ok(&scope, "storage.list", json!(["default", list_options(fields)])).await
    };
    let range = list(json!({"start": "a2", "end": "a4", "include_metadata": true})).await;
    assert_eq!(column(&range["items"], "metadata"), json!([r#"{"kind":2}"#, r#"{"kind":1}"#]));
    let mut query = json!({
        "prefix": "a", "metadata": r#"{"kind":1}"#, "reverse": true, "include_values": true, "limit": 2,
    });
    let page = list(query.clone()).await;
    assert_eq!(column(&page["items"], "key"), json!(["a4", "a3"]));
    assert_eq!(column(&page["items"], "value"), json!([[7], [7]]));
    query["cursor"] = page["cursor"].clone();
    assert_eq!(column(&list(query).await["items"], "key"), json!(["a1"]));

    assert_eq!(host.ok(&scope, "storage.delete-prefix", json!(["default", "a"])).await, 4);
    let usage = host.ok(&scope, "storage.usage", json!([])).await;
    let expected = json!({"keys": 2, "bytes": 14, "max_keys": 1_000_000, "max_bytes": 1 << 30});
    assert_eq!(usage["install"], expected);
    assert_eq!(column(&usage["namespaces"], "namespace"), json!(["default", "small"]));
}

async fn settings_secrets_and_objects(backend: Backend) {
    let host = Host::on(backend).await;
    let scope = host.install("acme", "puppet", every_port()).await;
    let ok = async |function, args| host.ok(&scope, function, args).await;

    assert_eq!(ok("settings.get-all", json!([])).await, json!([["greeting", "\"hello\""]]));
    ok("settings.set", json!(["rounds", "3"])).await;
    assert_eq!(ok("settings.get", json!(["rounds"])).await, "3");
    assert_eq!(
        ok("config.get-all", json!([])).await,
        json!([["greeting", "hello"], ["rounds", "3"]])
    );
    assert_eq!(ok("config.get", json!(["greeting"])).await, "hello");
    assert_eq!(ok("config.get", json!(["not declared"])).await, Value::Null);
    assert_eq!(ok("settings.delete", json!(["rounds"])).await, true);

    ok("secrets.set", json!(["token", [1, 2]])).await;
    assert_eq!(ok("secrets.get", json!(["token"])).await, json!([1, 2]));
    assert_eq!(ok("secrets.names", json!([])).await, json!(["token"]));
    assert_eq!(ok("secrets.delete", json!(["token"])).await, true);

    let ticket = |rank| format!(r#"{{"rank":{rank}}}"#);
    let first = ok("objects.create", json!(["ticket", ticket(1)])).await;
    assert_eq!(ok("objects.get", json!(["ticket", first["id"]])).await, first);
    for rank in 2..=4 {
        ok("objects.create", json!(["ticket", ticket(rank)])).await;
    }
    let updated =
        ok("objects.update", json!(["ticket", first["id"], ticket(5), {"Revision": 1}])).await;
    assert_eq!(updated["Written"]["revision"], 2);
    let mut query = json!({
        "field": "rank", "reverse": true, "limit": 2,
        "lower": {"value": "2", "inclusive": false}, "upper": {"value": "5", "inclusive": true},
    });
    let page = ok("objects.query", json!(["ticket", query])).await;
    assert_eq!(column(&page["objects"], "value"), json!([ticket(5), ticket(4)]));
    query["cursor"] = page["cursor"].clone();
    let page = ok("objects.query", json!(["ticket", query])).await;
    assert_eq!(column(&page["objects"], "value"), json!([ticket(3)]));
    let equal = json!({"field": "rank", "equals": "5", "reverse": false});
    let page = ok("objects.query", json!(["ticket", equal])).await;
    assert_eq!(column(&page["objects"], "id"), json!([first["id"]]));
    let deleted = ok("objects.delete", json!(["ticket", first["id"], {"Revision": 2}])).await;
    assert_eq!(deleted, json!({"Deleted": true}));
}

on_both!(
    records_with_guards_and_expiry,
    transactions_lists_and_usage,
    settings_secrets_and_objects
);

#[tokio::test]
async fn errors_keep_their_case_and_data() {
    let host = Host::new().await;
    let scope = host.install("acme", "puppet", every_port()).await;
    let put = async |namespace, key, value: Vec<u8>| {
        host.import(&scope, "storage.put", json!([namespace, key, value, null])).await["Err"].take()
    };

    assert_contains(&put("defualt", "k", vec![]).await["Invalid"], "did you mean `default`?");
    let oversize = json!({"TooLarge": {"what": "value", "size": 65_537, "limit": 65_536}});
    assert_eq!(put("default", "k", vec![0; 65_537]).await, oversize);
    assert_eq!(put("small", "one", vec![]).await, Value::Null);
    let overdraft = json!({"level": "Namespace", "unit": "Keys", "used": 1, "limit": 1});
    assert_eq!(put("small", "two", vec![]).await, json!({"QuotaExceeded": overdraft}));

    let one_a_second = NonZeroU32::new(1);
    host.store
        .configure(scope.install_id(), move |config| config.rate_limit = one_a_second)
        .await
        .unwrap();
    for _ in 0..100 {
        if let Some(millis) = put("default", "k", vec![]).await["RateLimited"].as_u64() {
            return assert!((1..=1000).contains(&millis), "{millis}");
        }
    }
    panic!("the rate limit was never reached");
}

#[tokio::test]
async fn importing_a_port_grants_nothing() {
    let host = Host::new().await;
    let mut fields = every_port();
    fields["capabilities"] = json!([]);
    let scope = host.install("acme", "puppet", fields).await;
    for (function, args, capability) in [
        ("storage.get", json!(["default", "k"]), "storage"),
        ("storage.put", json!(["default", "k", [], null]), "storage"),
        ("settings.get", json!(["greeting"]), "settings"),
        ("settings.set", json!(["rounds", "1"]), "settings.write"),
        ("secrets.get", json!(["token"]), "secrets"),
        ("secrets.set", json!(["token", []]), "secrets.write"),
        ("objects.query", json!(["ticket", null]), "objects"),
    ] {
        let denial = json!({"Err": {"Unauthorized": {"Capability": capability}}});
        assert_eq!(host.import(&scope, function, args).await, denial, "{function}");
    }
    for function in ["draft.open", "draft2.open"] {
        assert_eq!(
            host.import(&scope, function, json!([""])).await,
            json!({"Err": "AccessDenied"})
        );
    }
    let config = host.import(&scope, "config.get", json!(["greeting"])).await;
    assert_contains(&config["Err"]["Upstream"], "not granted the `settings` capability");
}
