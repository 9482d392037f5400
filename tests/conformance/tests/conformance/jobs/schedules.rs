//! Schedules. Each test starts at a time when one is due, so that a database's clock, which runs
//! on, has an hour to go until the next.

use std::time::Duration;

use cubbyhole_rules::JobOutcome::Retrying;

use super::MANIFEST;
use crate::{
    backends::{Install, World},
    support::*,
};

on_all!(
    a_schedule_runs_once_at_each_of_its_times,
    missed_runs_become_one,
    a_failed_run_is_retried_only_until_the_next_is_due,
);

/// An install whose hourly schedule has just come due, and the time that its line names.
fn hourly(world: &World) -> (Box<dyn Install>, u64) {
    let install = world.install_with(&format!("{MANIFEST}\nfunctions.atomic.schedule = '@hourly'"));
    let (due, now) = (install.next_run("atomic").unwrap(), install.now());
    assert!(due % HOUR_MILLIS < 60_000 && due <= now + HOUR_MILLIS, "{due} at {now}");
    world.advance(Duration::from_millis(due.saturating_sub(now)));
    (install, due - due % HOUR_MILLIS)
}

fn intended_times(install: &(dyn Install + 'static)) -> Vec<u64> {
    install.run_all().iter().map(|attempt| attempt.intended_at.unwrap()).collect()
}

fn a_schedule_runs_once_at_each_of_its_times(world: &World) {
    let (install, first) = hourly(world);
    let due = install.next_run("atomic").unwrap();
    for hours in 0..3 {
        assert_eq!(intended_times(&*install), [first + hours * HOUR_MILLIS]);
        assert_eq!(install.run_all(), []);
        assert_eq!(install.next_run("atomic"), Some(due + (hours + 1) * HOUR_MILLIS));
        world.advance_hours(1);
    }
    assert_eq!((install.text("count"), install.next_run("plain")), (Some("3".into()), None));
    assert_eq!(install.usage().unwrap().install.keys, 2, "a schedule takes no room");
}

fn missed_runs_become_one(world: &World) {
    let (install, first) = hourly(world);
    install.set_archived(true);
    world.advance_hours(1000);
    assert_eq!(install.run_all(), []);
    install.set_archived(false);
    assert_eq!(intended_times(&*install), [first + 1000 * HOUR_MILLIS]);
}

fn a_failed_run_is_retried_only_until_the_next_is_due(world: &World) {
    let (install, _) = hourly(world);
    // The eighth attempt comes after 18 to 23 minutes, and the ninth 36 to 46 minutes later.
    let mut attempts = 1;
    while install.run_failing() == [Retrying] {
        let retry = install.stored_job(&install.job_ids(false)[0]);
        world.advance(Duration::from_millis(retry.due_at.saturating_sub(install.now())));
        attempts += 1;
    }
    assert!((8..=9).contains(&attempts), "{attempts}");
    let failed = install.stored_job(&install.job_ids(true)[0]);
    assert_eq!((failed.attempts, install.job_ids(false)), (attempts, vec![]));

    // A run that still waits for its retry gives way to the next.
    world.advance_hours(1);
    assert_eq!(install.run_failing(), [Retrying]);
    world.advance_hours(1);
    assert_eq!(install.run_all().iter().map(|run| run.number).collect::<Vec<_>>(), [1]);
}
