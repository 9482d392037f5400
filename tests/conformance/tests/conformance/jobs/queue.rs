//! Storing, reading and cancelling jobs.

use cubbyhole_rules::{Due, NewJob, Quota, Timestamp};
use cubbyhole_sdk::{Error, QuotaLevel, QuotaUnit, jobs::State};

use super::{in_hours, install, job, job_query, keyed};
use crate::{
    backends::{Job, World},
    support::*,
};

on_all!(
    a_job_reads_back_as_it_was_stored,
    a_job_is_due_after_its_delay_or_at_its_time,
    a_job_past_a_limit_is_refused_with_the_cause,
    a_key_replaces_the_waiting_job,
    a_job_is_cancelled_by_its_id_or_its_key,
    pages_give_each_job_once_and_no_input,
    installs_share_no_jobs_keys_or_cursors,
    jobs_count_toward_the_quotas,
    a_job_commits_with_its_calls_writes_or_not_at_all,
    an_atomic_call_sees_its_own_jobs,
);

fn a_job_reads_back_as_it_was_stored(world: &World) {
    let (install, input) = (install(world), b"\0\xff not JSON".to_vec());
    let id = install.add("größe", |job| {
        (job.input, job.key, job.attempts) = (input.clone(), Some("ü/1".into()), Some(3));
    });
    assert!(id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit()), "{id}");
    let stored = install.stored_job(&id);
    let expected = Job {
        id,
        function: "größe".into(),
        state: State::Waiting,
        key: Some("ü/1".into()),
        due_at: stored.due_at,
        attempts: 0,
        max_attempts: 3,
        last_error: None,
        input: Some(input),
    };
    assert_eq!(stored, expected);
    let bare = install.stored_job(&install.add("plain", |_| {}));
    assert_eq!((bare.key, bare.max_attempts, bare.input), (None, 10, Some(vec![])));
    for unknown in ["", "ü", &"f".repeat(32), &"f".repeat(33)] {
        assert_eq!((install.job(unknown), install.cancel(unknown)), (Ok(None), Ok(false)));
    }
}

fn a_job_is_due_after_its_delay_or_at_its_time(world: &World) {
    let install = install(world);
    let before = install.now();
    let time = before + 5 * HOUR_MILLIS;
    let dues = [in_hours(2), Due::At(Timestamp(time.cast_signed())), Due::At(Timestamp(1))];
    let [delayed, timed, past] =
        dues.map(|due| install.stored_job(&install.add("plain", |job| job.due = due)).due_at);
    let meanwhile = before..=install.now();
    assert!(meanwhile.contains(&(delayed - 2 * HOUR_MILLIS)) && meanwhile.contains(&past));
    assert_eq!(timed, time);
}

fn a_job_past_a_limit_is_refused_with_the_cause(world: &World) {
    let install = install(world);
    let add = |shape: &dyn Fn(&mut NewJob)| install.enqueue(&job("plain", shape));
    let now = install.now();
    let at_hour = |hours: u64| Due::At(Timestamp((now + hours * HOUR_MILLIS).cast_signed()));

    assert_eq!(
        add(&|job| job.input = vec![0; 65_537]),
        Err(too_large("job's input", 65_537, 65_536))
    );
    for due in [in_hours(366 * 24 + 1), at_hour(366 * 24 + 1)] {
        assert_invalid(add(&|job| job.due = due), "366 days ahead at most, not 367");
    }
    assert_invalid(add(&|job| job.due = Due::After(std::time::Duration::MAX)), "366 days");
    for attempts in [0, 101] {
        assert_invalid(add(&|job| job.attempts = Some(attempts)), "1 to 100 attempts");
    }
    for key in [String::new(), "ü".repeat(256), "a\0".into()] {
        assert_invalid(add(&|job| job.key = Some(key.clone())), "job's key");
        assert_invalid(install.cancel_key(&key), "job's key");
    }
    for function in [String::new(), "f".repeat(1000), "a\nb".into()] {
        assert_invalid(install.enqueue(&job(&function, |_| {})), "function");
    }
    for limit in [0, 1001] {
        assert_invalid(install.job_page(&job_query(|query| query.limit = Some(limit))), "1000");
    }
    assert_eq!(install.job_ids(false), [""; 0]);

    for due in [in_hours(366 * 24), at_hour(366 * 24)] {
        install.add("plain", |job| {
            (job.input, job.due) = (vec![0; 65_536], due);
            (job.key, job.attempts) = (Some("ü".repeat(255)), Some(100));
        });
    }
}

fn a_key_replaces_the_waiting_job(world: &World) {
    let install = install(world);
    let first = install.enqueue(&keyed("plain", "k", "1")).unwrap();
    let other = install.enqueue(&keyed("plain", "K", "2")).unwrap();
    let second = install.enqueue(&keyed("atomic", "k", "3")).unwrap();
    assert_eq!((install.job(&first), install.cancel(&first)), (Ok(None), Ok(false)));
    assert_eq!(install.stored_job(&second).input, Some("3".into()));
    let mut left = [other, second];
    left.sort();
    assert_eq!(install.job_ids(false), left);
}

fn a_job_is_cancelled_by_its_id_or_its_key(world: &World) {
    let install = install(world);
    let (by_id, kept) = (install.add("plain", |_| {}), install.add("plain", |_| {}));
    install.enqueue(&keyed("plain", "k", "")).unwrap();
    for was_there in [true, false] {
        assert_eq!(
            (install.cancel(&by_id), install.cancel_key("k")),
            (Ok(was_there), Ok(was_there))
        );
    }
    assert_eq!(install.run_all().into_iter().map(|it| it.id).collect::<Vec<_>>(), [kept]);
}

fn pages_give_each_job_once_and_no_input(world: &World) {
    let install = install(world);
    let ids: Vec<_> = (0..26).map(|_| install.add("plain", |job| job.input = "1".into())).collect();
    assert_eq!(install.job_ids(false), ids, "jobs with no key come in the order of their making");
    assert_eq!(install.job_ids(true), [""; 0]);

    let first = install.job_page(&job_query(|_| {})).unwrap();
    assert!(first.jobs.len() == 25 && first.jobs.iter().all(|job| job.input.is_none()));
    install.cancel(&ids[24]).unwrap();
    let last = install.job_page(&job_query(|query| query.cursor = first.cursor)).unwrap();
    assert_eq!((last.jobs.len(), &last.jobs[0].id, last.cursor), (1, &ids[25], None));
}

fn installs_share_no_jobs_keys_or_cursors(world: &World) {
    let mine = install(world);
    let id = mine.enqueue(&keyed("plain", "k", "mine")).unwrap();
    mine.add("plain", |_| {});
    let cursor = mine.job_page(&job_query(|query| query.limit = Some(1))).unwrap().cursor;
    let next = |failed| job_query(|query| (query.cursor, query.failed) = (cursor.clone(), failed));
    assert_invalid(mine.job_page(&next(true)), "cursor");
    assert_invalid(mine.job_page(&job_query(|query| query.cursor = Some("x".into()))), "cursor");

    for other in [mine.sibling(), install(world)] {
        assert_eq!((other.job(&id), other.job_ids(false)), (Ok(None), vec![]));
        assert_eq!((other.cancel(&id), other.cancel_key("k")), (Ok(false), Ok(false)));
        assert_invalid(other.job_page(&next(false)), "cursor");
        other.enqueue(&keyed("plain", "k", "theirs")).unwrap();
        assert_eq!(other.run_all().len(), 1);
    }
    assert_eq!(mine.stored_job(&id).input, Some("mine".into()));
    assert_eq!(mine.job_page(&next(false)).unwrap().jobs.len(), 1);
}

fn jobs_count_toward_the_quotas(world: &World) {
    for level in [QuotaLevel::Install, QuotaLevel::Tenant] {
        let install = install(world);
        install.set_quota_at(level, keys(1));
        install.enqueue(&keyed("plain", "k", "1")).unwrap();
        let full = over(level, QuotaUnit::Keys, 1, 1);
        assert_eq!(install.enqueue(&job("plain", |_| {})), Err(full.clone()));
        assert_eq!(install.try_set("k", "1"), Err(full));
        install.enqueue(&keyed("plain", "k", "2")).unwrap();
        assert_eq!(install.cancel_key("k"), Ok(true));
        let used = install.usage().unwrap().install;
        assert_eq!((used.keys, used.bytes), (0, 0));

        install.set_quota_at(level, Quota::new(None, Some(1000)));
        let large = install.enqueue(&job("plain", |job| job.input = vec![0; 1000]));
        assert_eq!(large, Err(over(level, QuotaUnit::Bytes, 0, 1000)));
    }
}

fn a_job_commits_with_its_calls_writes_or_not_at_all(world: &World) {
    let install = install(world);
    let earlier = install.add("plain", |_| {});
    let call = |ending: cubbyhole_sdk::Result<()>| {
        install.atomically(|call| {
            call.set("k", "1");
            call.set("l", "1");
            call.cancel(&earlier)?;
            let id = call.add("plain", |_| {});
            assert_eq!(install.job_ids(false), [earlier.as_str()], "nobody else sees it yet");
            ending.clone().map(|()| id)
        })
    };
    assert_eq!(call(Err("no".into())), Err("no".into()));
    install.set_quota(keys(2));
    assert_eq!(call(Ok(())), Err(over(QuotaLevel::Install, QuotaUnit::Keys, 1, 2)));
    assert_eq!(install.row("k"), None);

    install.set_quota(keys(3));
    let id = call(Ok(())).unwrap();
    assert_eq!((install.job_ids(false), install.text("k")), (vec![id], Some("1".into())));
}

fn an_atomic_call_sees_its_own_jobs(world: &World) {
    let install = install(world);
    let [gone, kept] = [(); 2].map(|()| install.add("plain", |_| {}));
    let listed = install.atomically(|call| {
        let [new, brief] = [(); 2].map(|()| call.add("plain", |job| job.input = "1".into()));
        assert_eq!(call.stored_job(&new).input, Some("1".into()));
        let replaced = call.enqueue(&keyed("plain", "k", "1"))?;
        let latest = call.enqueue(&keyed("plain", "k", "2"))?;
        assert!(call.cancel(&gone)? && call.cancel(&brief)?);
        assert_eq!((call.job(&gone)?, call.job(&replaced)?), (None, None));
        let mut expected = vec![kept.clone(), new, latest];
        expected.sort();
        assert_eq!(call.job_ids(false), expected);
        Ok(expected)
    });
    assert_eq!(Ok(install.job_ids(false)), listed);
}

/// Filling a database takes too long. There the limit is a namespace's quota, as `quotas` tests it.
#[test]
fn an_install_holds_100_000_waiting_jobs() {
    let world = &World::double();
    let (install, one) = (install(world), job("plain", |_| {}));
    install.enqueue(&keyed("plain", "k", "1")).unwrap();
    for count in [999].into_iter().chain([1000; 99]) {
        install
            .atomically(|call| (0..count).try_for_each(|_| call.enqueue(&one).map(drop)))
            .unwrap();
    }
    let full = Err(Error::TooManyJobs { waiting: 100_000, limit: 100_000 });
    assert_eq!(install.enqueue(&one), full);
    assert_eq!(install.atomically(|call| call.enqueue(&one)), full);
    install.enqueue(&keyed("plain", "k", "2")).unwrap();
    install.cancel_key("k").unwrap();
    install.enqueue(&one).unwrap();
}
