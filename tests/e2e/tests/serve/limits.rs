//! Each limit on what is sent over HTTP: accepted at its bound, and refused by name just past it
//! and far past it, by a runner whose memory stays small.

use std::fs;

use cubbyhole_e2e::Serve;
use cubbyhole_testkit::{Backend, on_both};
use reqwest::RequestBuilder;
use serde_json::{Value, json};

use crate::{
    doors::{Door, doors},
    host::{Exchange, Host, notes_manifest, text},
    wire::Wire,
};

on_both!(
    the_storage_routes_keep_their_limits,
    the_operators_routes_keep_their_limits,
    the_default_quotas_of_a_tenant_hold,
);

pub const KIB: usize = 1024;
pub const MIB: usize = 1024 * KIB;

/// Checks that the runner has never held 256 MiB.
#[track_caller]
pub fn assert_memory_stayed_small(serve: &Serve) {
    let status = fs::read_to_string(format!("/proc/{}/status", serve.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    let peak = line.trim_end_matches("kB").trim().parse::<usize>().unwrap() * KIB;
    println!("the runner held {} MiB at most", peak / MIB);
    assert!(peak < 256 * MIB);
}

/// What is limited, the bound, a size far past it, and a request of a given size.
type Limit<'a> = (&'a str, usize, usize, &'a dyn Fn(usize) -> RequestBuilder);

async fn try_each(limits: &[Limit<'_>]) {
    for (what, bound, far, request) in limits {
        let at = request(*bound).reply().await;
        assert!(at.status < 300, "{what} of {bound}: {} {:.300}", at.status, at.text());
        for size in [bound + 1, *far] {
            let past = request(size).reply().await;
            let case = format!("{what} of {size}: {} {:.300}", past.status, past.text());
            assert_eq!(past.status, 400, "{case}");
            let message = text(&past.json()["message"]);
            let mut numbers = message.split(|c: char| !c.is_ascii_digit());
            assert!(numbers.any(|number| number == bound.to_string()), "{case}");
            assert!(past.bytes.len() < KIB, "{case}");
        }
    }
}

pub fn letters(count: usize) -> String {
    "x".repeat(count)
}

/// An object whose JSON has this many bytes.
fn object_of(bytes: usize) -> Value {
    json!({"m": letters(bytes - r#"{"m":""}"#.len())})
}

/// This JSON, with spaces after it up to this many bytes.
fn padded(json: &str, bytes: usize) -> String {
    json.to_owned() + &" ".repeat(bytes - json.len())
}

/// An object of this many members, each with a valid name and this value.
fn members(count: usize, value: Value) -> Value {
    (0..count).map(|number| (format!("n{number}"), value.clone())).collect()
}

async fn the_storage_routes_keep_their_limits(backend: Backend) {
    let host = Host::start(backend);
    for door in doors(&host).await {
        let put = |field: &str, value: Value| {
            let mut body = json!({"key": "k", "value": 1});
            body[field] = value;
            door.request("put", body)
        };
        let list = |field: &str, value: Value| door.request("list", json!({field: value}));
        let bulk = |items: Vec<Value>| door.request("bulkPut", json!({"items": items}));
        let bulk_of = |bytes: usize| {
            // A key of one byte and a value's two quotes count too.
            let item = |n| json!({"key": "k", "value": letters((bytes + n) / 16 - 3)});
            bulk((0..16).map(item).collect())
        };
        let body_of = |bytes: usize| {
            let added = if door.is_runner { r#""operation":"list","#.len() } else { 0 };
            door.raw("list", &padded(r#"{"namespace":"default"}"#, bytes - added))
        };
        try_each(&[
            ("a written key", 128, 200_000, &|n| put("key", "🔑".repeat(n).into())),
            ("a value", 64 * KIB, MIB - KIB, &|n| put("value", letters(n - 2).into())),
            ("metadata", 4 * KIB, MIB - KIB, &|n| put("metadata", object_of(n))),
            ("a TTL", 2_592_000, usize::MAX, &|n| put("ttlSeconds", n.into())),
            ("a key", 255, MIB - KIB, &|n| door.request("delete", json!({"key": letters(n)}))),
            ("a prefix", 255, MIB - KIB, &|n| list("keyPrefix", letters(n).into())),
            ("a filter", 4 * KIB, MIB - KIB, &|n| list("metadata", object_of(n))),
            ("a page", 100, usize::MAX, &|n| list("limit", n.into())),
            ("bulk items", 20, 40_000, &|n| bulk(vec![json!({"key": "k", "value": 1}); n])),
            ("bulk bytes", 512 * KIB, MIB - KIB, &bulk_of),
            ("a body", MIB, 16 * MIB, &body_of),
        ])
        .await;
        let many_fields = door.request("list", members(80_000, 0.into()));
        many_fields.reply().await.invalid("more than 64 fields");
    }
    assert_memory_stayed_small(&host.serve);
}

async fn the_operators_routes_keep_their_limits(backend: Backend) {
    let host = Host::keyed(backend, &[]);
    let mut manifest = notes_manifest();
    manifest["allow_undeclared"] = true.into();
    manifest["namespaces"]["checked"] = json!({"schema": {}});
    host.publish(manifest, None).await;
    let install = format!("/v1/installs/{}", host.install("acme", "notes").await);

    let post = |path: &str, body: Value| host.admin("POST", path).json(&body);
    let data = |method, path: &str| host.admin(method, &format!("{install}/{path}"));
    let record = |namespace: &str, key: &str| {
        data("PUT", "record").query(&[("namespace", namespace), ("key", key)])
    };
    let write = |body: Value| record("default", "k").json(&body);
    let one = json!({"value": 1});
    let nested = |n| format!(r#"{{"value":{}{}}}"#, "[".repeat(n), "]".repeat(n));
    let ticket = |value: Value| data("POST", "objects/ticket").json(&json!({"value": value}));
    let secret = |name: &str, bytes| {
        data("PUT", &format!("secrets/{name}")).json(&json!({"valueText": letters(bytes)}))
    };
    let setting = |name: &str, value: Value| {
        data("PUT", &format!("settings/{name}")).json(&json!({"value": value}))
    };
    let named = |n| json!({"tenant": "acme", "extension": "notes", "name": letters(n)});
    let quotas = |n| json!({"namespaceQuotas": members(n, json!({"maxKeys": 9}))});
    let seed_line = |n| padded(r#"{"key":"s","value":1}"#, n - 1) + "\n";
    let (far, in_path) = (MIB - KIB, 30 * KIB);
    try_each(&[
        ("a key", 255, in_path, &|n| record("default", &letters(n)).json(&one)),
        ("a namespace", 64, in_path, &|n| record(&letters(n), "k").json(&one)),
        ("a value", 64 * KIB, far, &|n| write(json!({"valueText": letters(n)}))),
        ("a TTL", i32::MAX as usize, usize::MAX, &|n| write(json!({"value": 1, "ttlSeconds": n}))),
        ("nesting", 127, 30_000, &|n| record("checked", "k").body(nested(n))),
        ("records", 1000, 1 << 31, &|n| {
            data("GET", &format!("records?namespace=default&limit={n}"))
        }),
        ("objects", 1000, 1 << 31, &|n| data("GET", &format!("objects/ticket?limit={n}"))),
        ("tenants", 1000, 1 << 31, &|n| host.admin("GET", &format!("/v1/tenants?limit={n}"))),
        ("an object", 64 * KIB, far, &|n| ticket(object_of(n))),
        ("an indexed string", KIB, 60_000, &|n| ticket(json!({"rank": letters(n)}))),
        ("a secret", 64 * KIB, far, &|n| secret("s", n)),
        ("a secret's name", 128, in_path, &|n| secret(&letters(n), 1)),
        ("a setting", 64 * KIB, far, &|n| setting("s", object_of(n))),
        ("a setting's name", 128, in_path, &|n| setting(&letters(n), 1.into())),
        ("a tenant's name", 100, far, &|n| post("/v1/tenants", json!({"name": letters(n)}))),
        ("a label", 200, far, &|n| {
            post("/v1/tokens", json!({"scope": "operator", "label": letters(n)}))
        }),
        ("namespace quotas", 32, 20_000, &|n| host.admin("PATCH", &install).json(&quotas(n))),
        ("a seed's line", 256 * KIB, 16 * MIB, &|n| data("POST", "seed").body(seed_line(n))),
    ])
    .await;
    post("/v1/installs", named(100)).reply().await.ok();
    post("/v1/installs", named(far)).reply().await.invalid("201 characters at most");

    // Two are set already.
    for number in 2..128 {
        setting(&format!("n{number}"), 1.into()).reply().await.ok();
    }
    let one_more = setting("one-more", 1.into()).reply().await;
    assert_eq!(one_more.refusal(429, "QUOTA_EXCEEDED")["limit"], 128);
    assert_memory_stayed_small(&host.serve);
}

#[tokio::test]
async fn a_manifest_keeps_its_limits() {
    let host = Host::start(Backend::Sqlite);
    let inspect = |manifest: String| {
        host.admin("POST", "/v1/inspect").body(format!(r#"{{"manifest":{manifest}}}"#))
    };
    let manifest_with = |field: &str, value: Value| {
        let mut manifest = json!({"name": "app", "version": "1.0.0"});
        manifest[field] = value;
        manifest.to_string()
    };
    let with = |field: &str, value: Value| inspect(manifest_with(field, value));
    let names = |n| (0..n).map(|number| format!("n{number}")).collect::<Vec<_>>();
    let spaced = |n: usize| padded(r#"{"name":"app","version":"1.0.0""#, n - 1) + "}";
    try_each(&[
        ("a name", 100, 500_000, &|n| with("name", letters(n).into())),
        ("a point", 100, 500_000, &|n| with("point", letters(n).into())),
        ("a version", 128, 500_000, &|n| {
            with("version", format!("1.0.0-{}", letters(n - 6)).into())
        }),
        ("namespaces", 32, 20_000, &|n| with("namespaces", members(n, json!({})))),
        ("settings", 128, 20_000, &|n| with("settings", members(n, json!({})))),
        ("object types", 32, 20_000, &|n| with("objects", members(n, json!({})))),
        ("indexes", 8, 20_000, &|n| with("objects", json!({"t": {"indexes": names(n)}}))),
        ("allowed hosts", 64, 20_000, &|n| with("http", json!({"allowed_hosts": names(n)}))),
        ("a manifest", MIB, 8 * MIB, &|n| inspect(spaced(n))),
    ])
    .await;
    assert_memory_stayed_small(&host.serve);
}

/// The books are set as if the tenant were nearly full, since filling it would take 10 GiB.
async fn the_default_quotas_of_a_tenant_hold(backend: Backend) {
    let host = Host::start(backend);
    let door = Door::new(&host, host.notes("acme").await, false);
    let books = "UPDATE tenant_usage
        SET version = version + 1, used_keys = 9999999, used_bytes = 10737418238";
    host.cli.database().execute(books).await;
    let put = |key: &str, value: u32| door.send("put", json!({"key": key, "value": value}));
    put("a", 1).await.ok();
    for (refused, unit, limit) in
        [(put("b", 1).await, "keys", 10_000_000), (put("a", 10).await, "bytes", 10_u64 << 30)]
    {
        let expected = json!({"level": "tenant", "unit": unit, "used": limit, "limit": limit});
        assert_eq!(refused.refusal(429, "QUOTA_EXCEEDED"), expected);
    }
}

#[tokio::test]
async fn large_bodies_keep_their_limits() {
    let args = ["--body-limit", "2MiB", "--import-limit", "2MiB", "--component-limit", "3MiB"];
    let host = Host::start_with(Backend::Sqlite, &[&args[..], &["--call-timeout", "1m"]].concat());
    let (probe, web) = (host.guest("acme", "probe").await, host.guest("acme", "kv-http").await);
    let (call, seed) =
        (format!("/v1/installs/{probe}/call/empty"), format!("/v1/installs/{probe}/seed"));
    let package = json!({"manifest": notes_manifest()}).to_string();
    let lines = |n: usize| {
        padded(r#"{"key":"s","value":1}"#, n % KIB + KIB)
            + &(padded("", KIB - 1) + "\n").repeat(n / KIB - 1)
    };
    try_each(&[
        ("a call's input", 4 * MIB, 32 * MIB, &|n| host.public("POST", &call).body(letters(n))),
        ("the operator's", 4 * MIB, 32 * MIB, &|n| host.admin("POST", &call).body(letters(n))),
        ("a seed", 2 * MIB, 32 * MIB, &|n| host.admin("POST", &seed).body(lines(n))),
        ("an upload", 6 * MIB, 32 * MIB, &|n| {
            host.admin("POST", "/v1/inspect").body(padded(&package, n))
        }),
        ("a stream", 2 * MIB, 32 * MIB, &|n| {
            host.public("POST", &format!("/x/{web}/echo")).body(letters(n))
        }),
    ])
    .await;
    host.call(&probe, &letters(256)).reply().await.refusal(422, "EXTENSION_ERROR");
    for size in [257, 30 * KIB] {
        host.call(&probe, &letters(size)).reply().await.invalid("the limit is 256");
    }

    // With no length to go by, a body that never ends is refused at the same bound.
    let (public, admin) = (host.serve.address(), host.serve.admin_address());
    for (address, path, bound) in [
        (public, &*format!("/v1/installs/{probe}/storage/list"), MIB),
        (public, &call, 4 * MIB),
        (admin, &seed, 2 * MIB),
        (admin, "/v1/inspect", 6 * MIB),
    ] {
        let mut wire = Wire::connect(address).await;
        wire.send_head(&format!("POST {path}"), &host.operator, &["transfer-encoding: chunked"])
            .await;
        wire.repeat_until_answered(&format!("10000\r\n{}\r\n", letters(0x10000))).await;
        let answer = wire.read_through(&format!("over the limit of {bound} bytes")).await;
        assert!(answer.starts_with("HTTP/1.1 400"), "{answer}");
    }
    assert_memory_stayed_small(&host.serve);
}

#[tokio::test]
async fn heads_and_default_lengths_keep_their_limits() {
    let host = Host::start(Backend::Sqlite);
    let (public, admin) = (host.serve.address(), host.serve.admin_address());
    let status = async |headers: String| {
        let mut wire = Wire::connect(public).await;
        wire.send(format!("GET /healthz HTTP/1.1\r\n{headers}\r\n")).await;
        wire.read_through("\r\n").await["HTTP/1.1 ".len()..][..3].to_owned()
    };
    let head_of = |bytes: usize| format!("x: {}\r\n", letters(bytes - "/healthzx".len()));
    for (headers, expected) in [
        (head_of(32 * KIB), "200"),
        (head_of(32 * KIB + 1), "400"),
        (head_of(MIB), "431"),
        ("x: y\r\n".repeat(100), "200"),
        ("x: y\r\n".repeat(101), "431"),
        ("x: y\r\n".repeat(100_000), "431"),
    ] {
        let size = headers.len();
        assert_eq!(status(headers).await, expected, "{size} bytes of headers");
    }

    let install = format!("/v1/installs/{}", host.notes("acme").await);
    let seed: String =
        (0..=100_000).map(|n| format!("{{\"key\":\"{n}\",\"value\":1}}\n")).collect();
    let seed = host.admin("POST", &format!("{install}/seed")).body(seed);
    seed.reply().await.invalid("line 100001: a seed has 100000 lines and 67108864 bytes at most");
    let upload = (128 * MIB).div_ceil(3) * 4 + 2 * MIB;
    for (path, bound) in [(&*format!("{install}/import"), 16 << 30), ("/v1/extensions", upload)] {
        let target = format!("POST {path}");
        Wire::begin(admin, &target, &host.operator, bound).await;
        for size in [bound + 1, 1 << 60] {
            let mut wire = Wire::connect(admin).await;
            wire.send_head(&target, &host.operator, &[&format!("content-length: {size}")]).await;
            wire.read_through(&format!("has {size} bytes, and the limit is {bound}")).await;
        }
    }
    assert_memory_stayed_small(&host.serve);
}

#[tokio::test]
async fn the_admin_listener_takes_256_connections() {
    let host = Host::start(Backend::Sqlite);
    let mut held = Vec::new();
    for count in 1..=300 {
        let mut wire = Wire::connect(host.serve.admin_address()).await;
        wire.send_head("GET /healthz", "", &[]).await;
        let expected = if count <= 256 { r#""ok""# } else { "limit of 256 connections" };
        wire.read_through(expected).await;
        held.push(wire);
    }
    host.anonymous("GET", "/healthz").reply().await.ok();
}
