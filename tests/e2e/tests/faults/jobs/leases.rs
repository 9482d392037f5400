//! One job, whose runner freezes or dies.

use cubbyhole_e2e::Cli;
use cubbyhole_rules::{JobState, NewJob};
use cubbyhole_store::Scope;
use cubbyhole_testkit::{Backend, Database, Signal, block_on, eventually, on_both};

use super::{LEASE, give_runners_a_chance, open_store, put, scope, stored};
use crate::{fleet::Fleet, plan::rounds};

on_both!(a_job_whose_runner_dies_at_each_attempt_fails);

async fn start(backend: Backend) -> (Fleet, Scope) {
    let database = Database::new(backend);
    let cli = Cli::at(database.url());
    let fleet = Fleet::start("script", database, [cli.clone(), cli], LEASE);
    let scope = scope(&open_store(&fleet.database).await, &fleet.install_ids[0]).await;
    (fleet, scope)
}

async fn standing(scope: &Scope, id: &str) -> Option<(JobState, u32)> {
    scope.job(id).await.unwrap().map(|job| (job.state, job.attempts))
}

async fn comes_to(scope: &Scope, id: &str, expected: Option<(JobState, u32)>) {
    let what = format!("the job to be {expected:?}");
    eventually(&what, async || standing(scope, id).await == expected).await;
}

/// On Postgres alone: a process that is frozen in a SQLite write keeps the file's lock.
#[test]
fn a_frozen_runner_that_has_lost_its_lease_cannot_complete_the_job() {
    block_on(async {
        let (mut fleet, scope) = start(Backend::Postgres).await;
        fleet.runners[1].kill();
        // Each attempt waits for a key of its own.
        let jobs = [
            NewJob::new("atomic", "put atomic.$attempt 1; if go.$attempt - sleep"),
            NewJob::new("plain", "put plain.$attempt 1; wait go.$attempt"),
        ];
        let mut ids = Vec::new();
        for job in &jobs {
            ids.push(scope.enqueue(job).await.unwrap());
        }
        comes_to(&scope, &ids[0], Some((JobState::Running, 1))).await;
        eventually("the first attempt", async || stored(&scope, "plain.1").await.is_some()).await;
        fleet.runners[0].signal(Signal::STOP);
        fleet.runners[1].restart();
        for id in &ids {
            comes_to(&scope, id, Some((JobState::Running, 2))).await;
        }

        put(&scope, "go.1", "1").await;
        fleet.runners[0].signal(Signal::CONT);
        let lost = r#"cubbyhole_job_attempts_total{outcome="lost"} "#;
        eventually("both to be lost", async || fleet.metric(0, lost).await == Some(2)).await;
        for id in &ids {
            assert_eq!(standing(&scope, id).await, Some((JobState::Running, 2)));
        }

        put(&scope, "go.2", "1").await;
        for id in &ids {
            comes_to(&scope, id, None).await;
        }
        assert_eq!(stored(&scope, "atomic.1").await, None);
        assert_eq!(stored(&scope, "atomic.2").await.unwrap(), "1");
    });
}

async fn a_job_whose_runner_dies_at_each_attempt_fails(backend: Backend) {
    let ((mut fleet, scope), attempts) = (start(backend).await, rounds(2, 4) as u32);
    let mut ids = Vec::new();
    for function in ["atomic", "plain"] {
        let mut job = NewJob::new(function, format!("add {function}; sleep"));
        job.attempts = Some(attempts);
        ids.push(scope.enqueue(&job).await.unwrap());
    }
    for attempt in 1..=attempts {
        for id in &ids {
            comes_to(&scope, id, Some((JobState::Running, attempt))).await;
        }
        let has_begun = async || stored(&scope, "plain").await == Some(attempt.to_string());
        eventually("the plain function to begin", has_begun).await;
        fleet.runners.iter_mut().for_each(|runner| runner.restart());
    }
    for id in &ids {
        comes_to(&scope, id, Some((JobState::Failed, attempts))).await;
        let error = scope.job(id).await.unwrap().unwrap().last_error.unwrap();
        assert!(error.contains("its lease ran out"), "{error}");
    }
    give_runners_a_chance().await;
    assert_eq!(stored(&scope, "plain").await.unwrap(), attempts.to_string());
    assert_eq!(stored(&scope, "atomic").await, None);
}
