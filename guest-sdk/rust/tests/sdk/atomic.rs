//! Atomic calls on the double. The conformance suite has what it shares with the host.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::mpsc,
    thread,
    time::Duration,
};

use cubbyhole_sdk::{
    Error, Result, json, log,
    testing::{Capability, Install, Quota},
};

use crate::NUMBERS;

const MANIFEST: &str = "
    name = 'tally'
    version = '1.0.0'
    capabilities = ['storage']
    atomic = true
    namespaces.numbers = {}
    functions.fail_plainly.atomic = false";

struct Tally;

#[cubbyhole_sdk::extension]
impl Tally {
    fn add(amount: i64) -> Result<i64> {
        let sum = NUMBERS.get("n")?.unwrap_or(0) + amount;
        NUMBERS.put("n", &sum)?;
        log::info(sum);
        Ok(sum)
    }

    fn read() -> Result<Option<i64>> {
        NUMBERS.get("n")
    }

    fn fail() -> Result<()> {
        Self::add(1)?;
        Err("no".into())
    }

    fn fail_plainly() -> Result<()> {
        Self::fail()
    }

    fn crash() {
        Self::add(1).unwrap();
        panic!("the kettle is empty");
    }

    /// Ignores errors, which must not get it past a limit.
    fn fill(keys: i64) {
        (0..keys).for_each(|key| drop(NUMBERS.put(key.to_string(), &key)));
    }
}

fn logged(install: &Install) -> Vec<String> {
    install.logs().into_iter().map(|line| line.message).collect()
}

#[test]
fn the_manifest_says_which_functions_are_all_or_nothing() {
    let install = Install::with_manifest(MANIFEST);
    assert_eq!(install.call::<Tally>("fail", ()), Err("no".into()));
    assert_eq!(NUMBERS.get("n"), Ok(None));
    assert_eq!(install.call::<Tally>("fail_plainly", ()), Err("no".into()));
    assert_eq!(NUMBERS.get("n"), Ok(Some(1)));
    assert_eq!((install.runs(), logged(&install)), (2, vec!["1".into(); 2]));
}

#[test]
fn a_panic_writes_nothing_and_reaches_the_test() {
    let install = Install::with_manifest(MANIFEST);
    let cause = catch_unwind(AssertUnwindSafe(|| install.call::<Tally>("crash", ()))).unwrap_err();
    assert_eq!(cause.downcast_ref(), Some(&"the kettle is empty"));
    assert_eq!((NUMBERS.get("n"), logged(&install)), (Ok(None), vec!["1".into()]));
}

#[test]
fn a_limit_stops_the_function_and_is_named() {
    let install = Install::with_manifest(MANIFEST);
    let message = install.call::<Tally>("fill", 1001).unwrap_err();
    assert_eq!(message, "the extension went past the limit of 1000 keys written in an atomic call");
    assert_eq!(NUMBERS.get("0"), Ok(None));
}

#[test]
fn a_destructor_may_use_storage_while_its_run_is_stopped() {
    struct Unlock;

    impl Drop for Unlock {
        fn drop(&mut self) {
            assert_eq!(NUMBERS.delete("lock"), Err(Error::Unavailable));
        }
    }

    let stopped = Install::new().atomically(|| {
        let _unlock = Unlock;
        Tally::fill(1001);
        Ok(())
    });
    assert!(matches!(stopped, Err(Error::Invalid(_))), "{stopped:?}");
}

#[test]
fn a_forced_rerun_leaves_neither_writes_nor_log_lines() {
    let install = Install::with_manifest(MANIFEST);
    install.rerun_next_call();
    install.rerun_next_call();
    assert_eq!(install.call::<Tally>("add", 5), Ok(json!(5)));
    assert_eq!((install.runs(), logged(&install)), (3, vec!["5".into()]));
    assert_eq!(install.call::<Tally>("add", 1), Ok(json!(6)));
    assert_eq!(install.runs(), 4);
}

#[test]
fn a_competitor_commits_first_and_the_call_runs_again() {
    let install = Install::with_manifest(MANIFEST);
    let rival = install.clone();
    install.before_next_write(|| assert_eq!(Tally::add(10), Ok(10)));
    install.before_next_write(|| assert_eq!(Tally::add(10), Ok(20)));
    install.before_next_write(move || assert_eq!(rival.call::<Tally>("add", 10), Ok(json!(30))));
    assert_eq!(install.call::<Tally>("add", 1), Ok(json!(31)));
    assert_eq!(logged(&install), ["10", "20", "30", "31"]);
    assert_eq!(install.runs(), 4 + 1);
}

#[test]
fn faults_of_writes_wait_for_a_commit() {
    let install = Install::with_manifest(MANIFEST);
    install.fail_next_write(Error::Unavailable);
    install.lose_next_answer();
    assert_eq!(install.call::<Tally>("read", ()), Ok(json!(null)));
    assert_eq!(install.call::<Tally>("fail", ()), Err("no".into()));
    assert_eq!(install.call::<Tally>("fill", 2), Err(Error::Unavailable.to_string()));
    assert_eq!(NUMBERS.get("0"), Ok(None));

    let lost = install.atomically(|| {
        // This is a change only at the first run, which is therefore not committed.
        install.set_quota(Quota::new(Some(9), None));
        Tally::add(1)
    });
    assert_eq!((lost, NUMBERS.get("n")), (Err(Error::OutcomeUnknown), Ok(Some(1))));
    assert_eq!(install.runs(), 3 + 2);
}

#[test]
fn what_the_operator_forbids_meanwhile_is_not_committed() {
    let forbid: [fn(&Install); 2] = [Install::archive, |it| it.deny(Capability::Storage)];
    for forbid in forbid {
        let install = Install::with_manifest(MANIFEST);
        let operator = install.clone();
        install.before_next_write(move || forbid(&operator));
        let refused = install.atomically(|| Tally::add(1));
        assert!(matches!(refused, Err(Error::Unauthorized(_))), "{refused:?}");
    }
}

#[test]
fn a_run_never_computes_on_two_states_of_the_data() {
    let install = Install::new();
    let mut seen = Vec::new();
    let outcome = install.atomically(|| {
        let first = NUMBERS.get("a")?;
        if first.is_none() {
            install.run(|| NUMBERS.put("a", &1).and_then(|_| NUMBERS.put("b", &1)))?;
        }
        seen.push((first, NUMBERS.get("b")?));
        Ok(())
    });
    assert_eq!((outcome, seen), (Ok(()), vec![(Some(1), Some(1))]));
}

#[test]
fn a_call_that_is_disturbed_at_every_run_is_unavailable() {
    let install = Install::new();
    let outcome = install.atomically(|| {
        NUMBERS.get("n")?;
        install.run(|| NUMBERS.increment("n", 1))
    });
    assert_eq!(outcome, Err(Error::Unavailable));
}

#[test]
fn a_slow_call_is_not_starved_by_a_busy_writer() {
    let install = &Install::new();
    let (wrote, writes) = mpsc::sync_channel(0);
    thread::scope(|threads| {
        threads.spawn(move || {
            install.run(|| while wrote.send(NUMBERS.increment("n", 1).unwrap()).is_ok() {});
        });
        let outcome = install.atomically(|| {
            let read = Tally::add(0)?;
            // It ends only once the writer has overtaken it, or is held back.
            while writes.recv_timeout(Duration::from_millis(200)).is_ok_and(|n| n <= read) {}
            Ok(())
        });
        drop(writes);
        assert_eq!(outcome, Ok(()));
    });
    assert!(install.runs() <= 3, "{}", install.runs());
}
