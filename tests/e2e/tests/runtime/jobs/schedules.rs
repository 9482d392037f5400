//! Schedules, by a clock that the tests move. It only moves on, so their dates lie far ahead.

use std::{collections::BTreeSet, sync::atomic::Ordering::SeqCst, time::Duration};

use cubbyhole_rules::{JobOutcome::*, JobState, Timestamp};
use cubbyhole_store::Scope;
use cubbyhole_testkit::{Backend, on_both};
use serde_json::json;

use super::{Attempt, DAY, HOUR, MINUTE, Worker, outcomes, parse, put, stored, stored_at};

on_both!(
    a_time_that_daylight_saving_skips_runs_right_after_the_gap,
    a_time_that_daylight_saving_repeats_runs_once,
    an_hourly_line_keeps_its_pace_through_both_changes,
    a_months_end_and_a_leap_day_come_when_the_calendar_has_them,
    runs_that_were_missed_become_one,
    a_run_waits_for_the_one_before,
    a_failed_run_is_retried_only_until_the_next_is_due,
    each_install_has_a_fixed_offset_of_its_own,
    two_dispatchers_run_each_time_once,
);

const BERLIN: &str = "Europe/Berlin";
const HOURLY: &str = "0 * * * *";
const MIDNIGHT: &str = "2080-01-01T00:00Z";

fn at(time: &str) -> i64 {
    serde_json::from_value::<Timestamp>(json!(time)).unwrap().0
}

/// The times that the attempts were for.
fn intended(attempts: &[Attempt]) -> Vec<i64> {
    attempts.iter().map(|it| it.job.intended_at.unwrap().0).collect()
}

/// Adds the extension `scheduled`, whose plain function `tick` has a schedule, and installs it at
/// this time.
async fn schedule(backend: Backend, line: &str, zone: &str, time: i64) -> (Worker, Scope) {
    let it = Worker::on(backend).await;
    it.advance_to(time);
    let tick = json!({"schedule": line, "time_zone": zone, "internal": true});
    let fields = json!({
        "name": "scheduled", "capabilities": ["storage", "jobs"], "functions": {"tick": tick},
    });
    it.host.add("script", fields).await;
    let scope = it.host.install_as("acme", "scheduled", "scheduled").await;
    (it, scope)
}

/// Its first run is an hour after [`MIDNIGHT`].
async fn hourly(backend: Backend) -> (Worker, Scope) {
    schedule(backend, HOURLY, "UTC", at(MIDNIGHT) + 30 * MINUTE).await
}

/// Asserts that a schedule runs at these times after `start`, and at none between them.
async fn assert_runs(backend: Backend, line: &str, zone: &str, start: &str, times: &[&str]) {
    let (it, scope) = schedule(backend, line, zone, at(start)).await;
    for time in times {
        it.advance_to(at(time) - 5 * MINUTE);
        assert_eq!(outcomes(&it.run_due().await), [], "before {time}");
        it.advance_to(at(time) + MINUTE);
        assert_eq!(outcomes(&it.run_due().await), [(1, Done)], "at {time}");
        let told = parse(&stored(&scope, "tick.context").await.unwrap());
        let told = json!([told["reason"], told["intendedAt"], told["caller"]]);
        assert_eq!(told, json!(["schedule", at(time), null]), "at {time}");
    }
    assert_eq!(stored(&scope, "tick").await.unwrap(), times.len().to_string());
}

async fn a_time_that_daylight_saving_skips_runs_right_after_the_gap(backend: Backend) {
    let times = ["2080-03-30T02:30+01", "2080-03-31T03:00+02", "2080-04-01T02:30+02"];
    assert_runs(backend, "30 2 * * *", BERLIN, "2080-03-29T12:00+01", &times).await;
}

async fn a_time_that_daylight_saving_repeats_runs_once(backend: Backend) {
    let times = ["2080-10-26T02:30+02", "2080-10-27T02:30+02", "2080-10-28T02:30+01"];
    assert_runs(backend, "30 2 * * *", BERLIN, "2080-10-25T12:00+02", &times).await;
}

async fn an_hourly_line_keeps_its_pace_through_both_changes(backend: Backend) {
    let spring = ["2080-03-31T01:00+01", "2080-03-31T03:00+02", "2080-03-31T04:00+02"];
    assert_runs(backend, HOURLY, BERLIN, "2080-03-31T00:30+01", &spring).await;
    let autumn = ["2080-10-27T02:00+02", "2080-10-27T02:00+01", "2080-10-27T03:00+01"];
    assert_runs(backend, HOURLY, BERLIN, "2080-10-27T01:30+02", &autumn).await;
}

async fn a_months_end_and_a_leap_day_come_when_the_calendar_has_them(backend: Backend) {
    let long_months = ["2080-01-31T23:00Z", "2080-03-31T23:00Z", "2080-05-31T23:00Z"];
    assert_runs(backend, "0 23 31 * *", "UTC", MIDNIGHT, &long_months).await;
    let last_days = ["2080-01-31T23:00+09", "2080-02-29T23:00+09", "2080-03-31T23:00+09"];
    assert_runs(backend, "0 23 L * *", "Asia/Tokyo", MIDNIGHT, &last_days).await;
    let leap_days = ["2080-02-29T00:00Z", "2084-02-29T00:00Z"];
    assert_runs(backend, "0 0 29 2 *", "UTC", MIDNIGHT, &leap_days).await;
}

async fn runs_that_were_missed_become_one(backend: Backend) {
    let (it, scope) = hourly(backend).await;
    let last_missed = at(MIDNIGHT) + 40 * DAY;
    it.advance_to(last_missed + 20 * MINUTE);
    assert_eq!(intended(&it.run_due().await), [last_missed]);
    assert_eq!(outcomes(&it.run_due().await), []);

    // The next is counted from the time that was meant, and not from the late run.
    it.advance_to(last_missed + HOUR + MINUTE);
    assert_eq!(intended(&it.run_due().await), [last_missed + HOUR]);
    assert_eq!(stored(&scope, "tick").await.unwrap(), "2");
}

async fn a_run_waits_for_the_one_before(backend: Backend) {
    let first = at(MIDNIGHT) + 10 * MINUTE;
    let (it, scope) = schedule(backend, "*/10 * * * *", "UTC", first - 5 * MINUTE).await;
    put(&scope, "tick.steps", "add began; wait go").await;
    let _dispatcher = it.start();
    it.advance_to(first + MINUTE);
    it.runs(1).await;
    // Two more come due. The install's other jobs go on, which shows that the dispatcher has looked.
    it.advance_to(first + 21 * MINUTE);
    let other = it.host.call(&scope, "any", "enqueue any after=600").await.unwrap();
    assert_eq!(it.attempts(1).await[0].job.id, other);
    assert_eq!(stored(&scope, "began").await.unwrap(), "1");

    put(&scope, "go", "1").await;
    assert_eq!(intended(&it.attempts(2).await), [first, first + 20 * MINUTE]);
}

async fn a_failed_run_is_retried_only_until_the_next_is_due(backend: Backend) {
    let ((it, scope), first) = (hourly(backend).await, at(MIDNIGHT) + HOUR);
    put(&scope, "tick.steps", "fail").await;
    let mut attempts = Vec::new();
    for minutes in [1, 3, 5, 55] {
        it.advance_to(first + minutes * MINUTE);
        attempts.extend(it.run_due().await);
    }
    assert_eq!(outcomes(&attempts), [1, 2, 3, 4].map(|attempt| (attempt, Retrying)));
    assert_eq!(intended(&attempts), [first; 4]);

    // No runner came in time for its fifth attempt, so the next run takes its place.
    it.advance_to(first + HOUR + MINUTE);
    let mut attempts = it.run_due().await;
    // After the seventh attempt the back-off is over 12 minutes, which the hour no longer has.
    for minutes in [3, 5, 7, 9, 15, 55] {
        it.advance_to(first + HOUR + minutes * MINUTE);
        attempts.extend(it.run_due().await);
    }
    assert_eq!(intended(&attempts), [first + HOUR; 7]);
    assert_eq!(outcomes(&attempts[5..]), [(6, Retrying), (7, Failed)]);
    let failed = scope.job(&attempts[0].job.id).await.unwrap().unwrap();
    assert_eq!((failed.state, failed.last_error.as_deref()), (JobState::Failed, Some("as asked")));

    put(&scope, "tick.steps", "add n").await;
    it.advance_to(first + 2 * HOUR + MINUTE);
    assert_eq!(outcomes(&it.run_due().await), [(1, Done)]);
}

async fn more_installs(it: &Worker, first: Scope, count: usize) -> Vec<Scope> {
    let mut scopes = vec![first];
    for n in 1..count {
        scopes.push(
            it.host.install_as(&format!("tenant-{}", n % 3), "scheduled", &format!("s{n}")).await,
        );
    }
    scopes
}

async fn each_install_has_a_fixed_offset_of_its_own(backend: Backend) {
    let (it, scope) = hourly(backend).await;
    let scopes = more_installs(&it, scope, 8).await;
    let offsets_from = async |time: i64| {
        let mut offsets = Vec::new();
        for scope in &scopes {
            offsets.push(scope.schedules().await.unwrap()[0].due_at.0 - time);
        }
        offsets
    };
    let first = at(MIDNIGHT) + HOUR;
    let offsets = offsets_from(first).await;
    assert!(offsets.iter().all(|offset| (0..MINUTE).contains(offset)), "{offsets:?}");
    assert!(BTreeSet::from_iter(&offsets).len() > offsets.len() / 2, "{offsets:?}");

    it.advance_to(first);
    for _ in 0..6 {
        it.run_due().await;
        it.advance(MINUTE / 6);
    }
    it.run_due().await;
    for (scope, offset) in scopes.iter().zip(&offsets) {
        assert!(stored_at(scope, "tick").await.0 >= first + offset);
    }
    assert_eq!(offsets_from(first + HOUR).await, offsets);
}

async fn two_dispatchers_run_each_time_once(backend: Backend) {
    let (it, scope) = hourly(backend).await;
    let scopes = more_installs(&it, scope, 6).await;
    let other = it.host.another_runtime().await;
    other.store().advance_clock(Duration::from_millis(it.ahead.load(SeqCst) as u64));
    for hours in 1..=5 {
        it.advance(HOUR);
        other.store().advance_clock(Duration::from_secs(3600));
        futures::join!(it.run_due_on(&it.host.runtime), it.run_due_on(&other));
        assert_eq!(intended(&it.attempts(0).await), [at(MIDNIGHT) + hours * HOUR; 6]);
    }
    for scope in &scopes {
        assert_eq!(stored(scope, "tick").await.unwrap(), "5");
    }
}
