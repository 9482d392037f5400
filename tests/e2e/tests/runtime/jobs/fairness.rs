//! How many jobs run at once, and whose.

use std::{num::NonZeroU32, time::Duration};

use cubbyhole_rules::JobOutcome::Done;
use cubbyhole_store::Scope;
use cubbyhole_testkit::{Backend, eventually, on_both};

use super::{Worker, count_keys, outcomes, put};

on_both!(
    an_installs_limit_holds_over_two_dispatchers,
    jobs_take_half_of_the_slots_and_of_a_tenants_share,
    one_job_does_not_wait_for_other_tenants_backlogs,
    a_long_job_holds_up_no_other_while_there_are_slots,
);

/// Two polls, in which a dispatcher would start whatever else it may.
const TWO_POLLS: Duration = Duration::from_millis(600);

/// Enqueues jobs that each leave a key `began.N`, and wait for the key `go`.
async fn enqueue_held(it: &Worker, scope: &Scope, count: usize) {
    let script = format!("repeat {count} {{enqueue plain {{put began.# 1; wait go; sleep 10}}}}");
    it.host.call(scope, "atomic", &script).await.unwrap();
}

/// Asserts that so many of the installs' jobs begin, and no more.
async fn assert_begun(scopes: &[&Scope], expected: usize) {
    let begun = async || {
        let counts = scopes.iter().map(|scope| count_keys(scope, "began."));
        futures::future::join_all(counts).await.iter().sum::<usize>()
    };
    eventually("jobs to begin", async || begun().await >= expected).await;
    tokio::time::sleep(TWO_POLLS).await;
    assert_eq!(begun().await, expected);
}

async fn an_installs_limit_holds_over_two_dispatchers(backend: Backend) {
    let it = Worker::on(backend).await;
    let mut installs = vec![(it.scope.clone(), 8)];
    for limit in [1, 11] {
        let scope = it.host.install_as("acme", "script", &format!("at-most-{limit}")).await;
        let most = NonZeroU32::new(limit);
        it.host.store.configure(scope.install_id(), |it| it.job_concurrency = most).await.unwrap();
        installs.push((scope, limit as usize));
    }
    for (scope, _) in &installs {
        enqueue_held(&it, scope, 24).await;
    }
    let other = it.host.another_runtime().await;
    let _dispatchers = [it.start(), other.start_jobs(it.options()).unwrap()];
    for (scope, limit) in &installs {
        assert_begun(&[scope], *limit).await;
        put(scope, "go", "1").await;
    }
    assert_eq!(outcomes(&it.attempts(3 * 24).await), [(1, Done); 3 * 24]);
}

async fn jobs_take_half_of_the_slots_and_of_a_tenants_share(backend: Backend) {
    let it = Worker::with(backend, |it| it.instances = 8).await;
    let sibling = it.host.install_as("acme", "script", "sibling").await;
    let second = it.host.install_as("globex", "script", "script").await;
    let third = it.host.install_as("initech", "script", "script").await;
    let all = [&it.scope, &sibling, &second, &third];
    let _dispatcher = it.start();
    for (scopes, running) in [(&all[..2], 2), (&all[2..], 2)] {
        for scope in scopes {
            enqueue_held(&it, scope, 4).await;
        }
        assert_begun(scopes, running).await;
    }
    for scope in all {
        // Calls still find slots.
        it.host.call(scope, "plain", "put go 1").await.unwrap();
    }
    assert_eq!(outcomes(&it.attempts(16).await), [(1, Done); 16]);
}

async fn one_job_does_not_wait_for_other_tenants_backlogs(backend: Backend) {
    const BACKLOG: usize = 400;
    let it = Worker::with(backend, |it| it.instances = 8).await;
    let busy = [&it.scope, &it.host.install_as("globex", "script", "script").await];
    let quiet = it.host.install_as("quiet", "script", "script").await;
    for scope in busy {
        enqueue_held(&it, scope, BACKLOG).await;
    }
    let _dispatcher = it.start();
    it.runs(4).await;
    it.host.call(&quiet, "atomic", "enqueue plain").await.unwrap();
    for scope in busy {
        put(scope, "go", "1").await;
    }
    let place = || it.attempts.0.lock().iter().position(|attempt| attempt.tenant == "quiet");
    eventually("the one job", async || place().is_some()).await;
    assert!(place().unwrap() < BACKLOG / 4, "it came after {:?} others", place());
}

async fn a_long_job_holds_up_no_other_while_there_are_slots(backend: Backend) {
    let it = Worker::with(backend, |it| it.instances = 16).await;
    let _dispatcher = it.start();
    enqueue_held(&it, &it.scope, 1).await;
    assert_begun(&[&it.scope], 1).await;
    it.call("atomic", "repeat 10 {enqueue plain}").await;
    assert_eq!(outcomes(&it.attempts(10).await), [(1, Done); 10]);
}
