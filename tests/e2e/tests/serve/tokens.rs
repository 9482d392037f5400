//! No route but health gives anything without the right token.

use cubbyhole_e2e::{Cli, Serve};
use cubbyhole_testkit::{Backend, eventually, on_both};
use serde_json::json;

use crate::host::{Exchange, Host, NOBODY, RUNNER_TOKEN, column, text};

on_both!(
    every_route_refuses_every_wrong_token,
    a_token_covers_its_own_scope,
    a_name_finds_an_install_within_the_tokens_reach,
    a_revoked_token_is_refused_by_every_runner,
    without_its_variable_the_runner_endpoint_is_off,
    the_first_start_says_how_to_get_a_token,
);

/// The method and URL of every operation in a listener's own document, so that a new route
/// cannot be left out.
async fn routes(host: &Host, origin: &str, install: &str) -> Vec<(String, String)> {
    let document = host.request("GET", &format!("{origin}/openapi.json"));
    let document = document.bearer_auth(&host.operator).reply().await.ok();
    let fill = |segment| match segment {
        "{id}" | "{installId}" => install,
        "{tenant}" => "acme",
        "{tokenId}" => NOBODY,
        _ if segment.starts_with('{') => "notes",
        _ => segment,
    };
    let mut routes = Vec::new();
    for (path, operations) in document["paths"].as_object().unwrap() {
        let path = path.split('/').map(fill).collect::<Vec<_>>().join("/");
        let methods = operations.as_object().unwrap().keys();
        routes.extend(methods.map(|method| (method.to_uppercase(), format!("{origin}{path}"))));
    }
    routes.retain(|(_, url)| !url.ends_with("/healthz") && !url.ends_with("/readyz"));
    routes
}

async fn every_route_refuses_every_wrong_token(backend: Backend) {
    let host = Host::start(backend);
    let install = host.notes("acme").await;
    let neighbour = host.notes("globex").await;
    let (_, other_tenant) = host.token(json!({"scope": "tenant", "tenant": "globex"})).await;
    let (_, other_install) = host.token(json!({"scope": "install", "install": neighbour})).await;
    let (revoked_id, revoked) = host.token(json!({"scope": "operator"})).await;
    host.admin("DELETE", &format!("/v1/tokens/{revoked_id}")).reply().await.ok();
    let last = if host.operator.ends_with('a') { "b" } else { "a" };
    let wrong = format!("{}{last}", &host.operator[..host.operator.len() - 1]);
    let before = host.admin_get("/v1/installs").await;
    let body = json!({"namespace": "default", "key": "k", "value": 1});

    let (public, admin) = (host.serve.url(""), host.serve.admin_url(""));
    let mut all = routes(&host, &public, &install).await;
    assert_eq!(all.len(), 9, "{all:?}");
    all.extend(routes(&host, &admin, &install).await);
    assert!(all.len() > 50, "{all:?}");

    for (method, url) in &all {
        println!("{method} {url}");
        let request = |url: &str| host.request(method, url).json(&body);
        let bare = request(url).reply().await;
        bare.refusal(401, "UNAUTHENTICATED");
        assert_eq!(bare.header("www-authenticate"), Some("Bearer"));
        for token in ["", "nonsense", &wrong, &revoked] {
            request(url).bearer_auth(token).reply().await.refusal(401, "UNAUTHENTICATED");
        }
        // These two tell the holder of a valid token nothing about anyone else.
        if url.ends_with("/openapi.json") || url.ends_with("/v1/whoami") {
            continue;
        }
        let is_runner_route = url.contains("/api/internal/");
        let of_another_kind = if is_runner_route { &host.operator } else { RUNNER_TOKEN };
        request(url).bearer_auth(of_another_kind).reply().await.refusal(401, "UNAUTHENTICATED");

        for token in [&other_tenant, &other_install] {
            let theirs = request(url).bearer_auth(token).reply().await;
            match (is_runner_route, url.starts_with(&format!("{admin}/"))) {
                (true, _) => theirs.refusal(401, "UNAUTHENTICATED"),
                (_, true) => theirs.refusal(403, "UNAUTHORIZED"),
                _ => theirs.refusal(404, "NOT_FOUND"),
            };
            let nobodys = request(&url.replace(&install, NOBODY)).bearer_auth(token).reply().await;
            assert_eq!((theirs.status, theirs.text()), (nobodys.status, nobodys.text()));
        }
    }
    assert_eq!(host.admin_get("/v1/installs").await, before);

    for origin in [public, admin] {
        for path in ["/healthz", "/readyz"] {
            let probe = async || host.request("GET", &format!("{origin}{path}")).reply().await;
            eventually("an open probe says ok", async || probe().await.json()["status"] == "ok")
                .await;
        }
    }
}

async fn a_token_covers_its_own_scope(backend: Backend) {
    let host = Host::start(backend);
    let first = host.notes("acme").await;
    let second = json!({"tenant": "acme", "extension": "notes", "name": "second"});
    let second = text(&host.admin_send("POST", "/v1/installs", second).await.ok()["id"]);
    let (_, tenant) = host.token(json!({"scope": "tenant", "tenant": "acme"})).await;
    let request = json!({"scope": "install", "install": "acme/notes", "label": "sync job"});
    let (_, install) = host.token(request).await;

    let list = async |id: &str, token: &str| {
        let request = host.anonymous("POST", &format!("/v1/installs/{id}/storage/list"));
        let request = request.header("authorization", format!("bearer {token}"));
        request.json(&json!({"namespace": "default"})).reply().await.status
    };
    assert_eq!([list(&first, &tenant).await, list(&second, &tenant).await], [200, 200]);
    assert_eq!([list(&first, &install).await, list(&second, &install).await], [200, 404]);

    let whoami = host.request("GET", &host.serve.admin_url("/v1/whoami")).bearer_auth(&install);
    let whoami = whoami.reply().await.ok();
    assert_eq!((&whoami["scope"], &whoami["installId"]), (&json!("install"), &json!(first)));

    let listed = host.admin_get("/v1/tokens").await;
    assert!(column(&listed, "label").as_array().unwrap().contains(&json!("sync job")));
    assert_eq!(column(&listed, "token"), json!([null, null, null]));
    let too_wide = json!({"scope": "operator", "tenant": "acme"});
    host.admin_send("POST", "/v1/tokens", too_wide).await.invalid("neither");
}

async fn a_name_finds_an_install_within_the_tokens_reach(backend: Backend) {
    let host = Host::start(backend);
    let id = host.notes("acme").await;
    host.notes("globex").await;
    let web = host.guest("acme", "kv-http").await;
    let (_, tenant) = host.token(json!({"scope": "tenant", "tenant": "acme"})).await;
    let (_, install) = host.token(json!({"scope": "install", "install": id})).await;
    let put = |path: &str, token: &str| {
        let request = host.anonymous("PUT", &format!("/v1/installs/{path}/storage"));
        let body = json!({"namespace": "default", "key": "k", "value": 1});
        request.bearer_auth(token).json(&body).reply()
    };

    let by_id = put(&id, &host.operator).await.ok();
    let nobodys = put(NOBODY, &tenant).await.text();
    for token in [&install, &tenant, &host.operator] {
        assert_eq!(put("acme%2Fnotes", token).await.ok()["createdAt"], by_id["createdAt"]);
        for path in ["acme%2Fnone", "none%2Fnotes", "notes", "%2F", "acme%2Fnotes%2Fx", "%00%2F%00"]
        {
            assert_eq!(put(path, token).await.text(), nobodys, "{path}");
        }
    }
    for (path, token) in
        [("globex%2Fnotes", &tenant), ("globex%2Fnotes", &install), ("acme%2Fkv-http", &install)]
    {
        assert_eq!(put(path, token).await.text(), nobodys, "{path}");
    }
    let runner = host.anonymous("POST", "/api/internal/ext-storage/install/acme%2fnotes");
    let get = json!({"operation": "get", "namespace": "default", "key": "k"});
    assert_eq!(runner.bearer_auth(RUNNER_TOKEN).json(&get).reply().await.ok()["revision"], 4);

    // A name can be guessed, so it takes a token even for a public component.
    host.configure(&web, json!({"public": true})).await;
    let component = || host.anonymous("GET", "/x/acme%2Fkv-http/increment");
    assert_eq!(component().bearer_auth(&tenant).reply().await.ok(), 1);
    component().bearer_auth(&install).reply().await.refusal(404, "NOT_FOUND");
    component().reply().await.refusal(401, "UNAUTHENTICATED");

    host.admin("DELETE", "/v1/tenants/acme").reply().await.ok();
    host.notes("acme").await;
    assert_eq!(put("acme%2Fnotes", &host.operator).await.ok()["revision"], 1);
}

async fn a_revoked_token_is_refused_by_every_runner(backend: Backend) {
    let host = Host::start(backend);
    let second = Host::over(host.cli.clone(), &[]);
    let (id, token) = host.token(json!({"scope": "operator"})).await;
    let status = async || {
        let request = second.request("GET", &second.serve.admin_url("/v1/tenants"));
        request.bearer_auth(&token).reply().await.status
    };
    assert_eq!(status().await, 200);
    assert_eq!(host.admin("DELETE", &format!("/v1/tokens/{id}")).reply().await.status, 204);
    tokio::time::sleep(std::time::Duration::from_millis(1100)).await;
    assert_eq!(status().await, 401);
}

async fn without_its_variable_the_runner_endpoint_is_off(backend: Backend) {
    let cli = Cli::on(backend);
    let unset = Host::over(cli.clone(), &[]);
    let path = format!("/api/internal/ext-storage/install/{}", unset.notes("acme").await);
    let blank = Host::over(cli.env("RUNNER_STORAGE_API_TOKEN", ""), &[]);
    for host in [&unset, &blank] {
        for token in ["", RUNNER_TOKEN, &host.operator] {
            let request = host.anonymous("POST", &path).bearer_auth(token);
            let list = json!({"operation": "list", "namespace": "default"});
            request.json(&list).reply().await.refusal(404, "NOT_FOUND");
        }
    }
}

async fn the_first_start_says_how_to_get_a_token(backend: Backend) {
    const HINT: &str = "cubbyhole token create --operator";
    let cli = Cli::on(backend);
    Serve::start(&cli, &[]).wait_for_stderr(HINT);
    let mut later = Host::over(cli, &[]);
    later.serve.wait_for_stderr("serving");
    assert!(!later.serve.stderr().contains(HINT));
}
