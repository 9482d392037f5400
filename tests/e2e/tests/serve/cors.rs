//! Requests from pages of other origins.

use cubbyhole_testkit::Backend;
use reqwest::RequestBuilder;
use serde_json::json;

use crate::host::{Exchange, Host};

const APP: &str = "https://app.test";
const ALLOW_ORIGIN: &str = "access-control-allow-origin";

fn preflight(host: &Host, url: &str, origin: &str) -> RequestBuilder {
    (host.request("OPTIONS", url).header("origin", origin))
        .header("access-control-request-method", "PUT")
        .header("access-control-request-headers", "authorization,if-match")
}

#[tokio::test]
async fn only_a_named_origin_may_use_the_public_listener() {
    let unset = Host::start(Backend::Sqlite);
    let id = unset.guest("acme", "kv-http").await;
    let origins = ["--cors-origin", "http://localhost:5173, HTTPS://App.test:443/"];
    let host = Host::over(unset.cli.clone(), &origins);
    let storage = format!("/v1/installs/{id}/storage");

    for path in [&storage, &format!("/v1/installs/{id}/call/f"), &format!("/x/{id}/increment")] {
        let allowed = preflight(&host, &host.serve.url(path), APP).reply().await;
        assert_eq!((allowed.status, allowed.header(ALLOW_ORIGIN)), (204, Some(APP)));
        assert_eq!(allowed.header("access-control-allow-methods"), Some("PUT"));
        assert_eq!(allowed.header("access-control-allow-headers"), Some("authorization,if-match"));
        assert_eq!(allowed.header("access-control-allow-credentials"), None);
        for (url, origin) in [
            (unset.serve.url(path), APP),
            (host.serve.admin_url(path), APP),
            (host.serve.url(path), "http://app.test"),
            (host.serve.url(path), "https://app.test.other.test"),
            (host.serve.url(path), "null"),
        ] {
            let refused = preflight(&host, &url, origin).reply().await;
            assert!(
                refused.status >= 400 && refused.header(ALLOW_ORIGIN).is_none(),
                "{url} {origin}"
            );
        }
    }

    let put = |request: RequestBuilder| {
        request.json(&json!({"namespace": "default", "key": "k", "value": 1})).reply()
    };
    let written = put(host.public("PUT", &storage).header("origin", APP)).await;
    assert_eq!((written.status, written.header(ALLOW_ORIGIN)), (200, Some(APP)));
    assert!(
        written
            .header("access-control-expose-headers")
            .unwrap()
            .contains("etag, idempotency-status")
    );
    let tokenless = put(host.anonymous("PUT", &storage).header("origin", APP)).await;
    assert_eq!((tokenless.status, tokenless.header(ALLOW_ORIGIN)), (401, Some(APP)));
    let plain = put(host.public("PUT", &storage)).await;
    assert_eq!((plain.header("vary"), plain.header(ALLOW_ORIGIN)), (Some("origin"), None));

    for origin in ["app.test", "https://app.test/page", "https://*.app.test", "null"] {
        let refusal = host.cli.fails(1, &["serve", "--cors-origin", origin]);
        assert!(refusal.contains("a CORS origin is") && refusal.contains(origin), "{refusal}");
    }
}

#[tokio::test]
async fn a_component_can_do_its_own_cors() {
    let host = Host::start_with(Backend::Sqlite, &["--cors-origin", "*"]);
    let id = host.guest("acme", "kv-http").await;
    let own = host.public("GET", &format!("/x/{id}/respond?name={ALLOW_ORIGIN}&value=its-own"));
    assert_eq!(own.header("origin", APP).reply().await.header(ALLOW_ORIGIN), Some("its-own"));

    for (is_public, expected) in [(false, (204, Some(APP))), (true, (200, None))] {
        host.configure(&id, json!({"host": "web.test", "public": is_public})).await;
        let asked = preflight(&host, &host.serve.url("/headers"), APP).header("host", "web.test");
        let reply = asked.reply().await;
        assert_eq!((reply.status, reply.header(ALLOW_ORIGIN)), expected);
    }
}
