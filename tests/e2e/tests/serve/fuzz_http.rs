//! Mutated bodies, targets and headers, on both listeners: none is the server's fault.

use std::collections::BTreeMap;

use cubbyhole_rules::text::printable;
use cubbyhole_testkit::{Backend, mutations, on_both};
use serde_json::{Value, json};

use crate::{
    host::{Exchange, Host, RUNNER_TOKEN, Reply, fields, notes_manifest, text},
    wire::Wire,
};

on_both!(fuzzed_bodies, fuzzed_paths_and_queries, fuzzed_headers);

const PUT: &str =
    r#"{"namespace":"default","key":"k","value":{"a":[1,"é"]},"metadata":{"m":1},"ttlSeconds":60}"#;

/// How many inputs got each status.
#[derive(Default)]
struct Statuses(BTreeMap<u16, u64>);

impl Statuses {
    #[track_caller]
    fn count(&mut self, status: u16, body: &[u8], input: &[u8]) {
        *self.0.entry(status).or_default() += 1;
        let case = || format!("{}\ngot {status} {}", input.escape_ascii(), body.escape_ascii());
        assert!(status < 500, "{}", case());
        if status >= 400 {
            let error: Value =
                serde_json::from_slice(body).unwrap_or_else(|_| panic!("{}", case()));
            assert_eq!(fields(&error), "code details message", "{}", case());
            let message = text(&error["message"]);
            assert!(printable(&message) == message && message.len() < 4000, "{}", case());
        }
    }

    #[track_caller]
    fn count_reply(&mut self, reply: &Reply, input: &[u8]) {
        self.count(reply.status, &reply.bytes, input);
    }

    /// The inputs reached past the parsers, and the runner is none the worse for them.
    async fn conclude(self, mut host: Host) {
        let total: u64 = self.0.values().sum();
        println!("{total} inputs, by status: {:?}", self.0);
        for status in [200, 400] {
            assert!(self.0.get(&status) > Some(&(total / 100)), "few got {status}");
        }
        host.anonymous("GET", "/readyz").reply().await.ok();
        assert!(host.serve.terminate().success());
        let log = host.serve.stderr();
        let is_fault = |line: &&str| line.contains("panicked") || line.contains("internal error");
        assert_eq!(log.lines().find(is_fault), None);
        assert!(!log.contains('\u{1b}'), "an escape reached the log");
    }
}

async fn fuzzed_bodies(backend: Backend) {
    let host = Host::keyed(backend, &[]);
    let id = host.notes("acme").await;
    let data = format!("/v1/installs/{id}");
    // What is fuzzed about its grants and quotas must not shut the others out.
    let configured = format!("/v1/installs/{}", host.notes("globex").await);

    let storage = [
        ("PUT", "storage", "put", PUT),
        (
            "PUT",
            "storage",
            "put",
            r#"{"namespace":"scores","key":"k","valueBase64":"MQ==","ifRevision":0}"#,
        ),
        ("DELETE", "storage", "delete", r#"{"namespace":"default","key":"k","ifRevision":1}"#),
        (
            "POST",
            "storage/list",
            "list",
            r#"{"namespace":"default","keyPrefix":"k","metadata":{"m":1},"limit":2,"cursor":null,"includeValues":true}"#,
        ),
        (
            "POST",
            "storage/bulk-put",
            "bulkPut",
            r#"{"namespace":"default","items":[{"key":"a","value":1,"ttlSeconds":60},{"key":"b","value":"x","metadata":{}}]}"#,
        ),
    ];
    let mut routes = Vec::new();
    for (method, path, operation, body) in storage {
        routes.push((host.public(method, &format!("{data}/{path}")), body.to_owned()));
        let runner = host.anonymous("POST", &format!("/api/internal/ext-storage/install/{id}"));
        let body = body.replacen('{', &format!(r#"{{"operation":"{operation}","#), 1);
        routes.push((runner.bearer_auth(RUNNER_TOKEN), body));
    }
    let toml = r#"{"manifest":"name = 'app'\nversion = '1.0.0'\n[settings.a]\ndefault = 1"}"#;
    let operators = [
        ("POST", "/v1/tenants", r#"{"name":"initech"}"#),
        ("PUT", "/v1/tenants/globex/quota", r#"{"maxKeys":100,"maxBytes":100000}"#),
        ("POST", "/v1/extensions", toml),
        ("POST", "/v1/inspect", &json!({"manifest": notes_manifest()}).to_string()),
        ("POST", "/v1/inspect", r#"{"componentBase64":"AGFzbQ0AAQA="}"#),
        ("POST", "/v1/installs", r#"{"tenant":"globex","extension":"notes","version":"1.0.0","name":"second","deny":["secrets"]}"#),
        ("PATCH", &configured, r#"{"grants":["storage"],"quota":{"maxKeys":5},"namespaceQuotas":{"scores":{"maxBytes":9}},"rateLimit":7,"public":true,"host":"a.test"}"#),
        ("POST", &format!("{configured}/upgrade"), r#"{"version":"1.0.0","grant":["storage"],"deny":[],"acceptAll":true,"dropData":false}"#),
        ("POST", "/v1/tokens", r#"{"scope":"install","install":"acme/notes","label":"sync job"}"#),
        ("PUT", &format!("{data}/record?namespace=default&key=r"), r#"{"valueText":"text","metadata":{"m":1},"ttlSeconds":5,"keepTtl":false}"#),
        ("PUT", &format!("{data}/settings/rounds"), r#"{"value":12}"#),
        ("PUT", &format!("{data}/secrets/s"), r#"{"valueText":"hunter2"}"#),
        ("POST", &format!("{data}/objects/ticket"), r#"{"value":{"rank":15,"title":"t"}}"#),
        ("POST", &format!("{data}/seed"), "{\"key\":\"s\",\"value\":[1]}\n{\"key\":\"t\",\"value\":2}\n"),
    ]
    .map(|(method, path, body)| (host.admin(method, path), body.to_owned()));
    routes.extend(operators);

    let mut statuses = Statuses::default();
    for (request, sample) in routes {
        for body in mutations(&[sample], 50) {
            let reply = request.try_clone().unwrap().body(body.clone()).reply().await;
            statuses.count_reply(&reply, &body);
        }
    }
    statuses.conclude(host).await;
}

/// Percent-encodes what cannot stand in a request's target, and leaves the rest as it is.
fn as_target(bytes: &[u8]) -> String {
    let encode = |byte: &u8| match byte {
        b'!'..=b'~' if !b"\"#<>`\\".contains(byte) => char::from(*byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    bytes.iter().take(12_000).map(encode).collect()
}

async fn fuzzed_paths_and_queries(backend: Backend) {
    let host = Host::keyed(backend, &[]);
    let id = host.notes("acme").await;
    let data = format!("/v1/installs/{id}/");
    host.public("PUT", &format!("{data}storage")).body(PUT).reply().await.ok();
    let ticket = json!({"value": {"rank": 2}});
    host.admin_send("POST", &format!("{data}objects/ticket"), ticket).await.ok();

    let (public, admin) = (host.serve.url(&data), host.serve.admin_url(&data));
    let catalog = host.serve.admin_url("/v1/");
    let mut statuses = Statuses::default();
    for (method, stem, sample) in [
        ("GET", &public, "storage?namespace=default&key=k"),
        ("DELETE", &public, "storage?namespace=default&key=other&ifRevision=0"),
        ("POST", &public, "call/function"),
        ("GET", &host.serve.url("/x/"), &format!("{id}/path?query")),
        ("GET", &admin, "record?namespace=default&key=k&text=true"),
        ("GET", &admin, "records?namespace=default&prefix=k&start=a&end=z&reverse=true&limit=2"),
        ("GET", &admin, r#"records?namespace=default&metadata={"m":1}&cursor=AAAA"#),
        ("DELETE", &admin, "records?namespace=scores&prefix=draft"),
        ("GET", &admin, r#"objects/ticket?field=rank&from=1&to=2.5&limit=3"#),
        ("GET", &admin, r#"objects/ticket?field=rank&equals="text""#),
        ("DELETE", &admin, "objects/ticket/0123"),
        ("DELETE", &admin, "settings/rounds"),
        ("DELETE", &admin, "secrets/name"),
        ("GET", &catalog, "tenants?cursor=a&limit=5"),
        ("GET", &catalog, "tenants/acme"),
        ("GET", &catalog, "installs?tenant=acme&extension=notes&cursor=a/b&limit=5"),
        ("GET", &catalog, "installs/acme%2Fnotes/usage"),
        ("GET", &catalog, "extensions/notes?version=1.0.0"),
        ("GET", &catalog, "extensions?cursor=a"),
        ("GET", &catalog, "tokens?cursor=00000000-0000-4000-8000-000000000000"),
    ] {
        for rest in mutations(&[sample], 50) {
            let url = format!("{stem}{}", as_target(&rest));
            let reply = host.request(method, &url).bearer_auth(&host.operator).reply().await;
            statuses.count_reply(&reply, url.as_bytes());
        }
    }
    statuses.conclude(host).await;
}

async fn fuzzed_headers(backend: Backend) {
    let host = Host::start_with(backend, &["--log", "debug", "--body-timeout", "1s"]);
    let data = format!("/v1/installs/{}", host.notes("acme").await);
    let component = host.guest("acme", "kv-http").await;
    host.configure(&component, json!({"public": true, "host": "app.test"})).await;
    let samples = [
        "if-match: W/\"a\", *\r\nx-request-id: order-17",
        "if-none-match: \"a\", \"b\"\r\nif-revision-match: 1",
        "host: App.test:8443\r\ncookie: a=1",
        "host: [::1]:80\r\nexpect: 100-continue\r\nupgrade: websocket",
        "transfer-encoding: chunked\r\ncontent-length: 5",
        "authorization: Bearer cub_0123456789abcdef0123456789abcdef_00, Basic eDp5",
    ];

    let (public, admin) = (host.serve.address(), host.serve.admin_address());
    let mut statuses = Statuses::default();
    for (address, target, body) in [
        (public, format!("PUT {data}/storage"), PUT),
        (public, format!("GET {data}/storage?namespace=default&key=k"), ""),
        (public, format!("GET /x/{component}/headers"), ""),
        (admin, format!("PUT {data}/record?namespace=default&key=k"), r#"{"value":1}"#),
    ] {
        let length = body.len();
        let start =
            format!("{target} HTTP/1.1\r\nconnection: close\r\ncontent-length: {length}\r\n");
        let end = format!("\r\nauthorization: Bearer {}\r\n\r\n{body}", host.operator);
        for headers in mutations(&samples, 80) {
            let request = [start.as_bytes(), &headers, end.as_bytes()].concat();
            let mut wire = Wire::connect(address).await;
            wire.send(&request).await;
            let answer = wire.read_to_close().await;
            let answer = answer.trim_start_matches("HTTP/1.1 100 Continue\r\n\r\n");
            let (head, body) = answer.split_once("\r\n\r\n").expect("an answer");
            match head["HTTP/1.1 ".len()..][..3].parse().unwrap() {
                // Not HTTP at all.
                400 | 431 if body.is_empty() => *statuses.0.entry(400).or_default() += 1,
                // The component's own words.
                404 if body.contains("not found") => *statuses.0.entry(404).or_default() += 1,
                status => statuses.count(status, body.as_bytes(), &request),
            }
        }
    }
    statuses.conclude(host).await;
}
