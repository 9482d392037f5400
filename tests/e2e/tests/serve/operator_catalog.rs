//! The operator's API: tenants, extensions and installs.

use cubbyhole_testkit::{Backend, guest, on_both};
use serde_json::{Value, json};

use crate::host::{Exchange, Host, NOBODY, column, manifest, text};

on_both!(
    tenants_are_created_paged_limited_and_deleted,
    extensions_are_inspected_added_and_removed,
    installs_are_made_configured_upgraded_and_removed,
);

/// One field of every item of a list, read one item at a time.
async fn paged(host: &Host, path: &str, field: &str) -> Value {
    let (mut all, mut cursor) = (Vec::new(), None);
    loop {
        let request =
            host.admin("GET", path).query(&[("limit", Some("1")), ("cursor", cursor.as_deref())]);
        let page = request.reply().await.ok();
        all.extend(column(&page, field).as_array().unwrap().clone());
        cursor = page["nextCursor"].as_str().map(str::to_owned);
        if cursor.is_none() {
            return all.into();
        }
    }
}

async fn tenants_are_created_paged_limited_and_deleted(backend: Backend) {
    let host = Host::start(backend);
    let create = |name: &str| host.admin_send("POST", "/v1/tenants", json!({"name": name}));
    for name in ["globex", "acme", "initech"] {
        assert_eq!(create(name).await.status, 201);
    }
    create("acme").await.refusal(409, "CONFLICT");
    create("Acme Inc").await.invalid("tenant name");
    assert_eq!(paged(&host, "/v1/tenants", "name").await, json!(["acme", "globex", "initech"]));
    host.admin("GET", "/v1/tenants?limit=1001").reply().await.invalid("1 to 1000");

    let acme = host.admin_send("PUT", "/v1/tenants/acme/quota", json!({"maxKeys": 1})).await.ok();
    assert_eq!(acme["usage"]["limit"]["keys"], 1);
    assert_eq!(host.admin_get(&format!("/v1/tenants/{}", text(&acme["id"]))).await, acme);
    let install = host.notes("acme").await;
    let put = |key: &str| {
        let path = format!("/v1/installs/{install}/record?namespace=default&key={key}");
        host.admin("PUT", &path).json(&json!({"value": 1})).reply()
    };
    put("a").await.ok();
    assert_eq!(put("b").await.refusal(429, "QUOTA_EXCEEDED")["level"], "tenant");

    host.admin("DELETE", "/v1/tenants/acme?dryRun=true").reply().await.invalid("no query string");
    host.admin_send("DELETE", "/v1/tenants/acme", json!({"dryRun": true})).await.invalid("no body");
    let install = host.admin_get("/v1/installs").await["items"][0]["id"].clone();
    let install = format!("/v1/installs/{}", install.as_str().unwrap());
    for (method, path) in [
        ("POST", "/v1/sweep"),
        ("POST", "/v1/rotate-key"),
        ("POST", &format!("{install}/archive")),
        ("POST", &format!("{install}/restore")),
        ("DELETE", &format!("{install}/secrets/a")),
        ("DELETE", &format!("{install}/settings/a")),
        ("DELETE", &format!("/v1/tokens/{NOBODY}")),
    ] {
        host.admin_send(method, path, json!({"dryRun": true})).await.invalid("no body");
    }
    let removal = host.admin("DELETE", "/v1/tenants/acme").reply().await.ok();
    assert_eq!(removal, json!({"installs": 1, "freed": {"keys": 1, "bytes": 2}, "finished": true}));
    host.admin("GET", "/v1/tenants/acme").reply().await.refusal(404, "NOT_FOUND");
    assert_eq!(host.cli.database().number("SELECT count(*) FROM records").await, 0);
}

async fn extensions_are_inspected_added_and_removed(backend: Backend) {
    let host = Host::start(backend);
    let bare = std::fs::read(guest("counter")).unwrap();
    let whole = with_manifest(&bare, &manifest("counter", "1.0.0"));
    let upload = |path, bytes: &[u8]| host.admin("POST", path).body(bytes.to_vec()).reply();

    let found = upload("/v1/inspect", &whole).await.ok();
    assert_eq!((&found["name"], &found["exports"]), (&json!("counter"), &json!(["handler"])));
    assert_eq!(
        (&found["capabilities"], &found["size"]),
        (&json!(["storage"]), &json!(whole.len()))
    );
    assert_eq!(host.admin_get("/v1/extensions").await["items"], json!([]));

    for path in ["/v1/inspect", "/v1/extensions"] {
        upload(path, &whole[..whole.len() / 2]).await.refusal(400, "VALIDATION_FAILED");
        upload(path, b"").await.invalid("send a component");
    }
    assert_eq!(upload("/v1/inspect", &bare).await.ok()["manifest"], Value::Null);
    upload("/v1/extensions", &bare).await.invalid("manifest");
    let added = upload("/v1/extensions", &whole).await.ok();
    assert_eq!(upload("/v1/extensions", &whole).await.ok(), added);

    let add = |manifest| host.admin_send("POST", "/v1/extensions", json!({"manifest": manifest}));
    add(manifest("counter", "1.0.0")).await.refusal(409, "CONFLICT");
    add(json!("name = 'counter'\nversion = '1.10.0'")).await.ok();
    add(manifest("alpha", "0.1.0")).await.ok();
    let misspelt = add(json!("name = 'x'\nversion = '1.0.0'\ncapabilites = []")).await;
    assert_eq!(misspelt.invalid("did you mean `capabilities`?")["line"], 3);

    assert_eq!(
        paged(&host, "/v1/extensions", "version").await,
        json!(["0.1.0", "1.0.0", "1.10.0"])
    );
    assert_eq!(host.admin_get("/v1/extensions/counter").await["version"], "1.10.0");
    assert_eq!(host.admin_get("/v1/extensions/counter?version=1.0.0").await, added);

    host.install("acme", "counter").await;
    host.install("globex", "counter").await;
    assert_eq!(host.admin("DELETE", "/v1/extensions/counter").reply().await.ok()["installs"], 2);
    host.admin("GET", "/v1/extensions/counter").reply().await.refusal(404, "NOT_FOUND");
    assert_eq!(host.admin_get("/v1/installs").await["items"], json!([]));
}

/// The component with a custom section that holds this manifest.
fn with_manifest(component: &[u8], manifest: &Value) -> Vec<u8> {
    let name = cubbyhole_runtime::MANIFEST_SECTION;
    let content = [&[name.len() as u8], name.as_bytes(), manifest.to_string().as_bytes()].concat();
    assert!(content.len() < 128, "the section's length must fit one byte");
    [component, &[0, content.len() as u8], &content].concat()
}

async fn installs_are_made_configured_upgraded_and_removed(backend: Backend) {
    let host = Host::start(backend);
    host.notes("globex").await;
    let id = host.notes("acme").await;
    let path = format!("/v1/installs/{id}");
    let again = json!({"tenant": "acme", "extension": "notes"});
    host.admin_send("POST", "/v1/installs", again).await.refusal(409, "CONFLICT");
    let beside = json!({"tenant": "acme", "extension": "notes", "version": "1.0.0",
        "name": "drafts", "deny": ["secrets", "objects"]});
    let beside = host.admin_send("POST", "/v1/installs", beside).await.ok();
    assert_eq!(beside["config"]["grants"], json!(["storage", "settings"]));
    assert_eq!((&beside["state"], &beside["origin"]), (&json!("active"), &json!("operator")));
    assert_eq!(host.admin_get("/v1/installs/acme%2Fdrafts").await, beside);
    assert_eq!(paged(&host, "/v1/installs", "tenant").await, json!(["acme", "acme", "globex"]));
    assert_eq!(paged(&host, "/v1/installs?tenant=acme", "name").await, json!(["drafts", "notes"]));
    assert_eq!(paged(&host, "/v1/installs?extension=other", "name").await, json!([]));

    let change = json!({"rateLimit": 500, "host": "notes.test", "namespaceQuotas": {"scores": {"maxKeys": 5}}});
    host.configure(&id, change).await;
    let config = host.configure(&id, json!({"rateLimit": null})).await["config"].take();
    assert_eq!((&config["rateLimit"], &config["host"]), (&Value::Null, &json!("notes.test")));
    let usage = host.admin_get(&format!("{path}/usage")).await;
    assert_eq!(usage["namespaces"]["scores"]["limit"]["keys"], 5);
    let taken = json!({"host": "notes.test"});
    host.admin_send("PATCH", "/v1/installs/acme%2Fdrafts", taken).await.refusal(409, "CONFLICT");
    host.admin_send("PATCH", &path, json!({"grants": ["http"]})).await.invalid("http");
    host.admin_send("PATCH", &path, json!({"quota": {"maxKey": 1}})).await.invalid("`maxKeys`");

    let record = |namespace| format!("{path}/record?namespace={namespace}&key=k");
    for namespace in ["default", "scores"] {
        host.admin_send("PUT", &record(namespace), json!({"value": 1})).await.ok();
    }
    let next =
        json!({"name": "notes", "version": "2.0.0", "capabilities": ["storage", "settings.write"]});
    host.publish(next, None).await;
    let upgrade = format!("{path}/upgrade");
    host.admin("POST", &upgrade).reply().await.refusal(409, "NEEDS_CONSENT");
    host.admin_send("POST", &upgrade, json!({"acceptAll": true}))
        .await
        .refusal(409, "NEEDS_CONSENT");
    let consent = json!({"grant": ["settings.write"], "dropData": true});
    assert_eq!(host.admin_send("POST", &upgrade, consent).await.ok()["version"], "2.0.0");
    assert_eq!(host.admin_get(&record("default")).await["value"], 1);

    assert_eq!(
        host.admin("POST", &format!("{path}/archive")).reply().await.ok()["state"],
        "archived"
    );
    assert_eq!(host.admin("DELETE", &path).reply().await.ok()["finished"], true);
    host.admin("GET", &path).reply().await.refusal(404, "NOT_FOUND");
    assert_eq!(host.cli.database().number("SELECT count(*) FROM records").await, 0);
}
