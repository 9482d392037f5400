//! `wasi:http` components, under `/x/{id}/` and at host names of their own.

use cubbyhole_testkit::{Backend, on_both};
use serde_json::json;

use crate::{
    host::{Exchange, Host, NOBODY, RUNNER_TOKEN},
    wire::Wire,
};

on_both!(
    a_component_keeps_state_apart_and_across_a_restart,
    a_component_sees_no_prefix_token_or_cookie,
    a_public_install_needs_no_token_and_never_sees_one,
    a_host_name_gives_an_install_its_own_origin,
);

async fn a_component_keeps_state_apart_and_across_a_restart(backend: Backend) {
    let mut host = Host::start(backend);
    let (acme, globex) =
        (host.guest("acme", "kv-http").await, host.guest("globex", "kv-http").await);
    let increment = async |host: &Host, install: &str| {
        host.public("POST", &format!("/x/{install}/increment")).reply().await.ok()
    };
    assert_eq!(increment(&host, &acme).await, 1);
    assert_eq!(increment(&host, &acme.to_uppercase()).await, 2);
    host.serve.restart();
    assert_eq!(increment(&host, &acme).await, 3);
    assert_eq!(increment(&host, &globex).await, 1);
}

async fn a_component_sees_no_prefix_token_or_cookie(backend: Backend) {
    let host = Host::start(backend);
    let id = host.guest("acme", "kv-http").await;
    let request = host.public("PATCH", &format!("/x/{id}/headers?a=%2F&b"));
    let seen = request.header("cookie", "session=1").header("x-own", "kept").reply().await.text();
    let first_line = format!("PATCH http://{}/headers?a=%2F&b\n", host.serve.address());
    assert!(seen.starts_with(&first_line) && seen.contains("x-own: kept"), "{seen}");
    assert!(seen.contains(&format!("x-forwarded-prefix: /x/{id}\n")), "{seen}");
    assert!(!seen.contains("cookie") && !seen.contains("authorization"), "{seen}");

    let get = |rest: &str| host.public("GET", &format!("/x/{id}{rest}")).reply();
    for root in ["", "/", "?q"] {
        assert_eq!(get(root).await.text(), "not found");
    }
    for (name, passes) in [("set-cookie", false), ("clear-site-data", false), ("x-own", true)] {
        let reply = get(&format!("/respond?status=418&name={name}&value=v")).await;
        assert_eq!((reply.status, reply.header(name).is_some()), (418, passes));
        assert_eq!(reply.header("content-security-policy"), Some("sandbox"));
    }
    for (challenge, passes) in [("Basic", false), ("Bearer,dIgest", false), ("Bearer", true)] {
        let reply =
            get(&format!("/respond?status=401&name=www-authenticate&value={challenge}")).await;
        assert_eq!(reply.header("www-authenticate").is_some(), passes, "{challenge}");
    }
    let own = get("/respond?name=content-security-policy&value=img-src").await;
    let policies: Vec<_> = own.headers.get_all("content-security-policy").iter().collect();
    assert_eq!(policies, ["sandbox", "img-src"]);

    for status in [100, 101] {
        get(&format!("/respond?status={status}")).await.refusal(502, "EXTENSION_FAILED");
    }
    for path in ["/panic", "/no-response"] {
        let failed = get(path).await;
        failed.refusal(502, "EXTENSION_FAILED");
        assert_eq!(failed.header("content-security-policy"), Some("sandbox"));
    }
    let no_component = host.notes("acme").await;
    host.public("GET", &format!("/x/{no_component}/")).reply().await.refusal(404, "NOT_FOUND");
    host.call(&id, "any").reply().await.refusal(404, "NOT_FOUND");
}

async fn a_public_install_needs_no_token_and_never_sees_one(backend: Backend) {
    let host = Host::start(backend);
    let id = host.guest("acme", "kv-http").await;
    let crash = host.public("GET", &format!("/x/{id}/panic")).reply().await;
    assert!(crash.text().contains("the component gave up"), "{}", crash.text());
    let headers = |id: &str| host.anonymous("GET", &format!("/x/{id}/headers"));
    let private = headers(&id).reply().await;
    private.refusal(401, "UNAUTHENTICATED");
    assert_eq!(private.text(), headers(NOBODY).reply().await.text());

    host.configure(&id, json!({"public": true})).await;
    assert_eq!(headers(&id).reply().await.status, 200);
    for token in [&host.operator, RUNNER_TOKEN] {
        for request in [
            headers(&id).bearer_auth(token),
            headers(&id).header("authorization", token),
            headers(&id).header("authorization", format!("Basic eDp5, Bearer {token}")),
            headers(&id).header("authorization", "Basic eDp5").bearer_auth(token),
        ] {
            let seen = request.reply().await;
            assert!(seen.status == 200 && !seen.text().contains(token), "{}", seen.text());
        }
    }
    let own = headers(&id).bearer_auth("its-own").reply().await.text();
    assert!(own.contains("authorization: Bearer its-own"), "{own}");

    let crash = host.anonymous("GET", &format!("/x/{id}/panic")).reply().await;
    assert_eq!(crash.refusal(502, "EXTENSION_FAILED")["cause"], "trap");
    assert!(!crash.text().contains("the component gave up"), "{}", crash.text());

    // Only the component is public.
    let storage =
        host.anonymous("GET", &format!("/v1/installs/{id}/storage?namespace=default&key=k"));
    storage.reply().await.refusal(401, "UNAUTHENTICATED");
    host.admin("POST", &format!("/v1/installs/{id}/archive")).reply().await.ok();
    headers(&id).reply().await.refusal(403, "UNAUTHORIZED");
}

async fn a_host_name_gives_an_install_its_own_origin(backend: Backend) {
    const SET_COOKIE: &str = "/respond?name=set-cookie&value=a";
    let host = Host::start(backend);
    let (id, other) = (host.guest("acme", "kv-http").await, host.guest("globex", "kv-http").await);
    host.configure(&id, json!({"host": "app.acme.test"})).await;
    let at_own = |path: &str| host.anonymous("GET", path).header("host", "App.Acme.test:8443");
    at_own("/headers").reply().await.refusal(401, "UNAUTHENTICATED");
    let seen = at_own("/headers").bearer_auth(&host.operator).header("cookie", "session=1");
    let seen = seen.reply().await.text();
    assert!(seen.contains("cookie: session=1") && !seen.contains(&host.operator), "{seen}");

    host.configure(&id, json!({"public": true})).await;
    let own = at_own(SET_COOKIE).reply().await;
    assert_eq!(
        (own.header("set-cookie"), own.header("content-security-policy")),
        (Some("a"), None)
    );
    let shared = host.anonymous("GET", &format!("/x/{id}{SET_COOKIE}")).reply().await;
    assert_eq!((shared.status, shared.header("set-cookie")), (200, None));

    // No other install, and none of the API, is served from that origin.
    for path in [&format!("/x/{other}/headers"), "/openapi.json"] {
        assert_eq!(at_own(path).bearer_auth(&host.operator).reply().await.text(), "not found");
    }
}

#[tokio::test]
async fn bodies_are_streamed_both_ways_and_bounded() {
    let host = Host::start_with(Backend::Sqlite, &["--call-timeout", "1m"]);
    let id = host.guest("acme", "kv-http").await;
    let begin = async |path: &str, header: &str| {
        let mut wire = Wire::connect(host.serve.address()).await;
        wire.send_head(&format!("POST /x/{id}{path}"), &host.operator, &[header]).await;
        wire
    };

    // Each part comes back before the next is sent.
    let mut echo = begin("/echo", "transfer-encoding: chunked").await;
    for part in ["first", "other"] {
        echo.send(format!("5\r\n{part}\r\n")).await;
        echo.read_through(part).await;
    }
    echo.send("0\r\n\r\n").await;
    echo.read_through("0\r\n\r\n").await;

    // An answer that is cut short by a trap must not look complete.
    let mut broken = begin("/trap-midway", "content-length: 1").await;
    broken.read_through("the first half").await;
    broken.send("x").await;
    assert!(!broken.read_to_close().await.contains("0\r\n\r\n"));

    let mut huge = begin("/echo", "content-length: 67108865").await;
    assert!(huge.read_through("the limit is 67108864").await.starts_with("HTTP/1.1 400"));
}

#[tokio::test]
async fn a_limit_that_is_reached_after_the_answer_is_logged() {
    let mut host = Host::start_with(Backend::Sqlite, &["--call-timeout", "2s"]);
    let id = host.guest("acme", "kv-http").await;
    let accepted = host.public("POST", &format!("/x/{id}/increment-afterwards"));
    assert_eq!(accepted.reply().await.status, 202);
    let line = host.serve.wait_for_stderr("a call failed");
    assert!(line.contains("time limit of 2s") && line.contains(&id), "{line}");
}

#[tokio::test]
async fn sigterm_waits_for_work_that_follows_an_answer() {
    let mut host = Host::start_with(Backend::Sqlite, &["--call-timeout", "1m"]);
    let id = host.guest("acme", "kv-http").await;
    let accepted = host.public("POST", &format!("/x/{id}/increment-afterwards?ms=1500"));
    assert_eq!(accepted.reply().await.status, 202);
    assert!(host.serve.terminate().success());
    assert_eq!(host.cli.ok(&["kv", "get", &id, "default", "count"]).trim(), "1");
}
