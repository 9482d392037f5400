//! A warm instance's memory reaches its own install's next call, and nothing else.

use std::time::Duration;

use cubbyhole_rules::{Denial, Error};
use cubbyhole_runtime::{CallError, Limit};
use cubbyhole_store::{Scope, UpgradeOptions};
use cubbyhole_testkit::{Backend, eventually, on_both};
use serde_json::json;

use crate::host::Host;

async fn warm_probe(host: &Host, tenant: &str) -> Scope {
    host.install(tenant, "probe", json!({"warm": true})).await
}

/// Leaves a text in the guest's memory, and returns what was there.
async fn swap(host: &Host, scope: &Scope, text: &str) -> String {
    host.call(scope, "remember", text).await.unwrap()
}

async fn make_warm(host: &Host, scope: &Scope) {
    swap(host, scope, "private").await;
    assert_eq!(swap(host, scope, "private").await, "private");
}

#[tokio::test]
async fn each_call_is_fresh_unless_the_manifest_asks() {
    let host = Host::new().await;
    let scope = host.probe("acme").await;
    swap(&host, &scope, "private").await;
    assert_eq!(swap(&host, &scope, "").await, "");
    assert_eq!(host.runtime.stats().warm, 0);
}

#[tokio::test]
async fn memory_never_reaches_another_install() {
    let host = Host::new().await;
    let scopes = [
        warm_probe(&host, "acme").await,
        host.install_as("acme", "probe", "second").await,
        host.install_as("globex", "probe", "probe").await,
    ];
    for round in 0..3 {
        for scope in &scopes {
            let own = scope.install_id().to_string();
            assert_eq!(swap(&host, scope, &own).await, if round == 0 { "" } else { &own });
        }
    }
    assert_eq!(host.runtime.stats().warm, 3);
}

#[tokio::test]
async fn a_slot_that_another_install_held_is_clean() {
    let host = Host::with(|options| options.instances = 1).await;
    let (first, second) = (warm_probe(&host, "acme").await, warm_probe(&host, "globex").await);
    make_warm(&host, &first).await;
    assert_eq!(swap(&host, &second, "other").await, "");
    assert_eq!(swap(&host, &first, "").await, "");
    assert_eq!(host.runtime.stats().warm, 1);
}

#[tokio::test]
async fn an_instance_serves_one_call_at_a_time() {
    let host = Host::new().await;
    let scope = warm_probe(&host, "acme").await;
    make_warm(&host, &scope).await;
    let beside = async {
        eventually("it sleeps", async || host.runtime.stats().running == 1).await;
        swap(&host, &scope, "").await
    };
    tokio::select! {
        woke = host.call(&scope, "sleep", "") => panic!("{woke:?}"),
        remembered = beside => assert_eq!(remembered, ""),
    }
    // The sleeper was cancelled, so its instance is gone too.
    eventually("it is stopped", async || host.runtime.stats().running == 0).await;
    assert_eq!(host.runtime.stats().warm, 1);
    assert_eq!(swap(&host, &scope, "").await, "");
}

#[tokio::test]
async fn memory_outlives_an_error_but_not_a_trap_or_a_limit() {
    let host = Host::new().await;
    let scope = warm_probe(&host, "acme").await;
    for (function, remembered) in [("fail", "private"), ("panic", ""), ("exit", ""), ("grow", "")] {
        make_warm(&host, &scope).await;
        host.call(&scope, function, "").await.unwrap_err();
        assert_eq!(swap(&host, &scope, "").await, remembered, "{function}");
    }
}

#[tokio::test]
async fn memory_does_not_outlive_a_timeout() {
    let limit = Duration::from_secs(2);
    let host = Host::with(|options| options.call_time = limit).await;
    let scope = warm_probe(&host, "acme").await;
    make_warm(&host, &scope).await;
    assert_eq!(host.call(&scope, "spin", "").await, Err(CallError::Limit(Limit::Time(limit))));
    assert_eq!(swap(&host, &scope, "").await, "");
}

async fn memory_does_not_outlive_a_change_to_the_install(backend: Backend) {
    let host = Host::on(backend).await;
    let scope = warm_probe(&host, "acme").await;
    let (store, id) = (&host.store, scope.install_id());

    make_warm(&host, &scope).await;
    host.add("probe", json!({"warm": true, "version": "1.1.0"})).await;
    store.upgrade(id, UpgradeOptions::default()).await.unwrap();
    assert_eq!(swap(&host, &scope, "").await, "");

    make_warm(&host, &scope).await;
    store.archive(id).await.unwrap();
    store.restore(id).await.unwrap();
    assert_eq!(swap(&host, &scope, "").await, "");

    make_warm(&host, &scope).await;
    store.archive(id).await.unwrap();
    let archived = CallError::Store(Error::Unauthorized(Denial::Archived));
    assert_eq!(host.call(&scope, "remember", "").await, Err(archived));
    assert_eq!(host.runtime.stats().warm, 0);

    store.restore(id).await.unwrap();
    make_warm(&host, &scope).await;
    store.uninstall(id).await.unwrap();
    eventually("it goes with no call", async || host.runtime.stats().warm == 0).await;
}

on_both!(memory_does_not_outlive_a_change_to_the_install);

#[tokio::test]
async fn an_idle_instance_is_dropped() {
    let host = Host::with(|options| options.warm_idle = Duration::from_millis(50)).await;
    let scope = warm_probe(&host, "acme").await;
    for _ in 0..2 {
        assert_eq!(swap(&host, &scope, "private").await, "");
        assert_eq!(host.runtime.stats().warm, 1);
        eventually("it is dropped", async || host.runtime.stats().warm == 0).await;
    }
}

#[tokio::test]
async fn a_guest_that_leaks_is_replaced_before_a_call_fails() {
    let host = Host::new().await;
    let scope = warm_probe(&host, "acme").await;
    for (function, amount) in [("grow", "20"), ("hoard", "100")] {
        for _ in 0..20 {
            host.call(&scope, function, amount).await.unwrap();
        }
    }
}
