//! A call runs again if a rival changes what it read, and only then.

use std::fmt::Debug;

use cubbyhole_rules::{Bound, Expiry, Guard, Put};
use cubbyhole_sdk::Result;

use super::{Call, with_keys};
use crate::{
    backends::{Install, World},
    support::*,
};

on_all!(
    a_row_that_was_read_is_watched,
    an_absent_key_is_watched,
    a_listed_range_is_watched,
    a_page_is_watched_only_as_far_as_it_looked,
    a_queried_range_is_watched,
    settings_secrets_and_usage_are_watched,
    a_record_that_expires_before_the_commit_was_not_there,
    a_failure_that_rests_on_a_stale_read_is_not_reported,
    racing_calls_lose_no_update_and_overbook_nothing,
);

type Change<'a> = &'a dyn Fn(&Call);

/// Lets a rival make each change in the middle of a call that has done `read`. The `conflicting`
/// ones must change what it reads and make it run again, and the `harmless` ones neither.
#[track_caller]
fn assert_watches<T: PartialEq + Debug>(
    prepare: impl Fn() -> Box<dyn Install>,
    read: impl Fn(&Call) -> T,
    conflicting: &[Change],
    harmless: &[Change],
) {
    // A call that only reads is validated in another way than one that writes. A rival on the
    // call's own runner is seen by that runner's cache, and one on another is not.
    for (writes, is_remote) in [(true, true), (true, false), (false, true), (false, false)] {
        let install = prepare();
        let remote = is_remote.then(|| install.on_another_runner());
        let rival = remote.as_deref().unwrap_or(&*install);
        for (index, change) in conflicting.iter().chain(harmless).enumerate() {
            let (before, mut runs) = (read(&*install), 0);
            let seen = install.atomically(|call| {
                runs += 1;
                let seen = read(&*call);
                if runs == 1 {
                    change(rival);
                }
                if writes {
                    call.put("whole", "runs", Put::new("1"), Guard::None)?.unwrap();
                }
                Ok(seen)
            });
            let (seen, conflicts) = (seen.unwrap(), index < conflicting.len());
            let case = format!("change {index}, writes: {writes}, remote: {is_remote}");
            assert_eq!((runs, seen != before), (1 + u32::from(conflicts), conflicts), "{case}");
            assert_eq!(seen, read(&*install), "{case}");
        }
    }
}

fn put(key: &str) -> impl Fn(&Call) {
    move |rival| drop(rival.set(key, "1"))
}

fn delete(key: &str) -> impl Fn(&Call) {
    move |rival| assert_eq!(rival.delete("a", key, Guard::None), Ok(Ok(true)))
}

fn a_row_that_was_read_is_watched(world: &World) {
    let put_anew = |rival: &Call| {
        delete("k")(rival);
        put("k")(rival);
    };
    let elsewhere = |rival: &Call| drop(rival.put("b", "k", Put::new("1"), Guard::None).unwrap());
    assert_watches(
        || with_keys(world, &["k", "many"]),
        |call| (call.row("k"), call.get_many("a", &["many"])),
        &[&put_anew, &put("k"), &put("many"), &delete("k")],
        &[&put("other"), &elsewhere],
    );
}

fn an_absent_key_is_watched(world: &World) {
    let read = |call: &Call| {
        let guarded = call.put("a", "guarded", Put::new("1"), Guard::Revision(9));
        (call.row("k"), guarded)
    };
    assert_watches(|| world.atomic_install(), read, &[&put("k"), &put("guarded")], &[&put("k2")]);
}

fn a_listed_range_is_watched(world: &World) {
    // As many rows as before, so that counting them is not enough.
    let swap = |rival: &Call| {
        delete("p/3")(rival);
        put("p/4")(rival);
    };
    assert_watches(
        || with_keys(world, &["o", "q"]),
        |call| call.pages(|q| q.prefix = Some("p/".into())),
        &[&put("p/2"), &put("p/3"), &put("p/1"), &put("p/2"), &delete("p/2"), &swap],
        &[&put("p"), &put("p0"), &delete("q")],
    );
}

/// A page looks one row past its end, to know whether it is the last.
fn a_page_is_watched_only_as_far_as_it_looked(world: &World) {
    for (reverse, within, beyond) in [(false, "15", "35"), (true, "45", "25")] {
        assert_watches(
            || with_keys(world, &["1", "2", "3", "4", "5"]),
            |call| call.list("a", &query(|q| (q.limit, q.reverse) = (Some(2), reverse))),
            &[&put(within)],
            &[&put(beyond)],
        );
    }
}

fn a_queried_range_is_watched(world: &World) {
    let from_five = || Some(Bound { value: "5".into(), inclusive: true });
    let change = |from: i64, json: &'static str| {
        move |rival: &Call| {
            let id = &rival.note_pages(|q| q.equals = Some(from.to_string()))[0].keys()[0];
            rival.update_object("note", id, json, Guard::None).unwrap().unwrap();
        }
    };
    let prepare = || {
        let install = world.atomic_install();
        install.add_note(1);
        install
    };
    assert_watches(
        prepare,
        |call| call.notes(|q| q.lower = from_five()),
        &[
            &|rival| drop(rival.add_note(5)),
            &change(1, r#"{"n":6}"#),
            &change(6, r#"{"n":6,"unindexed":1}"#),
            &change(5, r#"{"n":2}"#),
        ],
        &[&|rival| drop(rival.add_note(4)), &change(2, r#"{"n":3}"#)],
    );
}

fn settings_secrets_and_usage_are_watched(world: &World) {
    let setting = |name| move |rival: &Call| rival.operator_sets_setting(name, "1").unwrap();
    let secret = |name| move |rival: &Call| rival.operator_sets_secret(name, b"1").unwrap();
    assert_watches(
        || world.atomic_install(),
        |call| (call.setting("size"), call.secret_names()),
        &[&setting("size"), &secret("key")],
        &[&setting("extra")],
    );
    assert_watches(
        || world.atomic_install(),
        |call| call.usage().unwrap().namespaces.remove(0),
        &[&put("k")],
        &[&|rival| put("k")(&*rival.sibling())],
    );
}

fn a_record_that_expires_before_the_commit_was_not_there(world: &World) {
    let install = world.atomic_install();
    install.store("lease", Put::new("held").expiry(hours(1)));
    let mut wait = Some(1);
    let outcome = install.atomically(|call| {
        let lease = call.text("lease").unwrap_or("free".into());
        world.advance_hours(wait.take().unwrap_or(0));
        call.try_set("seen", lease)
    });
    outcome.unwrap();
    assert_eq!(install.text("seen").unwrap(), "free");
}

fn a_failure_that_rests_on_a_stale_read_is_not_reported(world: &World) {
    let failures: [fn(&Call) -> Result<String>; 3] = [
        |_| Err("nothing there".into()),
        |_| panic!("a trap"),
        |call| {
            (0..)
                .try_for_each(|n: u32| call.try_set(&n.to_string(), "").map(drop))
                .map(|()| "".into())
        },
    ];
    for fail in failures {
        let install = world.atomic_install();
        let rival = install.on_another_runner();
        let outcome = install.atomically(|call| match call.text("k") {
            Some(found) => Ok(found),
            None => rival.try_set("k", "there").and_then(|_| fail(&*call)),
        });
        assert_eq!(outcome, Ok("there".into()));
        assert_eq!(install.keys(|_| {}), ["k"]);
    }
}

fn racing_calls_lose_no_update_and_overbook_nothing(world: &World) {
    const SEATS: usize = 5;
    let install = world.atomic_install();
    let runners = [&install, &install.on_another_runner()];
    let booked = race(16, |caller| {
        let runner = runners[caller % 2];
        runner.increment("a", "count", 100, Expiry::Never).unwrap();
        let count = runner.atomically(|call| {
            let count: i64 = call.text("count").unwrap().parse().unwrap();
            call.try_set("count", (count + 1).to_string())
        });
        count.unwrap();
        runner.atomically(|call| {
            let is_free = call.keys(|q| q.prefix = Some("seat/".into())).len() < SEATS;
            is_free.then(|| call.set(&format!("seat/{caller}"), "1"));
            Ok(is_free)
        })
    });
    assert_eq!(install.text("count").unwrap(), "1616");
    assert_eq!(booked.into_iter().filter(|it| it.clone().unwrap()).count(), SEATS);
    assert_eq!(install.keys(|_| {}).len(), SEATS + 1);
}
