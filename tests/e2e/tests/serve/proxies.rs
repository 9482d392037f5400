//! What passes between a component and a proxy, in both directions.

use std::io::ErrorKind;

use cubbyhole_e2e::Nginx;
use cubbyhole_testkit::{Backend, free_port};
use serde_json::json;

use crate::{
    host::{Exchange, Host},
    wire::Wire,
};

const STEERING: [&str; 19] = [
    "X-Accel-Redirect",
    "x-accel-expires",
    "x-accel-buffering",
    "x_accel_redirect",
    "x-sendfile",
    "x-sendfile2",
    "x-lighttpd-send-file",
    "x-litespeed-location",
    "x-reproxy-url",
    "surrogate-control",
    "surrogate-key",
    "edge-control",
    "cdn-cache-control",
    "examplecdn-cache-control",
    "cache-tag",
    "x-envoy-ratelimited",
    "grip-hold",
    "fly-replay",
    "status",
];

/// nginx at its defaults in front of the runner, with files of its own. Gives its URL.
fn nginx(host: &Host) -> (Nginx, String) {
    host.cli.write("protected/a.txt", "the proxy's own file");
    let (port, root, runner) = (free_port(), host.cli.path().display(), host.serve.url(""));
    let server = format!(
        "server {{
            listen 127.0.0.1:{port};
            location / {{ proxy_pass {runner}; proxy_set_header Host $host; }}
            location /protected/ {{ internal; root {root}; }}
        }}"
    );
    (Nginx::start(&server, port), format!("http://127.0.0.1:{port}"))
}

#[tokio::test]
async fn no_field_that_steers_a_proxy_leaves_a_component() {
    let host = Host::start(Backend::Sqlite);
    let id = host.guest("acme", "kv-http").await;
    host.configure(&id, json!({"host": "app.test"})).await;
    let (_nginx, proxy) = nginx(&host);
    for (name, root) in [("runner.test", &*format!("/x/{id}")), ("app.test", "")] {
        let url = format!("{proxy}{root}/respond?name=X-Accel-Redirect&value=/protected/a.txt");
        let request = host.request("GET", &url).bearer_auth(&host.operator).header("host", name);
        let reply = request.reply().await;
        assert_eq!((reply.status, reply.text()), (200, String::new()));

        let passes = async |field: &str, value: &str| {
            let path = format!("{root}/respond?name={field}&value={value}");
            let reply = host.public("GET", &path).header("host", name).reply().await;
            assert_eq!(reply.status, 200);
            reply.header(field).is_some()
        };
        for field in STEERING {
            assert!(!passes(field, "v").await, "{field}");
        }
        for field in
            ["x-own", "x-acceleration", "location", "link", "cache-control", "content-type"]
        {
            assert!(passes(field, "v").await, "{field}");
        }
        assert!(!passes("content-type", "Application/vnd.fly.replay+json").await);

        let mut wire = Wire::connect(host.serve.address()).await;
        let names = STEERING.join(",") + ",x-own,alt-svc";
        let target = format!("GET http://{name}{root}/trailers?names={names}");
        wire.send_head(&target, &host.operator, &["te: trailers", "connection: close"]).await;
        let answer = wire.read_to_close().await;
        let mut trailers: Vec<_> =
            answer.lines().filter_map(|l| l.strip_suffix(": late")).collect();
        trailers.sort_unstable();
        let expected: &[&str] = if root.is_empty() { &["alt-svc", "x-own"] } else { &["x-own"] };
        assert_eq!(trailers, expected, "{answer}");
    }
}

#[tokio::test]
async fn an_answer_that_needed_a_token_is_not_for_shared_caches() {
    let host = Host::start(Backend::Sqlite);
    let id = host.guest("acme", "kv-http").await;
    let path = format!("/x/{id}/respond?name=cache-control&value=public");
    for (is_public, expected) in [(false, &["public", "private"][..]), (true, &["public"])] {
        host.configure(&id, json!({"public": is_public})).await;
        let reply = host.public("GET", &path).reply().await;
        assert_eq!(Vec::from_iter(reply.headers.get_all("cache-control")), expected);
    }
}

#[tokio::test]
async fn nginx_at_its_defaults_passes_a_trap_on_as_a_broken_transfer() {
    let host = Host::start_with(Backend::Sqlite, &["--call-timeout", "2m"]);
    let id = host.guest("acme", "kv-http").await;
    let (_nginx, proxy) = nginx(&host);
    let get =
        |path| host.request("GET", &format!("{proxy}/x/{id}{path}")).bearer_auth(&host.operator);
    assert_eq!(get("/sleep?ms=1").reply().await.text(), "awake");

    let begun = get("/trap-on-cue").send().await.unwrap();
    assert_eq!(begun.status(), 200);
    assert_eq!(get("/set?key=cue").reply().await.status, 200);
    assert!(begun.bytes().await.is_err());
}

#[tokio::test]
async fn in_http_1_0_only_a_whole_answer_ends_cleanly() {
    let args = ["--call-timeout", "2m", "--drain-timeout", "0"];
    let mut host = Host::start_with(Backend::Sqlite, &args);
    let id = host.guest("acme", "kv-http").await;
    let (address, token) = (host.serve.address(), host.operator.clone());
    let halfway = async |path: &str| {
        let mut wire = Wire::connect(address).await;
        let headers = format!("authorization: Bearer {token}\r\ncontent-length: 1");
        wire.send(format!("POST /x/{id}{path} HTTP/1.0\r\n{headers}\r\n\r\n")).await;
        assert!(wire.read_through("the first half").await.starts_with("HTTP/1.0 200"));
        wire.send("x").await;
        wire
    };
    let reset = Err(ErrorKind::ConnectionReset);
    assert_eq!(halfway("/stall-midway?ms=1").await.ending().await, Ok(()));
    assert_eq!(halfway("/trap-midway").await.ending().await, reset);

    let at_shutdown = halfway("/stall-midway").await;
    host.serve.terminate();
    assert_eq!(at_shutdown.ending().await, reset);

    host.serve.restart();
    let at_a_crash = halfway("/stall-midway").await;
    host.serve.kill();
    assert_eq!(at_a_crash.ending().await, reset);
}

#[tokio::test]
async fn only_a_proxy_that_is_named_is_believed() {
    let unset = Host::start(Backend::Sqlite);
    let id = unset.guest("acme", "kv-http").await;
    unset.configure(&id, json!({"host": "app.test"})).await;
    let elsewhere = Host::over(unset.cli.clone(), &["--trusted-proxy", "10.0.0.0/8,::1"]);
    unset.cli.write("config.toml", "trusted_proxy = ['10.0.0.1', '127.0.0.0/8']");
    let trusting = Host::over(unset.cli.clone(), &["--config", "config.toml"]);
    let forward = |host: &Host, path: &str, name: &str| {
        (host.public("GET", path).header("host", "inner.test").header("x-forwarded-host", name))
            .header("x-forwarded-proto", "HTTPS, http")
            .header("x-forwarded-prefix", "/api/")
            .header("x-forwarded-for", "192.0.2.1")
            .header("x_real_ip", "192.0.2.1")
    };
    let (shared, prefix) = (format!("/x/{id}/headers"), "x-forwarded-prefix:");

    for host in [&unset, &elsewhere] {
        let seen = forward(host, &shared, "app.test").reply().await.text();
        assert!(seen.starts_with("GET http://inner.test/headers\n"), "{seen}");
        assert!(seen.contains(&format!("{prefix} /x/{id}\n")), "{seen}");
        assert!(!seen.contains("192.0.2.1") && !seen.contains("HTTPS"), "{seen}");
        let own = host.public("GET", "/headers").header("host", "app.test");
        let seen = own.header("x-forwarded-prefix", "/api").reply().await.text();
        assert!(seen.starts_with("GET http://app.test/") && !seen.contains(prefix), "{seen}");
    }

    let seen = forward(&trusting, &shared, "outer.test:8443").reply().await.text();
    assert!(seen.starts_with("GET https://outer.test:8443/headers\n"), "{seen}");
    assert!(seen.contains(&format!("{prefix} /api/x/{id}\n")), "{seen}");
    assert!(seen.contains("x-forwarded-for: 192.0.2.1\n"), "{seen}");
    let seen = forward(&trusting, "/headers", "app.test").reply().await.text();
    assert!(seen.starts_with("GET https://app.test/headers\n"), "{seen}");
    assert!(seen.contains(&format!("{prefix} /api\n")), "{seen}");
    for (name, value) in [
        ("x-forwarded-proto", "ftp"),
        ("x-forwarded-host", "me@outer.test"),
        ("x-forwarded-prefix", "//outer.test"),
        ("x-forwarded-prefix", "api"),
    ] {
        trusting.public("GET", &shared).header(name, value).reply().await.invalid(name);
    }

    let refusal = unset.cli.fails(1, &["serve", "--trusted-proxy", "nginx"]);
    assert!(refusal.contains("such as 10.0.0.0/8, not `nginx`"), "{refusal}");
}
