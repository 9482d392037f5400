//! The row cache and what a call holds, in the memory budget.

use bytes::Bytes;
use cubbyhole_runtime::CallOptions;
use cubbyhole_testkit::Backend;
use http::Request;
use http_body_util::Full;
use serde_json::json;

use super::Scripted;
use crate::host::MIB;

/// Stores 12 MiB, and reads it in enough calls for the cache to reach its limit.
async fn fill_cache(it: &Scripted) {
    it.host.call(&it.scope, "plain", "put-keys 192 65536").await.unwrap();
    for _ in 0..6 {
        it.run("get-keys 192").await.unwrap();
    }
}

#[tokio::test]
async fn the_cache_takes_from_the_budget_as_it_fills_and_gives_way() {
    let it = Scripted::with(Backend::Sqlite, |options| {
        // The one tenant may take the whole budget, so that the runner's bound is met first.
        (options.memory_budget, options.tenant_instances) = (Some(64 * MIB), Some(256));
    })
    .await;
    let (stats, cache) = (|| it.host.runtime.stats(), it.host.store.row_cache());
    let probe = it.host.install("acme", "probe", json!({})).await;
    it.host.call(&it.scope, "plain", "put a 1").await.unwrap();
    let before = stats().memory_bytes;
    assert_eq!(cache.limit(), 0);
    it.run("get a").await.unwrap();
    assert_eq!((cache.limit(), stats().memory_bytes), (MIB, before + MIB));

    fill_cache(&it).await;
    assert_eq!(cache.limit(), 8 * MIB, "an eighth of the budget");
    assert!((4 * MIB..=8 * MIB).contains(&stats().row_cache_bytes), "{:?}", stats());

    let free = (64 * MIB - stats().memory_bytes) / MIB;
    it.host.call(&probe, "grow", &free.to_string()).await.unwrap();
    assert!(cache.limit() < 8 * MIB && stats().row_cache_bytes <= cache.limit());
    assert_eq!(stats().warm, 1, "rows go before instances");
}

#[tokio::test]
async fn the_operator_bounds_the_cache_or_turns_it_off() {
    for bytes in [0, 3 * MIB / 2] {
        let it = Scripted::with(Backend::Sqlite, |options| options.row_cache_bytes = bytes).await;
        fill_cache(&it).await;
        let held = it.host.runtime.stats().row_cache_bytes;
        assert!((bytes / 2..=bytes).contains(&held), "{held} of {bytes}");
        assert_eq!(it.run("add n; add n").await.unwrap(), "1 2");
    }
}

#[tokio::test]
async fn a_held_response_counts_until_it_is_read() {
    let it = Scripted::on(Backend::Sqlite).await;
    let request = Request::post("/").header("x-script", "output 3145728");
    let request = request.body(Full::<Bytes>::default()).unwrap();
    let response = it.host.runtime.handle_http(&it.scope, request, CallOptions::default()).await;
    let holding = it.host.runtime.stats().memory_bytes;
    drop(response.unwrap());
    assert!(holding - it.host.runtime.stats().memory_bytes > 2 * MIB);
}
