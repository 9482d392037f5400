//! One memory budget for the runner, of which a tenant may take half.

use cubbyhole_runtime::{Busy, CallError, Fault, Limit};
use cubbyhole_testkit::eventually;
use serde_json::json;

use crate::host::{Host, MIB, assert_contains, handler_wat};

const BUDGET: usize = 128 * MIB;

async fn small_host() -> Host {
    Host::with(|options| options.memory_budget = Some(BUDGET)).await
}

#[tokio::test]
async fn the_default_budget_is_less_than_the_machine_has() {
    let meminfo = std::fs::read_to_string("/proc/meminfo").unwrap();
    let kibibytes: usize = meminfo.split_whitespace().nth(1).unwrap().parse().unwrap();
    let budget = Host::new().await.runtime.stats().memory_budget;
    assert!((16 * MIB..kibibytes * 1024).contains(&budget), "{budget}");
}

#[tokio::test]
async fn a_tenant_is_held_to_its_share_and_others_go_on() {
    let host = small_host().await;
    let (greedy, quiet) = (host.probe("greedy").await, host.probe("quiet").await);
    let roomy = host.install_file("greedy", "roomy", &handler_wat("(memory 320)", "")).await;
    let idle = host.runtime.stats().memory_bytes;

    let holders = host.hold(&greedy, 2, 24).await;
    let refused = host.call(&roomy, "any", "").await.unwrap_err();
    assert_eq!((refused.fault(), refused), (Fault::Caller, CallError::Busy(Busy::TenantMemory)));
    let large_input = host.call(&greedy, "empty", &"x".repeat(4 * MIB)).await.unwrap_err();
    assert!(large_input.code().starts_with("tenant-memory"), "{large_input}");
    let stopped = host.call(&greedy, "grow", "20").await.unwrap_err();
    assert_eq!(stopped, CallError::Limit(Limit::TenantMemory(BUDGET / 2)));
    assert_contains(stopped, "its tenant's share of the runner's memory budget, 64 MiB");
    assert_eq!(host.call(&quiet, "grow", "50").await.unwrap(), "");

    holders.release().await;
    assert_eq!(host.call(&roomy, "any", "").await.unwrap(), "");
    eventually("all is given back", async || host.runtime.stats().memory_bytes == idle).await;
}

#[tokio::test]
async fn a_full_runner_refuses_a_call_and_stops_none_that_has_its_memory() {
    let host = small_host().await;
    let (a, b, late) = (host.probe("a").await, host.probe("b").await, host.probe("late").await);
    let roomy = host.install_file("late", "roomy", &handler_wat("(memory 480)", "")).await;

    let holders = [host.hold(&a, 1, 50).await, host.hold(&b, 1, 50).await];
    let refused = host.call(&roomy, "any", "").await.unwrap_err();
    assert_eq!((refused.fault(), refused), (Fault::Host, CallError::Busy(Busy::RunnerMemory)));
    let stopped = host.call(&late, "grow", "30").await.unwrap_err();
    assert_eq!(stopped.fault(), Fault::Host);
    assert_eq!(stopped, CallError::Limit(Limit::RunnerMemory(BUDGET)));

    for holders in holders {
        holders.release().await;
    }
    assert_eq!(host.call(&late, "grow", "30").await.unwrap(), "");
}

#[tokio::test]
async fn warm_instances_give_way_to_a_call_that_needs_their_memory() {
    let host = small_host().await;
    host.add("probe", json!({"warm": true})).await;
    let mut warm = Vec::new();
    for (tenant, name) in [("a", "one"), ("b", "one"), ("a", "two"), ("c", "one")] {
        let scope = host.install_as(tenant, "probe", name).await;
        host.call(&scope, "grow", "45").await.unwrap();
        host.call(&scope, "remember", "kept").await.unwrap();
        warm.push(scope);
    }
    // The third took the place of its own tenant's, and the fourth that of the longest idle.
    assert_eq!(host.runtime.stats().warm, 2);
    for (scope, remembered) in warm.iter().zip(["", "", "kept", "kept"]) {
        assert_eq!(host.call(scope, "remember", "").await.unwrap(), remembered);
    }
}

#[tokio::test]
async fn a_component_that_could_never_fit_is_refused_when_it_is_added() {
    let host = small_host().await;
    let refusal = async |file: Vec<u8>| host.runtime.inspect(&file).await.unwrap_err();
    let roomy = refusal(handler_wat("(memory 1600)", "")).await;
    assert_contains(roomy, "a tenant's share of the runner's memory budget is 64 MiB");
    let wordy = refusal(handler_wat(&"(func)".repeat(50_000), "")).await;
    assert_contains(wordy, "compiling the component takes about");
}
