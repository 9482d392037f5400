//! Each error code that a client can bring about, with the cause named and nothing written.

use cubbyhole_testkit::{Backend, on_both};
use serde_json::json;

use crate::{
    doors::{Door, doors},
    host::{Exchange, Host, NOBODY, text},
};

on_both!(
    bad_input_names_the_field_or_the_limit,
    quotas_and_rate_limits_are_429,
    an_install_without_the_right_is_refused,
    unknown_routes_and_methods_get_the_error_body,
    a_fault_of_the_database_shows_only_a_reference,
);

async fn bad_input_names_the_field_or_the_limit(backend: Backend) {
    let host = Host::start(backend);
    for door in doors(&host).await {
        let with = |field: &str, value| {
            let mut body = json!({"key": "k", "value": 1});
            body[field] = value;
            body
        };
        for (body, words) in [
            (with("ifRevison", json!(3)), "unknown field `ifRevison`; did you mean `ifRevision`?"),
            (with("ifRevision", json!("3")), "`ifRevision` must be a whole number"),
            (with("ifRevision", json!(-1)), "`ifRevision` must be a whole number"),
            (with("key", json!(5)), "`key` must be a string"),
            (with("key", json!("")), "1 to 128"),
            (with("key", json!("k".repeat(129))), "1 to 128"),
            (with("key", json!("a/b")), "`/`"),
            (with("key", json!("a\0")), "NUL"),
            (with("ttlSeconds", json!(59)), "60 to 2592000"),
            (with("ttlSeconds", json!(2_592_001)), "60 to 2592000"),
            (with("ttlSeconds", json!(60.5)), "60 to 2592000"),
            (with("metadata", json!([1])), "metadata must be a JSON object"),
            (with("metadata", json!({"m": "x".repeat(4096)})), "the limit is 4096"),
            (with("value", json!("x".repeat(65_535))), "65537 bytes, and the limit is 65536"),
            (with("value", json!("x".repeat(3 << 20))), "the limit is 1048576"),
            (with("valueBase64", json!("AA==")), "only one of"),
            (with("namespace", json!("score")), "did you mean `scores`?"),
            (json!({"namespace": "scores", "key": "k", "value": "high"}), "schema"),
            (json!({"key": "k", "valueBase64": "!"}), "base64"),
            (json!({"key": "k"}), "missing field `value`"),
            (json!({"value": 1}), "missing field `key`"),
        ] {
            door.send("put", body).await.invalid(words);
        }
        for (body, words) in [
            (r#"{"namespace":"default","key":"k","value":"#, "not valid JSON"),
            (r#"{"namespace":"default","key":"k","value":1} x"#, "not valid JSON"),
            (r#"{"namespace":"default","key":"k","value":{"a":1,}}"#, "trailing comma"),
            (r#"{"namespace":"default","key":"k","key":"l","value":1}"#, "duplicate field `key`"),
            (r#"["default","k",1]"#, "must be a JSON object"),
            ("", "missing field"),
        ] {
            door.raw("put", body).reply().await.invalid(words);
        }
        let misplaced = door.request("put", with("key", json!("k"))).query(&[("ifRevision", 3)]);
        misplaced.reply().await.invalid("no query string");
        door.send("get", json!({"kee": "k"})).await.invalid("did you mean `key`?");
        door.send("delete", json!({"key": "k", "ifRevison": 1})).await.invalid("`ifRevison`");
        door.send("list", json!({"prefix": "k"})).await.invalid("`prefix`");
        if door.is_runner {
            door.send("bulkput", json!({})).await.invalid("did you mean `bulkPut`?");
        }
        assert_eq!(door.send("list", json!({})).await.ok()["items"], json!([]));

        let at_the_limits =
            json!({"key": "🔑".repeat(128), "value": "x".repeat(65_534), "ttlSeconds": 2_592_000});
        door.send("put", at_the_limits).await.ok();
    }
}

async fn quotas_and_rate_limits_are_429(backend: Backend) {
    let host = Host::start(backend);
    for door in doors(&host).await {
        host.configure(&door.install, json!({"quota": {"maxKeys": 1}})).await;
        door.send("put", json!({"key": "a", "value": 1})).await.ok();
        assert_eq!(
            door.send("put", json!({"key": "b", "value": 1})).await.refusal(429, "QUOTA_EXCEEDED"),
            json!({"level": "install", "unit": "keys", "used": 1, "limit": 1})
        );

        host.configure(&door.install, json!({"rateLimit": 1})).await;
        let burst = (0..20).map(|_| door.send("get", json!({"key": "a"})));
        let burst = futures::future::join_all(burst).await;
        assert!(burst.iter().any(|reply| reply.status == 200));
        let limited = burst.iter().find(|reply| reply.status != 200).expect("one is refused");
        limited.refusal(429, "RATE_LIMITED");
        assert_eq!(limited.header("retry-after"), Some("1"));
    }
}

async fn an_install_without_the_right_is_refused(backend: Backend) {
    let host = Host::start(backend);
    for door in doors(&host).await {
        let each = async |door: &Door<'_>, status, code| {
            let item = json!({"key": "a", "value": 2});
            door.send("put", item.clone()).await.refusal(status, code);
            door.send("get", json!({"key": "a"})).await.refusal(status, code);
            door.send("list", json!({})).await.refusal(status, code);
            door.send("delete", json!({"key": "a"})).await.refusal(status, code);
            door.send("bulkPut", json!({"items": [item]})).await.refusal(status, code)
        };
        let install = format!("/v1/installs/{}", door.install);
        door.send("put", json!({"key": "a", "value": 1})).await.ok();

        host.configure(&door.install, json!({"grants": []})).await;
        assert_eq!(each(&door, 403, "UNAUTHORIZED").await["capability"], "storage");
        host.configure(&door.install, json!({"grants": ["storage"]})).await;

        host.admin("POST", &format!("{install}/archive")).reply().await.ok();
        each(&door, 403, "UNAUTHORIZED").await;
        host.admin("POST", &format!("{install}/restore")).reply().await.ok();
        assert_eq!(door.send("get", json!({"key": "a"})).await.ok()["value"], 1);

        host.admin("DELETE", &install).reply().await.ok();
        each(&door, 404, "NOT_FOUND").await;
        for id in [NOBODY, "not-an-id"] {
            each(&Door::new(&host, id.to_owned(), door.is_runner), 404, "NOT_FOUND").await;
        }
    }
}

async fn unknown_routes_and_methods_get_the_error_body(backend: Backend) {
    let host = Host::start(backend);
    let storage = format!("/v1/installs/{}/storage", host.notes("acme").await);
    for path in ["/", "/v2/anything", "/metrics", "/v1/tenants", &format!("{storage}/")] {
        host.public("GET", path).reply().await.refusal(404, "NOT_FOUND");
    }
    host.admin("GET", "/v1/nothing").reply().await.refusal(404, "NOT_FOUND");
    host.admin("GET", &format!("/x/{NOBODY}/")).reply().await.refusal(404, "NOT_FOUND");

    let wrong = host.public("PATCH", &storage).reply().await;
    wrong.refusal(405, "METHOD_NOT_ALLOWED");
    assert!(wrong.header("allow").unwrap().contains("PUT"));
    host.public("POST", "/healthz").reply().await.refusal(405, "METHOD_NOT_ALLOWED");
    host.admin("PUT", "/v1/tenants").reply().await.refusal(405, "METHOD_NOT_ALLOWED");

    host.public("GET", "/v1/installs/%ff/storage").reply().await.invalid("UTF-8");
    host.admin("GET", "/v1/tenants/%ff").reply().await.invalid("UTF-8");
    let query = format!("{storage}?namespace=default&key=%ff");
    host.public("GET", &query).reply().await.invalid("UTF-8");
}

async fn a_fault_of_the_database_shows_only_a_reference(backend: Backend) {
    let mut host = Host::start_with(backend, &["--sweep-interval", "0"]);
    let doors = doors(&host).await;
    host.cli.database().execute("ALTER TABLE records RENAME TO mislaid").await;
    let mut references = Vec::new();
    for door in doors {
        let reply = door.send("get", json!({"key": "a"})).await;
        references.push(text(&reply.refusal(500, "INTERNAL_ERROR")["reference"]));
        assert!(!reply.text().contains("records"), "{}", reply.text());
    }
    for reference in references {
        assert!(host.serve.wait_for_stderr(&reference).contains("records"));
    }
}

#[tokio::test]
async fn a_write_is_refused_rather_than_freed_of_its_condition() {
    let host = Host::start(Backend::Sqlite);
    let door = Door::new(&host, host.notes("acme").await, false);
    door.send("put", json!({"key": "k", "value": 1})).await.ok();
    let install = format!("/v1/installs/{}", door.install);
    let admin = |method, path: &str| host.admin(method, &format!("{install}{path}"));
    let two = json!({"value": 2});

    for header in ["if-match", "if-none-match", "if-revision-match"] {
        for request in [
            admin("PUT", "/settings/rounds").json(&two),
            admin("DELETE", "/records?namespace=default&prefix="),
            admin("DELETE", ""),
            host.call(&door.install, "any"),
        ] {
            request.header(header, "7").reply().await.invalid(header);
        }
    }
    for header in ["if-unmodified-since", "content-range"] {
        for request in [
            door.request("put", json!({"key": "k", "value": 2})),
            door.request("delete", json!({"key": "k"})),
            admin("PUT", "/record?namespace=default&key=k").json(&two),
        ] {
            request.header(header, "any").reply().await.invalid(header);
        }
    }
    assert_eq!(door.send("get", json!({"key": "k"})).await.ok()["revision"], 1);
}
