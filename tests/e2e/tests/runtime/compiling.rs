//! A compilation holds up only those who wait for its code.
//!
//! These tests have one async thread, which a compilation that ran on it would stop.

use std::fs;

use cubbyhole_runtime::{CallError, CallOptions};
use cubbyhole_store::Scope;
use cubbyhole_testkit::eventually;
use serde_json::json;
use tokio::task::JoinHandle;

use crate::host::{Host, MIB, assert_contains, component, handler_wat, manifest};

async fn cold_host() -> Host {
    Host::with(|options| options.cache_dir = None).await
}

/// Installs a file as another runner would have, so that this one has not compiled it.
async fn install_cold(host: &Host, tenant: &str, name: &str, file: &[u8]) -> Scope {
    host.store.add_extension(&manifest(name, json!({})), Some(file)).await.unwrap();
    host.install_as(tenant, name, name).await
}

/// A component that takes time to compile in proportion to its functions.
fn laborious(functions: usize, padding: usize) -> Vec<u8> {
    let step = "(i32.store (local.get 0) (i32.load offset=4 (local.get 0)))";
    let function = format!("(func (param i32) {})", step.repeat(20));
    let data = format!("(data \"{}\")", "x".repeat(padding));
    handler_wat(&(function.repeat(functions) + &data), "")
}

fn start_call(host: &Host, scope: Scope) -> JoinHandle<Result<Vec<u8>, CallError>> {
    let runtime = host.runtime.clone();
    tokio::spawn(async move { runtime.call(&scope, "any", b"", CallOptions::default()).await })
}

/// The niceness in a thread's `stat` file, if that thread has a name like this.
fn niceness(stat: &str, name: &str) -> Option<i32> {
    let (head, fields) = stat.rsplit_once(") ")?;
    fields.split(' ').nth(16).filter(|_| head.contains(name))?.parse().ok()
}

fn compilers_niceness() -> Vec<i32> {
    let threads = fs::read_dir("/proc/self/task").unwrap().flatten();
    let stats = threads.filter_map(|thread| fs::read_to_string(thread.path().join("stat")).ok());
    stats.filter_map(|stat| niceness(&stat, "cubbyhole-comp")).collect()
}

#[tokio::test]
async fn a_large_component_compiles_at_low_priority_and_tiny_ones_pass_it() {
    let host = cold_host().await;
    let large = install_cold(&host, "acme", "large", &laborious(6000, 2 * MIB)).await;
    let own = install_cold(&host, "acme", "own", &laborious(0, 1)).await;
    let other = install_cold(&host, "globex", "other", &laborious(0, 2)).await;

    let large = start_call(&host, large);
    let usual = niceness(&fs::read_to_string("/proc/self/stat").unwrap(), "").unwrap();
    let low = (usual + 10).min(19);
    eventually("it compiles at low priority", async || compilers_niceness().contains(&low)).await;

    for tiny in [other, own] {
        assert_eq!(host.call(&tiny, "any", "").await.unwrap(), "");
    }
    assert_eq!(host.runtime.stats().components, 2, "they waited for the large one");
    large.await.unwrap().unwrap();
}

#[tokio::test]
async fn a_tenant_with_many_components_to_compile_keeps_no_other_waiting() {
    let host = cold_host().await;
    let mut scopes = Vec::new();
    for number in 0..16 {
        let file = laborious(100, number);
        scopes.push(install_cold(&host, "busy", &format!("c{number}"), &file).await);
    }
    let quiet = install_cold(&host, "quiet", "tiny", &laborious(0, 0)).await;

    let calls: Vec<_> = scopes.into_iter().map(|scope| start_call(&host, scope)).collect();
    eventually("one is compiled", async || host.runtime.stats().components > 0).await;
    assert_eq!(host.call(&quiet, "any", "").await.unwrap(), "");
    assert!(calls.iter().any(|call| !call.is_finished()), "it waited for all the others");
    for call in calls {
        call.await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn a_component_that_cannot_load_is_not_read_again() {
    let host = Host::new().await;
    let scope = install_cold(&host, "acme", "greeter", &component("greeter")).await;
    let first = host.call(&scope, "any", "").await.unwrap_err();
    assert_contains(&first, "example:platform/account");

    // Another attempt would fail in another way.
    host.database.execute("UPDATE components SET bytes = x'00'").await;
    let other = host.install_as("globex", "greeter", "greeter").await;
    for scope in [scope, other] {
        assert_eq!(host.call(&scope, "any", "").await, Err(first.clone()));
    }
}

#[tokio::test]
async fn a_small_file_that_unfolds_without_end_is_refused_before_it_is_compiled() {
    let double = |level: usize| {
        format!(
            "(component (alias outer $root {level} (component $inner))
                (instance (instantiate $inner)) (instance (instantiate $inner)))"
        )
    };
    let levels: String = (0..40).map(double).collect();
    let text = format!("(component $root (component) {levels} (instance (instantiate 40)))");
    let refusal = Host::new().await.runtime.inspect(&wat::parse_str(text).unwrap()).await;
    assert_contains(refusal.unwrap_err(), "counting each part as often as it is instantiated");
}
