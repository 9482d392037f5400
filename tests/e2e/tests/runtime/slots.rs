//! Instance slots are shared fairly, and a call that finds none is refused at once.

use cubbyhole_runtime::{Busy, CallError, CallOptions, Fault};
use cubbyhole_store::Scope;
use cubbyhole_testkit::{Backend, eventually, on_both};
use futures::future::join_all;
use serde_json::json;
use tokio::task::JoinHandle;

use crate::host::{Host, MIB, handler_wat};

/// Starts calls that sleep until they are aborted.
async fn occupy(host: &Host, scope: &Scope, calls: usize) -> Vec<JoinHandle<()>> {
    let running = host.runtime.stats().running + calls;
    let sleep = |_| {
        let (runtime, scope) = (host.runtime.clone(), scope.clone());
        tokio::spawn(
            async move { _ = runtime.call(&scope, "sleep", b"", CallOptions::default()).await },
        )
    };
    let sleepers = (0..calls).map(sleep).collect();
    eventually("the calls are running", async || host.runtime.stats().running == running).await;
    sleepers
}

#[tokio::test]
async fn one_tenant_cannot_take_every_slot() {
    let host = Host::with(|options| options.instances = 4).await;
    let (first, second, third) =
        (host.probe("a").await, host.probe("b").await, host.probe("c").await);
    let sibling = host.install_as("a", "probe", "sibling").await;

    let sleepers = occupy(&host, &first, 2).await;
    assert_eq!(host.call(&sibling, "empty", "").await, Err(CallError::Busy(Busy::Tenant)));
    assert_eq!(host.call(&second, "echo", "room").await.unwrap(), "room");

    let _others = occupy(&host, &second, 2).await;
    let refused = host.call(&third, "empty", "").await.unwrap_err();
    assert_eq!((refused.fault(), refused), (Fault::Host, CallError::Busy(Busy::Runner)));

    for sleeper in sleepers {
        sleeper.abort();
        sleeper.await.unwrap_err();
    }
    eventually("a slot is free", async || host.call(&third, "empty", "").await.is_ok()).await;
}

#[tokio::test]
async fn warm_instances_count_in_their_tenants_share() {
    let host = Host::with(|options| options.instances = 16).await;
    let first = host.install("acme", "probe", json!({"warm": true})).await;
    let second = host.install_as("acme", "probe", "second").await;
    let neighbour = host.install_as("globex", "probe", "probe").await;
    host.call(&neighbour, "remember", "mine").await.unwrap();

    for scope in [&first, &second] {
        let holders = host.hold(scope, 8, 64).await;
        holders.release().await;
        let stats = host.runtime.stats();
        assert_eq!(stats.warm, 8 + 1);
        assert!((8 * 64 * MIB..9 * 68 * MIB).contains(&stats.memory_bytes), "{stats:?}");
    }
    assert_eq!(host.call(&neighbour, "remember", "").await.unwrap(), "mine");
}

#[tokio::test]
async fn each_memory_of_a_component_takes_a_slot() {
    let host = Host::with(|options| options.instances = 4).await;
    let wide = host.install_file("acme", "wide", &handler_wat("(memory 1)", "")).await;
    assert_eq!(host.call(&wide, "any", "").await.unwrap(), "");

    let _sleeper = occupy(&host, &host.probe("acme").await, 1).await;
    assert_eq!(host.call(&wide, "any", "").await, Err(CallError::Busy(Busy::Tenant)));
}

#[tokio::test]
async fn slots_come_back_however_a_call_ends() {
    let host = Host::with(|options| options.instances = 1).await;
    let scope = host.install("acme", "probe", json!({"warm": true})).await;
    for function in ["empty", "fail", "panic", "recurse", "hoard", "exit"] {
        _ = host.call(&scope, function, "").await;
        assert_eq!(host.call(&scope, "echo", function).await.unwrap(), function);
    }
}

async fn sixty_four_callers_in_one_tenant_lose_no_update(backend: Backend) {
    let host = Host::on(backend).await;
    let scope = host.probe("acme").await;
    let answers = join_all((0..64).map(|_| host.call(&scope, "compute", "0"))).await;
    let mut counts: Vec<u32> =
        answers.into_iter().map(|count| count.unwrap().parse().unwrap()).collect();
    counts.sort_unstable();
    assert_eq!(counts, (1..=64).collect::<Vec<_>>());
}

on_both!(sixty_four_callers_in_one_tenant_lose_no_update);
