//! `Cubbyhole-Caller` and the request ID, as a guest sees them through each door.

use cubbyhole_testkit::{Backend, eventually};
use reqwest::{RequestBuilder, header::HeaderValue};
use serde_json::{Value, json};

use crate::host::{Exchange, Host, RUNNER_TOKEN};

const CALLER: &str = "cubbyhole-caller";
const ZOE: &str = r#"{"user": "Zoë 李"}"#;
const HOST_NAME: &str = "app.acme.test";

fn from_zoe(request: RequestBuilder) -> RequestBuilder {
    request.header(CALLER, HeaderValue::from_bytes(ZOE.as_bytes()).unwrap())
}

fn zoe() -> Value {
    serde_json::from_str(ZOE).unwrap()
}

async fn install(host: &Host) -> String {
    let capabilities = ["storage", "jobs"];
    let manifest =
        json!({"name": "script", "version": "1.0.0", "capabilities": capabilities, "atomic": true});
    host.publish(manifest, Some("script")).await;
    let id = host.install("acme", "script").await;
    host.configure(&id, json!({"host": HOST_NAME})).await;
    id
}

/// The tokens of the install's tenant, of the install, and of another tenant.
async fn tokens(host: &Host, id: &str) -> [String; 3] {
    host.admin_send("POST", "/v1/tenants", json!({"name": "globex"})).await.ok();
    [
        host.token(json!({"scope": "tenant", "tenant": "acme"})).await.1,
        host.token(json!({"scope": "install", "install": id})).await.1,
        host.token(json!({"scope": "tenant", "tenant": "globex"})).await.1,
    ]
}

/// A request with no token that asks for the guest's context, at each door of the public listener.
fn doors(host: &Host, id: &str) -> [RequestBuilder; 3] {
    [
        host.anonymous("POST", &format!("/v1/installs/{id}/call/run")).body("context"),
        host.anonymous("GET", &format!("/x/{id}/")).header("x-script", "context"),
        host.anonymous("GET", "/").header("host", HOST_NAME).header("x-script", "context"),
    ]
}

#[tokio::test]
async fn only_an_operator_or_the_tenant_names_a_caller() {
    let host = Host::start(Backend::Sqlite);
    let id = install(&host).await;
    let [tenant, own, stranger] = tokens(&host, &id).await;
    for token in [&host.operator, &tenant] {
        for door in doors(&host, &id) {
            let request = from_zoe(door).bearer_auth(token).header("x-request-id", "traced");
            let seen = request.reply().await.ok();
            assert_eq!([&seen["caller"], &seen["requestId"]], [&zoe(), &json!("traced")]);
        }
    }
    for (token, status, code) in [
        (own.as_str(), 403, "UNAUTHORIZED"),
        (&stranger, 404, "NOT_FOUND"),
        (RUNNER_TOKEN, 401, "UNAUTHENTICATED"),
    ] {
        for door in doors(&host, &id) {
            from_zoe(door).bearer_auth(token).reply().await.refusal(status, code);
        }
    }
    for door in doors(&host, &id) {
        let reply = door.bearer_auth(&own).reply().await;
        assert_eq!(reply.ok()["caller"], Value::Null);
        assert_eq!(reply.ok()["requestId"].as_str(), reply.header("x-request-id"));
    }
    let call = host.admin("POST", &format!("/v1/installs/{id}/call/run")).body("context");
    let seen = from_zoe(call).header("x-request-id", "traced").reply().await.ok()["output"].take();
    assert_eq!([&seen["caller"], &seen["requestId"]], [&zoe(), &json!("traced")]);
}

#[tokio::test]
async fn a_public_component_sees_only_a_caller_that_is_vouched_for() {
    let host = Host::start(Backend::Sqlite);
    let id = install(&host).await;
    let [tenant, own, stranger] = tokens(&host, &id).await;
    let echo = host.guest("acme", "kv-http").await;
    for install in [&id, &echo] {
        host.configure(install, json!({"public": true})).await;
    }
    let headers = || {
        let request = host.anonymous("GET", &format!("/x/{echo}/headers"));
        request.header(CALLER, r#"{"user":"ada"}"#).header("cubbyhole_caller", "forged")
    };

    for token in [None, Some("its-own"), Some(RUNNER_TOKEN), Some(&stranger)] {
        let send = |request| token.into_iter().fold(request, RequestBuilder::bearer_auth).reply();
        for door in doors(&host, &id).into_iter().skip(1) {
            let twice = from_zoe(door).header(CALLER, "not JSON");
            assert_eq!(send(twice).await.ok()["caller"], Value::Null);
        }
        let seen = send(headers()).await.text();
        assert!(seen.contains("x-request-id") && !seen.contains("caller"), "{seen}");
    }

    for door in doors(&host, &id) {
        assert_eq!(from_zoe(door).bearer_auth(&tenant).reply().await.ok()["caller"], zoe());
    }
    for door in doors(&host, &id) {
        from_zoe(door).bearer_auth(&own).reply().await.refusal(403, "UNAUTHORIZED");
    }
    let seen = headers().bearer_auth(&tenant).reply().await.text();
    assert!(seen.contains(r#"cubbyhole-caller: {"user":"ada"}"#), "{seen}");
    assert!(!seen.contains("forged") && !seen.contains(&tenant), "{seen}");

    // An answer for one user must stay out of shared caches.
    let cached = format!("/x/{echo}/respond?name=cache-control&value=max-age");
    for (request, count) in
        [(from_zoe(host.anonymous("GET", &cached)), 1), (from_zoe(host.public("GET", &cached)), 2)]
    {
        let reply = request.reply().await;
        let values: Vec<_> = reply.headers.get_all("cache-control").iter().collect();
        assert_eq!(values, ["max-age", "private"][..count]);
    }
}

#[tokio::test]
async fn a_caller_that_is_not_one_small_object_is_refused() {
    let host = Host::start(Backend::Sqlite);
    let id = install(&host).await;
    let of_size = |bytes: usize| format!(r#"{{"a":"{}"}}"#, "x".repeat(bytes - 8));
    let too_large = of_size(4097);
    for (values, words) in [
        (&[&b"ada"[..]][..], "JSON object"),
        (&[b"[1]"], "JSON object"),
        (&[b""], "JSON object"),
        (&[b"{}, {}"], "JSON object"),
        (&[b"{\"a\": \"\xe9\"}"], "UTF-8"),
        (&[too_large.as_bytes()], "4096"),
        (&[b"{}", b"{}"], "more than once"),
    ] {
        let operators =
            host.request("POST", &host.serve.admin_url(&format!("/v1/installs/{id}/call/run")));
        for door in doors(&host, &id).into_iter().chain([operators]) {
            let values = values.iter().map(|value| HeaderValue::from_bytes(value).unwrap());
            let request = values.fold(door, |request, value| request.header(CALLER, value));
            let details = request.bearer_auth(&host.operator).reply().await.invalid(words);
            assert_eq!(details["field"], "caller");
        }
    }
    host.call(&id, "run").header(CALLER, of_size(4096)).body("add n").reply().await.ok();
}

#[tokio::test]
async fn an_idempotency_key_and_a_job_keep_their_caller() {
    let host = Host::start(Backend::Sqlite);
    let id = install(&host).await;
    let script = "enqueue run {context; keep seen}";
    let call = || host.call(&id, "run").header("idempotency-key", "k").body(script);
    let job = from_zoe(call()).reply().await.text();
    let repeat = from_zoe(call()).reply().await;
    assert_eq!((&repeat.text(), repeat.header("idempotency-status")), (&job, Some("replayed")));
    for other in [call(), call().header(CALLER, r#"{"user": "ada"}"#)] {
        other.reply().await.refusal(409, "CONFLICT");
    }

    let seen = async || host.call(&id, "run").body("get seen").reply().await;
    eventually("the job", async || seen().await.text() != "-").await;
    let seen = seen().await.ok();
    assert_eq!([&seen["caller"], &seen["requestId"]], [&zoe(), &json!(job)]);
}
