//! The operator's API: what an install holds.

use cubbyhole_testkit::{Backend, on_both};
use serde_json::{Value, json};

use crate::{
    host::{Exchange, Host, column, text},
    wire::Wire,
};

on_both!(
    records_have_the_full_limits_and_etag_guards,
    settings_and_objects_are_checked_and_changed,
    secrets_go_in_and_never_come_out,
    data_is_seeded_exported_and_imported,
);

async fn records_have_the_full_limits_and_etag_guards(backend: Backend) {
    let host = Host::start(backend);
    let id = host.notes("acme").await;
    // The operator needs no grant.
    host.configure(&id, json!({"grants": []})).await;
    let record = |method, key: &str| {
        let request = host.admin(method, &format!("/v1/installs/{id}/record"));
        request.query(&[("namespace", "default"), ("key", key)])
    };
    let key = format!("a/../{}", "é".repeat(250));
    let exact = "{\"n\": 12345678901234567890123}\n";
    let put = json!({"valueText": exact, "metadata": {"by": "op"}, "ttlSeconds": 2_147_483_647});
    let first = record("PUT", &key).json(&put).reply().await.ok();
    let read = record("GET", &key).query(&[("text", true)]).reply().await.ok();
    assert_eq!(
        (&read["valueText"], &read["metadataText"]),
        (&json!(exact), &json!(r#"{"by":"op"}"#))
    );

    let etag = format!("\"{}\"", text(&first["etag"]));
    let edit = |value: u32| {
        let request = record("PUT", &key).header("If-Match", &etag);
        request.json(&json!({"value": value, "keepTtl": true})).reply()
    };
    let second = edit(2).await.ok();
    assert_eq!(second["ttlExpiresAt"], first["ttlExpiresAt"]);
    assert_eq!(edit(3).await.refusal(409, "REVISION_MISMATCH")["etag"], second["etag"]);
    let stale = record("DELETE", &key).header("If-Match", &etag);
    stale.reply().await.refusal(409, "REVISION_MISMATCH");
    record("DELETE", &key).json(&json!({"ifRevision": 1})).reply().await.invalid("no body");
    assert_eq!(record("GET", &key).reply().await.ok()["value"], 2);
    assert_eq!(record("DELETE", &key).reply().await.ok(), json!({"deleted": true}));
    assert_eq!(record("DELETE", &key).reply().await.ok(), json!({"deleted": false}));

    for key in ["p1", "p2", "p3", "q"] {
        record("PUT", key).json(&json!({"valueBase64": "/w=="})).reply().await.ok();
    }
    let records = format!("/v1/installs/{id}/records?namespace=default");
    let query = format!("{records}&prefix=p&reverse=true&limit=2&includeValues=true");
    let page = host.admin_get(&query).await;
    assert_eq!(column(&page, "key"), json!(["p3", "p2"]));
    assert_eq!(page["items"][0]["valueBase64"], "/w==");
    let rest = host.admin("GET", &query).query(&[("cursor", text(&page["nextCursor"]))]);
    assert_eq!(column(&rest.reply().await.ok(), "key"), json!(["p1"]));

    host.admin("DELETE", &records).reply().await.invalid("missing field `prefix`");
    let deleted = host.admin("DELETE", &format!("{records}&prefix=p")).reply().await.ok();
    assert_eq!(deleted, json!({"deleted": 3}));
    assert_eq!(column(&host.admin_get(&records).await, "key"), json!(["q"]));
}

async fn settings_and_objects_are_checked_and_changed(backend: Backend) {
    let host = Host::start(backend);
    let install = format!("/v1/installs/{}", host.notes("acme").await);
    let (settings, rounds) = (format!("{install}/settings"), format!("{install}/settings/rounds"));
    let shown = |value: u32, is_set| json!([{"name": "rounds", "value": value, "valueText": value.to_string(), "isSet": is_set}]);
    host.admin_send("PUT", &rounds, json!({"value": 5})).await.ok();
    host.admin_send("PUT", &rounds, json!({"value": "many"})).await.invalid("schema");
    assert_eq!(host.admin_get(&settings).await["items"], shown(5, true));
    assert_eq!(host.admin("DELETE", &rounds).reply().await.ok()["deleted"], true);
    assert_eq!(host.admin_get(&settings).await["items"], shown(3, false));

    let tickets = format!("{install}/objects/ticket");
    let mut created = Value::Null;
    for rank in [1, 3, 2] {
        created = host.admin_send("POST", &tickets, json!({"value": {"rank": rank}})).await.ok();
    }
    let found = host.admin_get(&format!("{tickets}?field=rank&from=2&to=3&reverse=true")).await;
    assert_eq!(column(&found, "value"), json!([{"rank": 3}, {"rank": 2}]));

    host.admin_send("POST", &tickets, json!({"value": {"rank": "top"}})).await.ok();
    let found = host.admin_get(&format!("{tickets}?field=rank&equals=top")).await;
    assert_eq!(column(&found, "value"), json!([{"rank": "top"}]));

    let ticket = format!("{tickets}/{}", text(&created["key"]));
    let update = || {
        let request = host.admin("PUT", &ticket).header("If-Match", text(&created["etag"]));
        request.json(&json!({"value": {"rank": 9}})).reply()
    };
    update().await.ok();
    update().await.refusal(409, "REVISION_MISMATCH");
    assert_eq!(host.admin_get(&ticket).await["value"], json!({"rank": 9}));
    assert_eq!(host.admin("DELETE", &ticket).reply().await.ok()["deleted"], true);
    update().await.refusal(404, "NOT_FOUND");
    host.admin("GET", &ticket).reply().await.refusal(404, "NOT_FOUND");
}

async fn secrets_go_in_and_never_come_out(backend: Backend) {
    const SECRET: &str = "hunter2-4815162342";
    let mut host = Host::keyed(backend, &["--log", "debug"]);
    let install = format!("/v1/installs/{}", host.notes("acme").await);
    let path = format!("{install}/secrets/api_key");
    host.admin_send("PUT", &path, json!({"valueText": SECRET})).await.ok();
    let mistyped = host.admin_send("PUT", &path, json!({"valueText": 4_815_162_342_u64})).await;
    mistyped.invalid("`valueText` must be a string");
    assert!(!mistyped.text().contains("4815162342"));

    let names = host.admin_get(&format!("{install}/secrets")).await;
    assert_eq!(names["items"], json!([{"name": "api_key"}]));
    host.admin("GET", &path).reply().await.refusal(405, "METHOD_NOT_ALLOWED");
    let export = host.admin("GET", &format!("{install}/export")).reply().await;
    assert!(export.status == 200 && !export.text().contains("api_key"));

    let rotation = host.admin("POST", "/v1/rotate-key").reply().await.ok();
    assert_eq!(rotation, json!({"resealed": 1, "newKey": true}));
    assert_eq!(host.admin("DELETE", &path).reply().await.ok()["deleted"], true);
    assert!(host.serve.terminate().success());
    let log = host.serve.stderr();
    assert!(!log.contains("4815162342") && !log.contains(&host.operator));
}

async fn data_is_seeded_exported_and_imported(backend: Backend) {
    let host = Host::keyed(backend, &[]);
    let from = format!("/v1/installs/{}", host.notes("acme").await);
    let to = format!("/v1/installs/{}", host.notes("globex").await);
    let line = |n| json!({"key": format!("k{n}"), "value": "x".repeat(2000)}).to_string() + "\r\n";
    let fixtures: String = (0..1000).map(line).collect();
    let seed = || host.admin("POST", &format!("{from}/seed")).body(fixtures.clone()).reply();
    assert_eq!(seed().await.ok(), json!({"written": 1000, "unchanged": 0, "leftAlone": 0}));
    assert_eq!(seed().await.ok()["unchanged"], 1000);
    host.admin_send("PUT", &format!("{from}/secrets/s"), json!({"valueBase64": "AAE="})).await.ok();

    let export =
        host.admin("GET", &format!("{from}/export")).header("Cubbyhole-Passphrase", "sesame");
    let export = export.reply().await;
    assert_eq!(export.header("content-type"), Some("application/jsonl"));
    let import = |query: &str, bytes: &[u8]| {
        let request = host.admin("POST", &format!("{to}/import{query}")).body(bytes.to_vec());
        request.header("Cubbyhole-Passphrase", "sesame").reply()
    };
    let keys = async || host.admin_get(&to).await["usage"]["used"]["keys"].take();

    let half = &export.bytes[..export.bytes.len() / 2];
    import("", half).await.refusal(400, "VALIDATION_FAILED");
    let mut endless = Wire::connect(host.serve.admin_address()).await;
    endless
        .send_head(&format!("POST {to}/import"), &host.operator, &["content-length: 99999999999"])
        .await;
    endless.read_through("the limit is 17179869184").await;
    assert_eq!(keys().await, 0);

    let imported = import("", &export.bytes).await.ok();
    assert_eq!((&imported["records"], &imported["secrets"]), (&json!(1000), &json!(1)));
    assert_eq!(import("", &export.bytes).await.status, 409);
    assert_eq!(import("?replace=true", &export.bytes).await.ok(), imported);
    let last = host.admin_get(&format!("{to}/record?namespace=default&key=k999")).await;
    assert_eq!(last["value"], "x".repeat(2000));

    host.admin_send("PATCH", &to, json!({"quota": {"maxKeys": 998}})).await.ok();
    import("?replace=true", &export.bytes).await.invalid("`asIs=true`");
    let misfits = import("?replace=true&asIs=true", &export.bytes).await.ok()["misfits"].take();
    assert_eq!(misfits, json!({"undeclared": 0, "schema": 0, "overLimit": 0, "overQuota": 3}));
    assert_eq!(keys().await, 1001);
}
