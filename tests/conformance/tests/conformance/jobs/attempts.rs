//! Running jobs, and what becomes of each.

use std::rc::Rc;

use cubbyhole_rules::{
    Capability,
    JobOutcome::{Done, Failed, HandedBack, Lost, Retrying},
};
use cubbyhole_sdk::{QuotaLevel, QuotaUnit, jobs::State};

use super::{in_hours, install, job, keyed};
use crate::{
    backends::{Attempt, Install, World},
    support::*,
};

on_all!(
    jobs_run_once_in_the_order_of_their_times_and_never_early,
    only_a_plain_function_keeps_the_writes_of_a_failed_attempt,
    the_back_off_triples_until_the_attempts_are_used_up,
    a_failed_job_is_kept_for_seven_days,
    the_operator_retries_a_failed_job_and_hastens_a_waiting_one,
    a_running_job_is_listed_and_cannot_cancel_itself,
    a_job_that_is_cancelled_as_it_runs_is_not_tried_again,
    jobs_with_one_key_never_run_at_once,
    no_quota_stops_a_stored_job,
    an_archive_or_a_denial_pauses_jobs,
);

fn jobs_run_once_in_the_order_of_their_times_and_never_early(world: &World) {
    let install = install(world);
    let add = |function, hours: u64| {
        let input = hours.to_string().into_bytes();
        let id =
            install.add(function, |job| (job.due, job.input) = (in_hours(hours), input.clone()));
        Attempt { id, number: 1, input, intended_at: None }
    };
    let [third, second, first] = [add("plain", 3), add("atomic", 2), add("plain", 0)];
    assert_eq!(install.run_all(), [first]);
    world.advance_hours(1);
    assert_eq!(install.run_all(), []);
    world.advance_hours(2);
    assert_eq!(install.run_all(), [second, third]);
    assert_eq!((install.run_all(), install.job_ids(false)), (vec![], vec![]));
    assert_eq!(
        (install.text("count"), install.usage().unwrap().install.keys),
        (Some("3".into()), 1)
    );
}

fn only_a_plain_function_keeps_the_writes_of_a_failed_attempt(world: &World) {
    for (function, count, follow_ups) in [("atomic", "1", 0), ("plain", "2", 1)] {
        let install = install(world);
        let id = install.add(function, |_| {});
        let outcomes = install.run_with(|call, _| {
            call.add("plain", |job| job.due = in_hours(100));
            call.count().and(Err("no luck".into()))
        });
        assert_eq!(outcomes, [Retrying]);
        world.advance_hours(1);
        assert_eq!(
            install.run_all(),
            [Attempt { id, number: 2, input: vec![], intended_at: None }]
        );
        assert_eq!(
            (install.text("count").unwrap(), install.job_ids(false).len()),
            (count.into(), follow_ups)
        );
    }
}

fn the_back_off_triples_until_the_attempts_are_used_up(world: &World) {
    let install = install(world);
    let id = install.add("plain", |_| {});
    for (attempts, seconds) in (1..).zip([1, 3, 9, 27, 81, 243, 729, 2187, 2880]) {
        let before = install.now();
        assert_eq!(install.run_failing(), [Retrying]);
        let (job, expected) =
            (install.stored_job(&id), before + seconds * 1000..=install.now() + seconds * 1250);
        assert!(expected.contains(&job.due_at), "{job:?} is not in {expected:?}");
        assert_eq!(
            (job.state, job.attempts, job.last_error),
            (State::Waiting, attempts, Some("no luck".into()))
        );
        world.advance_hours(1);
    }
    assert_eq!(install.run_failing(), [Failed]);
    world.advance_hours(2);
    assert_eq!((install.run_all(), install.text("count")), (vec![], Some("10".into())));
}

fn a_failed_job_is_kept_for_seven_days(world: &World) {
    let install = install(world);
    let once = || install.add("atomic", |job| (job.attempts, job.input) = (Some(1), "1".into()));
    let ids = [once(), once(), once()];
    assert_eq!(
        install.run_with(|_, _| Err(format!("\x1b{}", "é".repeat(2000)).into())),
        [Failed; 3]
    );
    world.advance_hours(7 * 24 - 1);
    assert_eq!((install.job_ids(true), install.job_ids(false)), (ids.to_vec(), vec![]));
    let job = install.stored_job(&ids[0]);
    assert_eq!((job.state, job.attempts, job.input), (State::Failed, 1, Some("1".into())));
    let error = job.last_error.unwrap();
    assert!(error.len() <= 1024 && error.ends_with("éé…") && !error.contains('\x1b'), "{error}");
    assert_eq!((install.cancel(&ids[1]), install.usage().unwrap().install.keys), (Ok(true), 2));

    world.advance_hours(1);
    assert_eq!((install.job(&ids[0]), install.job_ids(true)), (Ok(None), vec![]));
    assert_eq!(install.usage().unwrap().install.keys, 0);
}

fn the_operator_retries_a_failed_job_and_hastens_a_waiting_one(world: &World) {
    let install = install(world);
    let add = |due| {
        install
            .add("plain", |job| (job.key, job.attempts, job.due) = (Some("k".into()), Some(1), due))
    };
    let failed = add(in_hours(0));
    assert_eq!(install.run_failing(), [Failed]);
    let waiting = add(in_hours(100));
    assert!(install.retry(&failed).unwrap_err().contains("replaced by another with its key"));

    for id in [waiting, failed] {
        install.retry(&id).unwrap();
        let attempt = Attempt { id: id.clone(), number: 1, input: vec![], intended_at: None };
        assert_eq!(install.run_all(), [attempt]);
        assert_eq!(install.retry(&id), Err(format!("there is no job `{id}`")));
    }
}

fn a_running_job_is_listed_and_cannot_cancel_itself(world: &World) {
    for function in ["atomic", "plain"] {
        let install = install(world);
        install.enqueue(&keyed(function, "k", "")).unwrap();
        let outcomes = install.run_with(|call, Attempt { id, .. }| {
            assert_eq!((call.cancel(id)?, call.cancel_key("k")?), (false, false));
            let job = call.stored_job(id);
            assert_eq!(
                (job.state, job.attempts, call.job_ids(false)),
                (State::Running, 1, vec![job.id])
            );
            Ok(())
        });
        assert_eq!(outcomes, [Done]);
    }
}

fn a_job_that_is_cancelled_as_it_runs_is_not_tried_again(world: &World) {
    let cases = [
        ("atomic", Ok(()), Lost, None),
        ("plain", Ok(()), Done, Some("1")),
        ("plain", Err("no"), Lost, Some("1")),
    ];
    for (function, ending, outcome, count) in cases {
        let install: Rc<dyn Install> = install(world).into();
        install.add(function, |_| {});
        let elsewhere = install.clone();
        let outcomes = install.run_with(move |call, attempt| {
            elsewhere.cancel(&attempt.id)?;
            call.count()?;
            Ok(ending?)
        });
        assert_eq!((outcomes, install.text("count").as_deref()), (vec![outcome], count));
        assert_eq!((install.job_ids(false), install.job_ids(true)), (vec![], vec![]));
    }
}

fn jobs_with_one_key_never_run_at_once(world: &World) {
    let install: Rc<dyn Install> = install(world).into();
    install.enqueue(&keyed("plain", "k", "first")).unwrap();
    let elsewhere = install.clone();
    let outcomes = install.run_with(move |_, attempt| {
        if attempt.input == b"second" {
            return Ok(());
        }
        elsewhere.enqueue(&keyed("plain", "k", "second"))?;
        assert_eq!((elsewhere.job_ids(false).len(), elsewhere.run_all()), (2, vec![]));
        assert!(elsewhere.retry(&attempt.id).unwrap_err().ends_with("is running"));
        Err("it was replaced, so it is not retried".into())
    });
    assert_eq!((outcomes, install.job_ids(false)), (vec![Lost, Done], vec![]));
}

fn no_quota_stops_a_stored_job(world: &World) {
    let install = install(world);
    let id = install.add("plain", |job| job.attempts = Some(2));
    install.set_quota(cubbyhole_rules::Quota::new(Some(1), Some(1)));
    for outcome in [Retrying, Failed] {
        assert_eq!(install.run_with(|_, _| Err("no luck".into())), [outcome]);
        world.advance_hours(1);
    }
    assert_eq!(install.job_ids(true), [id]);
    let full = over(QuotaLevel::Install, QuotaUnit::Keys, 1, 1);
    assert_eq!(install.enqueue(&job("plain", |_| {})), Err(full));
}

fn an_archive_or_a_denial_pauses_jobs(world: &World) {
    let archive: fn(&dyn Install, bool) = |install, is_paused| install.set_archived(is_paused);
    let deny: fn(&dyn Install, bool) = |install, is_paused| match is_paused {
        true => install.deny(Capability::Jobs),
        false => install.grant(Capability::Jobs),
    };
    for pause in [archive, deny] {
        let install: Rc<dyn Install> = install(world).into();
        let id = install.add("plain", |job| job.attempts = Some(1));
        let operator = install.clone();
        let outcomes = install.run_with(move |call, _| {
            pause(&*operator, true);
            call.enqueue(&job("plain", |_| {})).map(drop)
        });
        assert_eq!((outcomes, install.run_all()), (vec![HandedBack], vec![]));
        pause(&*install, false);
        assert_eq!(
            install.run_all(),
            [Attempt { id, number: 1, input: vec![], intended_at: None }]
        );
    }
}
