//! The five storage operations, through both doors.

use cubbyhole_testkit::{Backend, on_both};
use serde_json::{Value, json};

use crate::{
    doors::{Door, doors},
    host::{Exchange, Host, column, fields, text},
};

on_both!(
    a_put_is_read_back_and_deleted,
    values_come_back_byte_for_byte,
    revisions_guard_reads_and_writes,
    etags_guard_reads_and_writes,
    lists_page_and_filter,
    a_bulk_put_is_all_or_nothing,
    narrow_limits_do_not_hide_what_another_door_wrote,
    the_cli_and_the_server_write_at_once,
);

const STAMP: &str = "createdAt key namespace revision ttlExpiresAt updatedAt";

async fn a_put_is_read_back_and_deleted(backend: Backend) {
    let host = Host::start(backend);
    for door in doors(&host).await {
        let put = json!({"key": "a", "value": {"n": 1}, "metadata": {"m": true}, "ttlSeconds": 60});
        let written = door.send("put", put).await;
        assert_eq!(written.status, 200);
        let written = written.json();
        assert_eq!(fields(&written), STAMP);
        assert_eq!((&written["namespace"], &written["revision"]), (&json!("default"), &json!(1)));
        let (created, expires) = (text(&written["createdAt"]), text(&written["ttlExpiresAt"]));
        assert!(created.ends_with('Z') && created.as_bytes()[10] == b'T' && expires > created);

        let mut expected = written.clone();
        (expected["value"], expected["metadata"]) = (json!({"n": 1}), json!({"m": true}));
        assert_eq!(door.send("get", json!({"key": "a"})).await.ok(), expected);
        let in_capitals = Door::new(&host, door.install.to_uppercase(), door.is_runner);
        assert_eq!(in_capitals.send("get", json!({"key": "a"})).await.ok(), expected);

        let again = json!({"key": "a", "value": 2, "ifRevision": null, "ttlSeconds": null});
        let again = door.send("put", again).await.ok();
        assert_eq!((&again["revision"], &again["ttlExpiresAt"]), (&json!(2), &Value::Null));
        assert_eq!(again["createdAt"], written["createdAt"]);
        assert_eq!(door.send("get", json!({"key": "a"})).await.ok()["metadata"], Value::Null);

        for _also_for_nothing in 0..2 {
            let deleted = door.send("delete", json!({"key": "a"})).await;
            assert_eq!((deleted.status, deleted.text()), (204, String::new()));
        }
        door.send("get", json!({"key": "a"})).await.refusal(404, "NOT_FOUND");

        let by_query = format!("/v1/installs/{}/storage?namespace=default&key=q", door.install);
        door.send("put", json!({"key": "q", "value": 1})).await.ok();
        let stale = host.public("DELETE", &format!("{by_query}&ifRevision=2"));
        stale.reply().await.refusal(409, "REVISION_MISMATCH");
        assert_eq!(host.public("DELETE", &by_query).reply().await.status, 204);
        door.send("get", json!({"key": "q"})).await.refusal(404, "NOT_FOUND");
    }
}

async fn values_come_back_byte_for_byte(backend: Backend) {
    let host = Host::start(backend);
    let deep = format!("{}{}", "[".repeat(5000), "]".repeat(5000));
    let odd = r#"{"id":12345678901234567890123,"s":"\u0000", "b":1.10,"a":1e400}"#;
    for door in doors(&host).await {
        for value in [odd, "null", r#""\ud800""#, &deep] {
            let put = format!(r#"{{"namespace":"default","key":"k","value":{value}}}"#);
            door.raw("put", &put).reply().await.ok();
            let expected = format!(r#""value":{value},"#);
            assert!(door.send("get", json!({"key": "k"})).await.text().contains(&expected));
            assert!(
                door.send("list", json!({"includeValues": true})).await.text().contains(&expected)
            );
        }
        let key = "a b&c=%ü+?#\n";
        door.send("put", json!({"key": key, "valueBase64": "/wAB"})).await.ok();
        let binary = door.send("get", json!({"key": key})).await.ok();
        assert_eq!((&binary["valueBase64"], binary.get("value")), (&json!("/wAB"), None));
        assert_eq!(binary["key"], key);

        let marked = "\u{feff}{\"namespace\":\"default\",\r\n\"key\":\"bom\",\"value\":1}\r\n";
        assert_eq!(door.raw("put", marked).reply().await.ok()["key"], "bom");
    }
}

async fn revisions_guard_reads_and_writes(backend: Backend) {
    let host = Host::start(backend);
    for door in doors(&host).await {
        let put = |value: u32, at: u32| json!({"key": "a", "value": value, "ifRevision": at});
        let missing = door.send("put", put(1, 1)).await.refusal(409, "REVISION_MISMATCH");
        assert_eq!(missing["revision"], Value::Null);
        assert_eq!(door.send("put", put(1, 0)).await.ok()["revision"], 1);
        assert_eq!(
            door.send("put", put(9, 0)).await.refusal(409, "REVISION_MISMATCH")["revision"],
            1
        );
        assert_eq!(door.send("put", put(2, 1)).await.ok()["revision"], 2);
        door.send("put", put(9, 1)).await.refusal(409, "REVISION_MISMATCH");
        let by_header = door.request("put", json!({"key": "a", "value": 9}));
        by_header.header("If-Revision-Match", "1").reply().await.refusal(409, "REVISION_MISMATCH");

        let get = |at| door.request("get", json!({"key": "a"})).header("If-Revision-Match", at);
        assert_eq!(get("2").reply().await.ok()["value"], 2);
        get("1").reply().await.refusal(409, "REVISION_MISMATCH");
        get("two").reply().await.invalid("If-Revision-Match");

        let delete = |at: u32| door.send("delete", json!({"key": "a", "ifRevision": at}));
        delete(1).await.refusal(409, "REVISION_MISMATCH");
        assert_eq!(delete(2).await.status, 204);
        delete(2).await.refusal(404, "NOT_FOUND");
    }
}

async fn etags_guard_reads_and_writes(backend: Backend) {
    let host = Host::start(backend);
    for door in doors(&host).await {
        let put = |header: &str, tags: &str| {
            door.request("put", json!({"key": "a", "value": 1})).header(header, tags).reply()
        };
        let get = |header: &str, tags: &str| {
            door.request("get", json!({"key": "a"})).header(header, tags).reply()
        };
        put("If-Match", "*").await.refusal(409, "REVISION_MISMATCH");
        let first = put("If-None-Match", "*").await.header("etag").unwrap().to_owned();
        put("If-None-Match", "*").await.refusal(409, "REVISION_MISMATCH");
        assert_eq!(get("If-Match", &first).await.header("etag"), Some(&*first));
        assert_eq!(get("If-None-Match", &first).await.status, 304);

        // The revision comes back after a delete, and the etag does not.
        let delete = door.request("delete", json!({"key": "a"})).header("If-Match", &first);
        assert_eq!(delete.reply().await.status, 204);
        let second = put("If-None-Match", "*").await.header("etag").unwrap().to_owned();
        put("If-Match", &first).await.refusal(409, "REVISION_MISMATCH");
        put("If-Match", "").await.refusal(409, "REVISION_MISMATCH");
        get("If-Match", &first).await.refusal(409, "REVISION_MISMATCH");

        let both = door.request("put", json!({"key": "a", "value": 1, "ifRevision": 7}));
        both.header("If-Match", &second).reply().await.refusal(409, "REVISION_MISMATCH");
        assert_eq!(put("If-Match", &format!("{first}, {second}")).await.ok()["revision"], 2);
        assert_eq!(put("If-Match", "*").await.ok()["revision"], 3);
    }
}

async fn lists_page_and_filter(backend: Backend) {
    let host = Host::start(backend);
    for door in doors(&host).await {
        for tens in 0..3 {
            let item = |n: u32| json!({"key": format!("k{n:02}"), "value": n, "metadata": {"odd": n % 2 == 1}});
            let items: Vec<_> = (tens * 10..tens * 10 + 10).map(item).collect();
            door.send("bulkPut", json!({"items": items})).await.ok();
        }
        let first = door.send("list", json!({})).await.ok();
        assert_eq!(fields(&first), "items nextCursor");
        assert_eq!(first["items"].as_array().unwrap().len(), 25);
        assert_eq!(fields(&first["items"][0]), STAMP);
        let last = door.send("list", json!({"cursor": first["nextCursor"]})).await.ok();
        assert_eq!(column(&last, "key"), json!(["k25", "k26", "k27", "k28", "k29"]));
        assert_eq!(last["nextCursor"], Value::Null);

        let query = json!({"keyPrefix": "k1", "metadata": {"odd": true}, "limit": 2,
            "includeValues": true, "includeMetadata": true});
        let odd = door.send("list", query).await.ok();
        assert_eq!(column(&odd, "value"), json!([11, 13]));
        assert_eq!(odd["items"][0]["metadata"], json!({"odd": true}));

        door.send("list", json!({"cursor": odd["nextCursor"]})).await.invalid("cursor");
        door.send("list", json!({"limit": 100})).await.ok();
        for limit in [0, 101] {
            door.send("list", json!({"limit": limit})).await.invalid("1 to 100");
        }
    }
}

async fn a_bulk_put_is_all_or_nothing(backend: Backend) {
    let host = Host::start(backend);
    for door in doors(&host).await {
        let items =
            json!([{"key": "a", "value": null}, {"key": "b", "value": 2, "ttlSeconds": 60}]);
        let written = door.send("bulkPut", json!({"items": items})).await.ok();
        assert_eq!(written["items"][0], json!({"key": "a", "revision": 1, "ttlExpiresAt": null}));
        assert!(written["items"][1]["ttlExpiresAt"].is_string());

        let after_a_good_one = |item: Value| {
            door.send("bulkPut", json!({"items": [{"key": "new", "value": 1}, item]}))
        };
        for bad in [
            json!({"key": "a/b", "value": 1}),
            json!({"key": "c"}),
            json!({"key": "c", "value": 1, "ifRevison": 1}),
            json!({"key": "c", "value": "x".repeat(65_535)}),
            json!(["c", 1]),
        ] {
            assert_eq!(
                after_a_good_one(bad).await.refusal(400, "BULK_PARTIAL_FAILURE")["index"],
                1
            );
        }
        let stale = after_a_good_one(json!({"key": "a", "value": 1, "ifRevision": 5})).await;
        assert_eq!(stale.refusal(409, "REVISION_MISMATCH")["index"], 1);

        let many = |count, bytes| {
            let item = |n| json!({"key": format!("k{n}"), "value": "x".repeat(bytes)});
            door.send("bulkPut", json!({"items": (0..count).map(item).collect::<Vec<_>>()}))
        };
        many(21, 1).await.invalid("the limit is 20");
        many(9, 60_000).await.invalid("the limit is 524288");

        host.configure(&door.install, json!({"quota": {"maxKeys": 3}})).await;
        let over = after_a_good_one(json!({"key": "c", "value": 1})).await;
        let over = over.refusal(429, "BULK_PARTIAL_FAILURE");
        assert_eq!((&over["index"], &over["cause"]), (&json!(1), &json!("QUOTA_EXCEEDED")));
        assert_eq!(column(&door.send("list", json!({})).await.ok(), "key"), json!(["a", "b"]));

        host.configure(&door.install, json!({"quota": {}})).await;
        assert_eq!(many(20, 26_000).await.ok()["items"].as_array().unwrap().len(), 20);
    }
}

async fn narrow_limits_do_not_hide_what_another_door_wrote(backend: Backend) {
    let host = Host::start(backend);
    let key = format!("a/{}", "é".repeat(200));
    for door in doors(&host).await {
        host.cli.ok(&["kv", "put", &door.install, "default", &key, "7"]);
        assert_eq!(door.send("get", json!({"key": key})).await.ok()["value"], 7);
        let page = door.send("list", json!({"keyPrefix": "a/"})).await.ok();
        assert_eq!(column(&page, "key"), json!([key]));
        door.send("put", json!({"key": key, "value": 8})).await.invalid("128");
        assert_eq!(door.send("delete", json!({"key": key, "ifRevision": 1})).await.status, 204);
    }
}

async fn the_cli_and_the_server_write_at_once(backend: Backend) {
    const COMMANDS: usize = 8;
    let host = Host::start(backend);
    let door = Door::new(&host, host.notes("acme").await, false);
    let (cli, install) = (host.cli.clone(), door.install.clone());
    let commands = std::thread::spawn(move || {
        for _ in 0..COMMANDS {
            cli.ok(&["--deadline", "60s", "kv", "put", &install, "default", "shared", "1"]);
        }
    });
    let writer = async || {
        let mut writes = 0;
        while !commands.is_finished() {
            door.send("put", json!({"key": "shared", "value": 2})).await.ok();
            writes += 1;
        }
        writes
    };
    let requests: usize = futures::future::join_all((0..4).map(|_| writer())).await.iter().sum();
    commands.join().unwrap();
    assert!(requests > 0);
    assert_eq!(
        door.send("get", json!({"key": "shared"})).await.ok()["revision"],
        COMMANDS + requests
    );
}
