//! Every door shows the same thing as the same JSON, and the OpenAPI documents describe all of it.

use cubbyhole_testkit::{Backend, Nats};
use serde_json::{Value, json};

use crate::{
    host::{Exchange, Host, fields, text},
    nats_bus::Plugin,
};

const NOTES: &str = "acme/notes";
const ROUTE: &str = "/v1/installs/acme%2Fnotes";

fn command(host: &Host, line: &str) -> Value {
    host.cli.json(&line.split(' ').collect::<Vec<_>>())
}

fn without(mut object: Value, names: &[&str]) -> Value {
    for name in names {
        assert!(object.as_object_mut().unwrap().remove(*name).is_some(), "no `{name}` in {object}");
    }
    object
}

/// Checks that a view has every field that its schema requires, and none that it lacks.
#[track_caller]
fn assert_described(document: &Value, name: &str, view: &Value) {
    let schema = &document["components"]["schemas"][name];
    for field in view.as_object().unwrap().keys() {
        assert!(schema["properties"].get(field).is_some(), "{name} does not describe `{field}`");
    }
    for field in schema["required"].as_array().unwrap() {
        assert!(view.get(text(field)).is_some(), "{name} requires {field}, which {view} lacks");
    }
}

#[tokio::test]
async fn a_record_is_the_same_at_every_door() {
    let nats = Nats::start();
    let bridge = ["--nats", &nats.url(), "--nats-tenant", "acme", "--nats-lease", "600"];
    let host = Host::start_with(Backend::Sqlite, &bridge);
    host.notes("acme").await;
    let plugin = Plugin::connect(&nats.url(), Default::default()).await;
    plugin.wait_for_bridge().await;
    let admin_document = host.admin_get("/openapi.json").await;
    let public_document = host.public("GET", "/openapi.json").reply().await.ok();

    let mut records = Vec::new();
    for (key, field, write) in [
        ("a", "value", json!({"value": {"n": 1}, "metadata": {"m": 2}, "ttlSeconds": 600})),
        ("b", "valueBase64", json!({"valueBase64": "/wAB"})),
    ] {
        let query = format!("namespace=default&key={key}");
        let written = host.admin_send("PUT", &format!("{ROUTE}/record?{query}"), write).await.ok();
        let record = host.admin_get(&format!("{ROUTE}/record?{query}")).await;
        assert_eq!(without(record.clone(), &[field, "metadata"]), written);
        assert_eq!(command(&host, &format!("kv get {NOTES} default {key}")), record);
        assert_described(&admin_document, "Record", &record);

        let public = host.public("GET", &format!("{ROUTE}/storage?{query}")).reply().await;
        assert_eq!(public.header("etag"), Some(&*record["etag"].to_string()));
        assert_eq!(public.ok(), without(record.clone(), &["etag"]));
        assert_described(&public_document, "Record", &public.ok());

        let reply = plugin.ask("notes.get", json!({"key": key})).await;
        assert_eq!(reply, json!({"success": true, "exists": true, field: record[field]}));
        records.push(record);
    }
    let page = json!({"items": records, "nextCursor": null});
    let query = "namespace=default&includeValues=true&includeMetadata=true";
    assert_eq!(host.admin_get(&format!("{ROUTE}/records?{query}")).await, page);
    assert_eq!(command(&host, &format!("kv list {NOTES} default --values")), page);
}

#[tokio::test]
async fn objects_settings_and_secrets_are_the_same_at_both_of_the_operators_doors() {
    let host = Host::keyed(Backend::Sqlite, &[]);
    host.notes("acme").await;
    let document = host.admin_get("/openapi.json").await;

    let created = command(&host, &format!("objects create {NOTES} ticket {{}}"));
    let id = text(&created["id"]);
    let object = host.admin_get(&format!("{ROUTE}/objects/ticket/{id}")).await;
    assert_eq!([&object["type"], &object["id"], &object["key"]], ["ticket", &id, &id]);
    assert_eq!(without(object.clone(), &["value"]), created);
    assert_eq!(command(&host, &format!("objects get {NOTES} ticket {id}")), object);
    assert_described(&document, "Record", &object);
    let page = json!({"items": [object], "nextCursor": null});
    assert_eq!(host.admin_get(&format!("{ROUTE}/objects/ticket")).await, page);
    assert_eq!(command(&host, &format!("objects list {NOTES} ticket")), page);

    let set = command(&host, &format!("settings set {NOTES} rounds 5"));
    let setting = host.admin_get(&format!("{ROUTE}/settings")).await["items"][0].take();
    assert_eq!(without(setting, &["valueText"]), set);
    assert_eq!(command(&host, &format!("settings list {NOTES}")), json!([set]));

    host.admin_send("PUT", &format!("{ROUTE}/secrets/key"), json!({"valueText": "x"})).await.ok();
    let secrets = host.admin_get(&format!("{ROUTE}/secrets")).await;
    assert_eq!(command(&host, &format!("secrets list {NOTES}")), secrets["items"]);
}

#[tokio::test]
async fn the_catalog_is_the_same_at_both_of_the_operators_doors() {
    let host = Host::keyed(Backend::Sqlite, &[]);
    let id = host.notes("acme").await;
    let document = host.admin_get("/openapi.json").await;
    host.configure(&id, json!({"namespaceQuotas": {"scores": {"maxKeys": 7}}})).await;

    for (schema, line, route) in [
        ("Tenant", "tenant list", "/v1/tenants"),
        ("Extension", "extension list", "/v1/extensions"),
        ("Install", "installs", "/v1/installs"),
    ] {
        let items = host.admin_get(route).await["items"].take();
        assert_eq!(command(&host, line), items);
        assert_described(&document, schema, &items[0]);
    }
    let quotas = command(&host, &format!("quota show {NOTES}"));
    let usage = host.admin_get(&format!("{ROUTE}/usage")).await;
    assert_eq!(without(quotas, &["id", "tenant", "rateLimit"]), usage);

    // `scope` is the one field that was released in two shapes.
    host.token(json!({"scope": "install", "install": id})).await;
    let printed = command(&host, "token list")[1].take();
    let answered = host.admin_get("/v1/tokens").await["items"][1].take();
    assert_eq!(printed["scope"], json!({"kind": "install", "id": id}));
    assert_eq!(answered["scope"], "install");
    assert_eq!(without(printed, &["scope"]), without(answered, &["scope"]));

    // These change what they report on, so only their fields can be compared.
    host.install("globex", "notes").await;
    for (schema, line, method, route) in [
        ("Swept", "sweep", "POST", "/v1/sweep"),
        ("Rotation", "secrets rotate", "POST", "/v1/rotate-key"),
        ("Removal", "uninstall globex/notes --yes", "DELETE", ROUTE),
    ] {
        let answered = host.admin(method, route).reply().await.ok();
        assert_eq!(fields(&command(&host, line)), fields(&answered));
        assert_described(&document, schema, &answered);
    }
    assert_eq!(fields(&command(&host, "sweep")), "expired milliseconds seconds tornDown");
}
