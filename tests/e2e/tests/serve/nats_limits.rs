//! Each limit of the bridge: accepted at its bound, and refused by name past it.

use cubbyhole_testkit::{Backend, block_on, on_both};
use serde_json::{Value, json};

use crate::{
    limits::{KIB, MIB, assert_memory_stayed_small, letters},
    nats_bus::{Bus, WriteLock},
};

on_both!(a_request_keeps_its_limits, plugins_create_10000_installs_at_most);

const SET: &str = r#"{"key":"k","value":1}"#;

/// The bound, a size far past it, the error's code, and a route and body of a given size.
type Limit<'a> = (usize, usize, &'a str, &'a dyn Fn(usize) -> (String, Value));

async fn a_request_keeps_its_limits(backend: Backend) {
    let bus = Bus::start(backend).await;
    let set = |body| ("p.set".to_owned(), body);
    let list = |body| ("p.list".to_owned(), body);
    let (invalid, far) = ("VALIDATION_ERROR", MIB - KIB);
    let limits: [Limit<'_>; 6] = [
        (255, far / 4, invalid, &|n| set(json!({"key": "🔑".repeat(n), "value": 1}))),
        (64 * KIB, far, "VALUE_TOO_LARGE", &|n| set(json!({"key": "k", "value": letters(n - 2)}))),
        (i32::MAX as usize, usize::MAX, invalid, &|n| {
            set(json!({"key": "k", "value": 1, "ttl": n}))
        }),
        (255, far, invalid, &|n| list(json!({"prefix": letters(n)}))),
        (10_000, usize::MAX, invalid, &|n| list(json!({"limit": n}))),
        (100, 3000, "INVALID_PLUGIN_NAME", &|n| {
            (letters(n) + ".set", json!({"key": "k", "value": 1}))
        }),
    ];
    for (bound, far, code, request) in limits {
        let (route, body) = request(bound);
        assert_eq!(bus.plugin.ask(&route, body).await["success"], true, "{route} at {bound}");
        for (route, body) in [request(bound + 1), request(far)] {
            let message = bus.plugin.refused(code, &route, body.to_string()).await;
            assert!(message.contains(&bound.to_string()) && message.len() < KIB, "{message:.300}");
        }
    }
    assert_memory_stayed_small(&bus.serve);
}

async fn plugins_create_10000_installs_at_most(backend: Backend) {
    let bus = Bus::start(backend).await;
    bus.plugin.set("first", "k", json!(1)).await;
    let new_id = if backend == Backend::Sqlite { "randomblob(16)" } else { "gen_random_uuid()" };
    let copies = format!(
        "WITH RECURSIVE numbers(n) AS (SELECT 2 UNION ALL SELECT n + 1 FROM numbers WHERE n < 9999)
         INSERT INTO installs SELECT tenant_id, {new_id}, generation, epoch, usage, tenant_name,
             'copy' || n, extension_id, origin, state, config, upkeep, cleanup_at, created_at, due_at
         FROM installs, numbers"
    );
    bus.cli.database().execute(&copies).await;
    bus.plugin.set("last", "k", json!(1)).await;
    let message = bus.plugin.refused("VALIDATION_ERROR", "one-more.set", SET).await;
    assert!(message.contains("10000 installs at most"), "{message}");
    bus.plugin.set("first", "k", json!(2)).await;
}

#[test]
fn a_plugins_backlog_holds_64_mib_at_most() {
    block_on(async {
        let bus = Bus::start(Backend::Sqlite).await;
        bus.plugin.set("p", "k", json!(1)).await;
        let _lock = WriteLock::take(bus.cli.database()).await;
        let set = format!(r#"{{"key":"k","value":"{}"}}"#, letters(64 * KIB - 2));
        let flood = async |count| {
            for _ in 0..count {
                bus.plugin.0.publish("db.kv.p.set", set.clone().into()).await.unwrap();
                // Or NATS would cut off a bridge that reads more slowly than this sends.
                bus.plugin.barrier().await;
            }
        };
        flood(1000).await;
        assert!(!bus.serve.stderr().contains("RATE_LIMITED"));
        flood(200).await;
        assert!(bus.plugin.refused("RATE_LIMITED", "p.set", &*set).await.contains("64 MiB"));
        assert_eq!(bus.plugin.get("other", "k").await, None);
        assert_memory_stayed_small(&bus.serve);
    });
}
