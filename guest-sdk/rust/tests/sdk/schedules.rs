//! Schedules on the double, whose tests must see the same whenever they run.

use std::time::SystemTime;

use cubbyhole_sdk::{
    DAY, HOUR, MINUTE,
    context::{self, Reason},
    json, now,
    testing::{Install, JobOutcome, JobRun, time},
};

struct Clock;

#[cubbyhole_sdk::extension]
impl Clock {
    fn tick() {
        assert_eq!(context::caller::<cubbyhole_sdk::Value>(), Ok(None));
    }
}

fn scheduled(function: &str, line: &str) -> Install {
    Install::with_manifest(&format!(
        "name = 'clock'
        version = '1.0.0'
        capabilities = ['jobs']
        functions.{function} = {{ schedule = '{line}', time_zone = 'Europe/Berlin' }}"
    ))
}

fn times(runs: Vec<JobRun>) -> Vec<SystemTime> {
    let intended = |run: JobRun| match (run.outcome, &run.reason) {
        (JobOutcome::Done, Reason::Schedule { intended_at, .. }) => *intended_at,
        _ => panic!("{run:?}"),
    };
    runs.into_iter().map(intended).collect()
}

#[test]
fn an_hour_brings_one_run_with_no_caller() {
    let install = scheduled("tick", "0 * * * *");
    install.set_caller(json!({"user": "ada"})).unwrap();
    assert_eq!((now(), install.next_run("tick")), (time("2024-01-01T00:00Z"), Some(now() + HOUR)));
    install.advance_clock(HOUR - MINUTE);
    assert_eq!(install.run_jobs::<Clock>(), []);
    install.advance_clock(MINUTE);
    assert_eq!(times(install.run_jobs::<Clock>()), [now()]);
    assert_eq!(install.run_jobs::<Clock>(), []);
}

#[test]
fn setting_the_clock_starts_schedules_again_in_either_direction() {
    let install = scheduled("tick", "0 9 * * *");
    let sibling = install.sibling();
    for day in ["2031-06-01", "2019-06-01"] {
        let nine = time(&format!("{day}T09:00+02"));
        install.set_clock(nine + MINUTE);
        assert_eq!(
            (install.run_jobs::<Clock>(), install.next_run("tick")),
            (vec![], Some(nine + DAY))
        );
        install.set_clock(nine);
        assert_eq!([&install, &sibling].map(|it| times(it.run_jobs::<Clock>())), [[nine]; 2]);
    }
}

#[test]
fn a_nightly_schedule_runs_once_on_each_night_that_the_clocks_change() {
    let install = scheduled("tick", "30 2 * * *");
    for (eve, expected) in [
        ("2027-03-27T12:00+01", ["2027-03-28T03:00+02", "2027-03-29T02:30+02"]),
        ("2026-10-24T12:00+02", ["2026-10-25T02:30+02", "2026-10-26T02:30+01"]),
    ] {
        install.set_clock(time(eve));
        assert_eq!(times(install.run_jobs_for::<Clock>(2 * DAY)), expected.map(time));
        assert_eq!(now(), time(eve) + 2 * DAY);
    }
}

#[test]
#[should_panic(expected = "the manifest has an unknown function `tik`")]
fn a_schedule_for_a_function_that_the_extension_lacks_fails_the_test() {
    scheduled("tik", "@daily").run_jobs::<Clock>();
}

#[test]
#[should_panic(expected = "`tomorrow` is not an RFC 3339 time")]
fn a_wrong_time_fails_the_test() {
    time("tomorrow");
}
