//! Jobs and the context, as an extension and its test use them.

use std::time::Duration;

use cubbyhole_sdk::{
    DAY, Error, HOUR, MINUTE, Result, Value,
    context::{self, Reason},
    jobs::{self, NewJob, State},
    json, log, now,
    testing::{Install, JobOutcome, JobRun},
};
use serde::Deserialize;

use crate::NUMBERS;

const SECOND: Duration = Duration::from_secs(1);

struct Worker;

#[cubbyhole_sdk::extension]
impl Worker {
    fn add(amount: i64) -> Result<i64> {
        NUMBERS.increment("n", amount)
    }

    fn crash() {
        NUMBERS.increment("n", 1).unwrap();
        panic!("attempt {}", context::reason().attempt().unwrap().number);
    }

    fn count_down(left: u32) -> Result<()> {
        (left > 0).then(|| jobs::enqueue("count_down", &(left - 1))).transpose().map(drop)
    }

    /// Logs what it knows, and makes so many more jobs that do the same.
    fn report(more: u32) -> Result<()> {
        log::info(json!([context::caller::<Value>()?, context::request_id()]));
        (more > 0).then(|| jobs::enqueue("report", &(more - 1))).transpose().map(drop)
    }
}

fn install() -> Install {
    Install::with_manifest(
        "name = 'worker'
        version = '1.2.3'
        capabilities = ['storage', 'jobs']
        atomic = true
        namespaces.numbers = {}",
    )
}

fn outcomes(runs: Vec<JobRun>) -> Vec<JobOutcome> {
    runs.into_iter().map(|run| run.outcome).collect()
}

#[test]
fn the_operator_sees_each_job_with_its_time_and_input_also_when_archived() {
    let install = install();
    jobs::enqueue_at(now() + DAY, "add", &3).unwrap();
    jobs::enqueue_in(HOUR + Duration::from_nanos(1), "add", &2).unwrap();
    jobs::enqueue("add", &1).unwrap();
    install.archive();
    let jobs = install.jobs();
    let seen = jobs.iter().map(|job| (job.due_at.duration_since(now()).unwrap(), job.input()));
    let rounded_up = HOUR + Duration::from_millis(1);
    let expected = [(Duration::ZERO, Ok(Some(1))), (rounded_up, Ok(Some(2))), (DAY, Ok(Some(3)))];
    assert_eq!(seen.collect::<Vec<_>>(), expected);
    let misfit = jobs[0].input::<String>().unwrap_err().to_string();
    assert!(misfit.starts_with(&format!("the input of the job `{}` does not fit", jobs[0].id)));
}

#[test]
fn an_iterator_reads_every_page_of_jobs() {
    let install = install();
    let add = |_| NewJob::new("missing", &()).enqueue().unwrap();
    let ids: Vec<_> = (0..1100).map(add).collect();
    let listed = |list: jobs::List| list.jobs().map(|job| job.unwrap().id).collect::<Vec<_>>();
    assert_eq!((listed(jobs::list()), install.jobs().len()), (ids.clone(), 1100));
    install.run_jobs::<Worker>();
    assert_eq!((listed(jobs::list()), listed(jobs::list().failed())), (vec![], ids));
}

#[test]
fn a_job_of_an_unknown_function_fails_once() {
    let install = install();
    jobs::enqueue("ad", &1).unwrap();
    assert_eq!(outcomes(install.run_jobs_for::<Worker>(DAY)), [JobOutcome::Failed]);
    let [job] = install.failed_jobs().try_into().unwrap();
    assert_eq!((job.state, job.attempts), (State::Failed, 1));
    assert!(job.last_error.unwrap().starts_with("unknown function `ad`; this extension has `add`"));
}

#[test]
fn a_panic_is_a_failed_attempt_and_the_next_comes_with_no_jitter() {
    let install = install();
    let id = NewJob::new("crash", &()).attempts(3).enqueue().unwrap();
    assert_eq!(install.run_jobs::<Worker>().len(), 1);
    assert_eq!(install.run_jobs_for::<Worker>(SECOND - Duration::from_millis(1)), []);
    assert_eq!(install.run_jobs_for::<Worker>(Duration::from_millis(1)).len(), 1);

    let [last] = install.run_jobs_for::<Worker>(3 * SECOND).try_into().unwrap();
    let Reason::Job(attempt) = last.reason else { panic!("{last:?}") };
    assert_eq!((attempt.job_id, attempt.number, attempt.max_attempts), (id, 3, 3));
    assert_eq!(last.error.as_deref(), Some("the extension crashed: attempt 3"));
    assert_eq!((last.outcome, NUMBERS.get("n")), (JobOutcome::Failed, Ok(None)));
}

#[test]
fn an_atomic_job_counts_once_whatever_befalls_its_commit() {
    let install = install();
    let run = || {
        jobs::enqueue("add", &1).unwrap();
        || outcomes(install.run_jobs_for::<Worker>(MINUTE))
    };
    let rerun = run();
    install.rerun_next_call();
    assert_eq!((rerun(), install.runs()), (vec![JobOutcome::Done], 2));
    let refused = run();
    install.fail_next_write(Error::Unavailable);
    assert_eq!(refused(), [JobOutcome::Retrying, JobOutcome::Done]);
    let unanswered = run();
    install.lose_next_answer();
    assert_eq!(unanswered(), [JobOutcome::Lost]);
    assert_eq!((NUMBERS.get("n"), install.jobs()), (Ok(Some(3)), vec![]));
}

#[test]
#[should_panic(expected = "the last for `count_down`; a job that enqueues itself needs a delay")]
fn a_job_that_keeps_making_another_fails_the_test() {
    let install = install();
    jobs::enqueue("count_down", &u32::MAX).unwrap();
    install.run_jobs::<Worker>();
}

#[test]
fn a_job_keeps_the_caller_of_the_call_that_made_it() {
    let install = install();
    install.set_caller(json!({"user": "ada"})).unwrap();
    install.call::<Worker>("report", 2).unwrap();
    install.set_caller(json!({"user": "bo"})).unwrap();
    let runs = install.run_jobs::<Worker>();
    install.clear_caller();
    install.call::<Worker>("report", 0).unwrap();

    let ada = |id: Option<&str>| json!([{"user": "ada"}, id]).to_string();
    let id = |run: usize| Some(runs[run].reason.attempt().unwrap().job_id.as_str());
    let lines: Vec<_> = install.logs().into_iter().map(|line| line.message).collect();
    assert_eq!(lines, [ada(None), ada(id(0)), ada(id(1)), "[null,null]".into()]);
}

#[test]
fn a_caller_is_a_small_object_and_is_read_as_a_type() {
    #[derive(Debug, PartialEq, Deserialize)]
    struct User {
        id: u8,
    }

    let install = install();
    assert!(matches!(install.set_caller("ada"), Err(Error::Invalid(_))));
    assert!(matches!(install.set_caller(json!({"a": "a".repeat(4096)})), Err(Error::TooLarge(_))));
    assert_eq!(context::caller::<User>(), Ok(None));
    install.set_caller(json!({"id": 7, "role": "agent"})).unwrap();
    assert_eq!(context::caller(), Ok(Some(User { id: 7 })));
    install.set_caller(json!({})).unwrap();
    let misfit = context::caller::<User>().unwrap_err().to_string();
    assert!(misfit.starts_with("the caller does not fit its Rust type: missing field `id`"));
}

#[test]
fn a_call_knows_its_install_with_no_capability() {
    let install = Install::with_manifest("name = 'bare'\nversion = '1.2.3'\ncapabilities = []");
    let names = || [context::tenant(), context::install(), context::version()];
    assert_eq!(
        (names(), context::reason()),
        (["test", "bare", "1.2.3"].map(Into::into), Reason::Call)
    );
    assert_eq!(install.sibling().run(names), ["test", "bare-2", "1.2.3"]);
    install.grant(cubbyhole_sdk::testing::Capability::Jobs);
    assert!(matches!(jobs::enqueue("add", &1), Err(Error::Unauthorized(_))));
}
