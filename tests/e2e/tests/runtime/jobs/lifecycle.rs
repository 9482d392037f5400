//! Jobs as their install is paused or upgraded, and as their dispatcher ends.

use std::time::Duration;

use cubbyhole_rules::{Capability, JobOutcome::*, JobState, NewJob};
use cubbyhole_store::UpgradeOptions;
use cubbyhole_testkit::{Backend, PATIENCE, eventually, on_both};
use serde_json::json;

use super::{FUNCTIONS, HOUR, Worker, fields, outcomes, parse, put, stored, until_go};

on_both!(
    an_archive_or_a_denial_pauses_jobs,
    a_job_that_fails_of_a_pause_keeps_its_attempt,
    a_job_outlives_an_upgrade_and_runs_the_new_version,
    stopping_lets_running_jobs_finish_and_starts_no_more,
    jobs_that_outlast_the_grace_are_handed_back,
    running_what_is_due_ends_though_jobs_make_more,
    a_dispatcher_can_keep_to_one_install,
);

#[derive(Debug, Clone, Copy)]
enum Pause {
    Archive,
    Denial,
}

impl Pause {
    async fn set(self, it: &Worker, is_paused: bool) {
        let (store, install) = (&it.host.store, it.scope.install_id());
        let changed = match (self, is_paused) {
            (Self::Archive, true) => store.archive(install).await,
            (Self::Archive, false) => store.restore(install).await,
            (Self::Denial, true) => {
                store.configure(install, |it| _ = it.grants.remove(&Capability::Jobs)).await
            }
            (Self::Denial, false) => {
                store.configure(install, |it| _ = it.grants.insert(Capability::Jobs)).await
            }
        };
        changed.unwrap();
    }
}

async fn an_archive_or_a_denial_pauses_jobs(backend: Backend) {
    let it = Worker::on(backend).await;
    for pause in [Pause::Archive, Pause::Denial] {
        it.call("atomic", &format!("enqueue atomic; enqueue plain after={HOUR}")).await;
        pause.set(&it, true).await;
        it.advance(2 * HOUR);
        assert_eq!(outcomes(&it.run_due().await), [], "{pause:?}");

        let dispatcher = it.start();
        pause.set(&it, false).await;
        assert_eq!(outcomes(&it.attempts(2).await), [(1, Done); 2], "{pause:?}");
        dispatcher.stop(PATIENCE).await;
    }
}

async fn a_job_that_fails_of_a_pause_keeps_its_attempt(backend: Backend) {
    for pause in [Pause::Archive, Pause::Denial] {
        let it = Worker::on(backend).await;
        let dispatcher = it.start();
        // Without the key, it lists jobs until that is refused.
        let steps = "if go - repeat 5000 {jobs; sleep 20}";
        it.call("atomic", &format!("enqueue plain attempts=1 {{{steps}}}")).await;
        it.runs(1).await;
        pause.set(&it, true).await;
        assert_eq!(outcomes(&it.attempts(1).await), [(1, HandedBack)], "{pause:?}");
        dispatcher.stop(PATIENCE).await;

        pause.set(&it, false).await;
        put(&it.scope, "go", "1").await;
        assert_eq!(outcomes(&it.run_due().await), [(1, Done)], "{pause:?}");
    }
}

async fn a_job_outlives_an_upgrade_and_runs_the_new_version(backend: Backend) {
    let it = Worker::on(backend).await;
    let _dispatcher = it.start();
    for (name, delay) in [("running", 0), ("waiting", HOUR / 2)] {
        let steps = format!("if go - sleep; add {name}; forget; context; keep {name}.context");
        it.call("atomic", &format!("enqueue atomic after={delay} {{{steps}}}")).await;
    }
    it.runs(1).await;
    let mut next = fields();
    next["version"] = json!("2.0.0");
    it.host.add("script", next).await;
    it.host.store.upgrade(it.scope.install_id(), UpgradeOptions::default()).await.unwrap();
    put(&it.scope, "go", "1").await;
    it.advance(HOUR / 2);

    assert_eq!(outcomes(&it.attempts(2).await), [(1, Done); 2]);
    for name in ["running", "waiting"] {
        assert_eq!(it.stored(name).await.unwrap(), "1");
        let context = it.stored(&format!("{name}.context")).await.unwrap();
        assert_eq!(parse(&context)["version"], "2.0.0");
    }
}

/// Enqueues a job of each kind that ends once the key `go` is there.
async fn enqueue_held(it: &Worker) {
    for function in FUNCTIONS {
        let mut job = NewJob::new(function, format!("{}; add {function}", until_go(function)));
        job.attempts = Some(1);
        it.scope.enqueue(&job).await.unwrap();
    }
}

async fn stopping_lets_running_jobs_finish_and_starts_no_more(backend: Backend) {
    let it = Worker::on(backend).await;
    enqueue_held(&it).await;
    let dispatcher = it.start();
    it.runs(2).await;
    let go_on = it.call("plain", "enqueue plain; forget; sleep 300; put go 1");
    futures::join!(dispatcher.stop(PATIENCE), go_on);
    assert_eq!(outcomes(&it.attempts(0).await), [(1, Done); 2]);
    assert_eq!(Vec::from_iter(it.jobs().await.iter().map(|job| job.attempts)), [0]);
}

async fn jobs_that_outlast_the_grace_are_handed_back(backend: Backend) {
    let it = Worker::on(backend).await;
    enqueue_held(&it).await;
    for is_dropped in [false, true] {
        let dispatcher = it.start();
        it.runs(2).await;
        match is_dropped {
            true => drop(dispatcher),
            false => dispatcher.stop(Duration::from_millis(50)).await,
        }
        assert_eq!(outcomes(&it.attempts(2).await), [(1, HandedBack); 2]);
        for job in it.jobs().await {
            assert_eq!((job.state, job.attempts, job.last_error), (JobState::Waiting, 0, None));
        }
        let has_stopped = async || it.host.runtime.stats().running == 0;
        eventually("the guests to stop", has_stopped).await;
    }
    put(&it.scope, "go", "1").await;
    assert_eq!(outcomes(&it.run_due().await), [(1, Done); 2]);
    for function in FUNCTIONS {
        assert_eq!(it.stored(function).await.unwrap(), "1");
    }
}

async fn running_what_is_due_ends_though_jobs_make_more(backend: Backend) {
    let it = Worker::on(backend).await;
    it.call("atomic", "enqueue atomic {sleep 2; again}; enqueue plain {sleep 2; again key=k}")
        .await;
    for _ in 0..3 {
        assert_eq!(outcomes(&it.run_due().await), [(1, Done); 2]);
        assert_eq!(it.jobs().await.len(), 2);
    }
}

async fn a_dispatcher_can_keep_to_one_install(backend: Backend) {
    let it = Worker::on(backend).await;
    let sibling = it.host.install_as("acme", "script", "sibling").await;
    for scope in [&it.scope, &sibling] {
        scope.enqueue(&NewJob::new("atomic", "add n")).await.unwrap();
    }
    let mut options = it.options();
    (options.install, options.only_due) = (Some(sibling.install_id()), true);
    it.host.runtime.start_jobs(options).unwrap().finished().await.unwrap();
    assert_eq!((it.stored("n").await, stored(&sibling, "n").await.as_deref()), (None, Some("1")));
}
