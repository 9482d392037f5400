use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use cubbyhole_rules::{Action, Expiry, Guard, Step};
use cubbyhole_sdk::{
    Conflict,
    storage::{Count, StepConflict, StepResult},
};

use crate::{backends::World, support::*};

on_all!(
    every_kind_of_step_gives_its_result,
    steps_on_one_key_apply_in_order,
    a_failed_guard_names_its_step_and_writes_nothing,
    an_error_names_its_step_and_writes_nothing,
    a_transaction_has_100_steps_and_one_mebibyte_at_most,
    opposite_orders_neither_deadlock_nor_show_half,
    checks_on_absent_keys_prevent_write_skew,
);

fn add(key: &str, delta: i64) -> Step {
    Step::new("a", key, Action::Increment { delta, expiry: Expiry::Never })
}

fn every_kind_of_step_gives_its_result(world: &World) {
    let install = world.install();
    let checked = install.set("checked", "1");
    install.set("deleted", "1");
    install.set("expiring", "1");
    let results = install.transact(&[
        Step::new("a", "checked", Action::Check).guard(Guard::Revision(1)),
        Step::new("b", "checked", Action::Check).guard(Guard::Absent),
        put_step("b", "put", "1"),
        Step::new("a", "deleted", Action::Delete),
        Step::new("a", "never", Action::Delete),
        add("counted", 3),
        Step::new("a", "expiring", Action::Expire(hours(1))),
    ]);
    let stamp = |namespace, key| install.get(namespace, key).unwrap().unwrap().stamp;
    let expected = vec![
        StepResult::Checked(Some(checked.clone())),
        StepResult::Checked(None),
        StepResult::Written(stamp("b", "put")),
        StepResult::Deleted(true),
        StepResult::Deleted(false),
        StepResult::Counted(Count { value: 3, stamp: stamp("a", "counted") }),
        StepResult::Written(stamp("a", "expiring")),
    ];
    assert_eq!(results, Ok(Ok(expected)));
    assert_eq!(stamp("a", "checked"), checked);
    world.advance_hours(1);
    assert_eq!(install.keys(|_| {}), ["checked", "counted"]);
}

fn steps_on_one_key_apply_in_order(world: &World) {
    let install = world.install();
    let stored = || install.row("k").map(|row| (row.text(), row.stamp.revision)).unwrap();
    install.transact(&[put_step("a", "k", "1"), put_step("a", "k", "2")]).unwrap().unwrap();
    assert_eq!(stored(), ("2".into(), 2));

    let steps = [
        Step::new("a", "k", Action::Delete),
        put_step("a", "k", "10").guard(Guard::Absent),
        add("k", 5).guard(Guard::Revision(1)),
        Step::new("a", "k", Action::Expire(hours(1))),
    ];
    install.transact(&steps).unwrap().unwrap();
    assert_eq!(stored(), ("15".into(), 3));
}

fn a_failed_guard_names_its_step_and_writes_nothing(world: &World) {
    let install = world.install();
    let taken = install.set("taken", "1");
    let failing = [
        (put_step("a", "taken", "2").guard(Guard::Absent), Conflict::AlreadyExists(taken.clone())),
        (
            Step::new("a", "taken", Action::Check).guard(Guard::Revision(2)),
            Conflict::Mismatch(taken),
        ),
        (Step::new("a", "none", Action::Expire(hours(1))), Conflict::Missing),
    ];
    let usage = install.usage();
    for (step, conflict) in failing {
        let outcome = install.transact(&[put_step("a", "before", "1"), step, add("after", 1)]);
        assert_eq!(outcome, Ok(Err(StepConflict { step: 1, conflict })));
    }
    assert_eq!((install.keys(|_| {}), install.usage()), (vec!["taken".into()], usage));
}

fn an_error_names_its_step_and_writes_nothing(world: &World) {
    let install = world.install();
    install.set("text", r#""abc""#);
    let failing = [
        (put_step("a", "", "1"), "key is empty"),
        (put_step("c", "k", "1"), "unknown namespace"),
        (Step::new("a", "text", Action::Expire(Expiry::Seconds(0))), "TTL"),
        (add("text", 1), "cannot be incremented"),
    ];
    for (step, mentions) in failing {
        let (at, error) = install.transact(&[add("x", 1), add("y", 1), step]).unwrap_err();
        assert_eq!(at, Some(2));
        assert_invalid(Err::<(), _>(error), mentions);
    }
    assert_eq!(install.keys(|_| {}), ["text"]);
}

fn a_transaction_has_100_steps_and_one_mebibyte_at_most(world: &World) {
    let install = world.install();
    assert_eq!(install.transact(&[]), Ok(Ok(vec![])));
    assert_eq!(install.transact(&vec![add("n", 1); 100]).unwrap().unwrap().len(), 100);
    let (at, error) = install.transact(&vec![add("n", 1); 101]).unwrap_err();
    assert_eq!(at, None);
    assert_invalid(Err::<(), _>(error), "100");
    assert_eq!(install.text("n").unwrap(), "100");

    let mut steps = vec![put_step("a", "k", vec![0; 65_535]); 16];
    install.transact(&steps).unwrap().unwrap();
    steps.push(put_step("a", "k", ""));
    let refused = too_large("transaction", 1_048_577, 1_048_576);
    assert_eq!(install.transact(&steps), Err((None, refused)));
}

fn opposite_orders_neither_deadlock_nor_show_half(world: &World) {
    let install = world.install();
    let runners = [&install, &install.on_another_runner()];
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                let rows = install.get_many("a", &["x", "y"]).unwrap();
                let value = |index: usize| rows[index].as_ref().map(|row| row.text());
                assert_eq!(value(0), value(1));
                thread::sleep(Duration::from_micros(500));
            }
        });
        let writers = scope.spawn(|| {
            race(2, |caller| {
                let keys = [["x", "y"], ["y", "x"]][caller];
                for round in 0..1000 {
                    let steps = keys.map(|key| put_step("a", key, format!("[{caller},{round}]")));
                    runners[caller].transact(&steps).unwrap().unwrap();
                }
            })
        });
        // The reader must stop even if a writer fails.
        let written = writers.join();
        is_done.store(true, Ordering::Relaxed);
        written.unwrap();
    });
    assert_eq!(["x", "y"].map(|key| install.row(key).unwrap().stamp.revision), [2000, 2000]);
}

fn checks_on_absent_keys_prevent_write_skew(world: &World) {
    let install = world.install();
    let runners = [&install, &install.on_another_runner()];
    for round in 0..20 {
        let outcomes = race(2, |caller| {
            let [mine, theirs] = [caller, 1 - caller].map(|owner| format!("{round}/{owner}"));
            let check = Step::new("a", theirs, Action::Check).guard(Guard::Absent);
            runners[caller].transact(&[check, put_step("a", &mine, "1")]).unwrap()
        });
        assert_eq!(outcomes.iter().flatten().count(), 1, "{outcomes:?}");
    }
}
