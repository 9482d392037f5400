//! Jobs that outlast their leases.

use std::time::Duration;

use cubbyhole_rules::JobOutcome::Done;
use cubbyhole_runtime::Dispatcher;
use cubbyhole_testkit::{Backend, on_both};

use super::{FUNCTIONS, Worker, outcomes};

on_both!(
    a_job_that_outlasts_its_lease_runs_once,
    an_atomic_job_that_lists_jobs_gets_past_its_own_renewals
);

/// Long enough for a busy machine to renew it in time.
const LEASE_MILLIS: u64 = 2500;

async fn two_dispatchers(it: &Worker) -> [Dispatcher; 2] {
    let mut options = it.options();
    options.lease = Duration::from_millis(LEASE_MILLIS);
    let other = it.host.another_runtime().await;
    [&it.host.runtime, &other].map(|runtime| runtime.start_jobs(options.clone()).unwrap())
}

async fn a_job_that_outlasts_its_lease_runs_once(backend: Backend) {
    let it = Worker::on(backend).await;
    let _dispatchers = two_dispatchers(&it).await;
    for function in FUNCTIONS {
        let steps = format!("add {function}; sleep {}", 2 * LEASE_MILLIS);
        it.call("atomic", &format!("enqueue {function} {{{steps}}}")).await;
    }
    assert_eq!(outcomes(&it.attempts(2).await), [(1, Done); 2]);
    for function in FUNCTIONS {
        assert_eq!(it.stored(function).await.unwrap(), "1");
    }
}

/// It reads its own row, and runs for longer than the time between the renewals that change it.
async fn an_atomic_job_that_lists_jobs_gets_past_its_own_renewals(backend: Backend) {
    let it = Worker::on(backend).await;
    let _dispatchers = two_dispatchers(&it).await;
    let steps = format!("jobs; job $id; sleep {}; add n", LEASE_MILLIS / 3);
    it.call("atomic", &format!("enqueue atomic {{{steps}}}")).await;
    assert_eq!(outcomes(&it.attempts(1).await), [(1, Done)]);
    assert_eq!(it.stored("n").await.unwrap(), "1");
}
