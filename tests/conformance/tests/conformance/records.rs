//! Gets, puts, deletes, increments and their guards.

use std::collections::BTreeSet;

use cubbyhole_rules::{Expiry, Guard, Put};
use cubbyhole_sdk::Conflict;

use crate::{backends::World, support::*};

on_all!(
    each_write_makes_a_new_version,
    values_come_back_byte_for_byte,
    keys_are_any_text_but_nul,
    values_and_metadata_have_limits,
    a_failed_guard_tells_what_is_there,
    an_etag_does_not_come_back_after_a_delete,
    one_of_fifty_callers_on_two_runners_creates_the_key,
    get_many_answers_in_the_order_asked,
    an_increment_counts_from_zero_and_keeps_the_metadata,
    only_a_64_bit_integer_can_be_incremented,
    concurrent_increments_on_two_runners_all_count,
);

fn each_write_makes_a_new_version(world: &World) {
    let install = world.install();
    assert_eq!(install.row("k"), None);
    let first = install.store("k", Put::new("1").metadata(r#"{"a":1}"#.to_owned()));
    assert_eq!((first.revision, first.updated_at, first.expires_at), (1, first.created_at, None));
    assert_eq!(install.row("k").unwrap().stamp, first);

    world.advance_hours(1);
    let second = install.set("k", "1");
    assert_eq!((second.revision, second.created_at), (2, first.created_at));
    assert_eq!((second.updated_at - first.updated_at) / HOUR_MILLIS, 1);
    assert_ne!(second.etag, first.etag);
    assert_eq!(install.row("k").map(|row| (row.stamp, row.metadata)), Some((second, None)));

    assert_eq!(install.delete("a", "k", Guard::None), Ok(Ok(true)));
    assert_eq!(install.delete("a", "k", Guard::None), Ok(Ok(false)));
    assert_eq!(install.row("k"), None);
}

fn values_come_back_byte_for_byte(world: &World) {
    let install = world.install();
    let json = r#"{"id":12345678901234567890123,"s":"\u0000","b":1.10,"a":1e400}"#;
    for value in [json.into(), b" null\n".to_vec(), Vec::new(), (0..=255).collect()] {
        install.store("k", Put::new(value.clone()).metadata(json.to_owned()));
        let row = install.row("k").unwrap();
        assert_eq!((row.value.as_ref(), row.metadata.as_deref()), (Some(&value), Some(json)));
        let listed = install.pages(|q| (q.include_values, q.include_metadata) = (true, true));
        assert_eq!(listed[0].rows, [row]);
    }
}

fn keys_are_any_text_but_nul(world: &World) {
    let install = world.install();
    let longest = "\u{1f980}".repeat(255);
    let keys =
        ["k", "K", "k ", "é", "e\u{301}", "*", "a/b", "'; --", "\"{,}", "\n", "NULL", &longest];
    for key in keys {
        assert_eq!(install.set(key, key).revision, 1);
    }
    let read = install.get_many("a", &keys).unwrap();
    assert_eq!(read.iter().flatten().map(|row| row.text()).collect::<Vec<_>>(), keys);

    for (key, mentions) in [(&*"k".repeat(256), "255"), ("", "1 to 255"), ("k\0", "NUL")] {
        assert_invalid(install.try_set(key, "1"), mentions);
        assert_invalid(install.get("a", key), mentions);
        assert_invalid(install.get_many("a", &["k", key]), mentions);
        assert_invalid(install.delete("a", key, Guard::None), mentions);
        assert_invalid(install.increment("a", key, 1, Expiry::Never), mentions);
        assert_invalid(install.expire("a", key, Expiry::Never, Guard::None), mentions);
    }
    assert_eq!(install.keys(|_| {}).len(), keys.len());
}

fn values_and_metadata_have_limits(world: &World) {
    let install = world.install();
    let largest = install.store("k", Put::new(vec![0; 65_536]).metadata(object_of(4096)));
    let with = |metadata: &str| {
        install.put("a", "k", Put::new("1").metadata(metadata.to_owned()), Guard::None)
    };
    assert_eq!(install.try_set("k", vec![0; 65_537]), Err(too_large("value", 65_537, 65_536)));
    assert_eq!(with(&object_of(4097)), Err(too_large("metadata", 4097, 4096)));
    for metadata in ["[]", "null", "{", ""] {
        assert_invalid(with(metadata), "JSON object");
    }
    assert_eq!(install.row("k").unwrap().stamp, largest);
}

fn a_failed_guard_tells_what_is_there(world: &World) {
    let install = world.install();
    let put = |guard| install.put("a", "k", Put::new("new"), guard).unwrap();
    let assert_all_fail = |guard: Guard, conflict: Conflict| {
        assert_eq!(put(guard.clone()), Err(conflict.clone()));
        assert_eq!(install.delete("a", "k", guard.clone()), Ok(Err(conflict.clone())));
        assert_eq!(install.expire("a", "k", hours(1), guard), Ok(Err(conflict)));
    };
    assert_all_fail(Guard::Revision(0), Conflict::Missing);
    assert_all_fail(Guard::Revision(1), Conflict::Missing);
    assert_all_fail(Guard::Etag("any".into()), Conflict::Missing);
    assert_eq!(install.delete("a", "k", Guard::Absent), Ok(Ok(false)));

    let first = put(Guard::Absent).unwrap();
    assert_all_fail(Guard::Absent, Conflict::AlreadyExists(first.clone()));
    for guard in [Guard::Revision(2), Guard::Revision(u64::MAX), Guard::Etag("\0 no etag".into())] {
        assert_all_fail(guard, Conflict::Mismatch(first.clone()));
    }

    let second = put(Guard::Revision(1)).unwrap();
    assert_all_fail(Guard::Etag(first.etag), Conflict::Mismatch(second.clone()));
    let third = put(Guard::Etag(second.etag)).unwrap();
    assert_eq!(install.delete("a", "k", Guard::Etag(third.etag)), Ok(Ok(true)));
}

fn an_etag_does_not_come_back_after_a_delete(world: &World) {
    let install = world.install();
    install.set("a", "1");
    let read = install.row("a").unwrap().stamp;
    install.delete("a", "a", Guard::None).unwrap().unwrap();
    let again = install.set("a", "1");
    assert_eq!(again.revision, read.revision);
    let outcome = install.put("a", "a", Put::new("2"), Guard::Etag(read.etag));
    assert_eq!(outcome, Ok(Err(Conflict::Mismatch(again))));
}

fn one_of_fifty_callers_on_two_runners_creates_the_key(world: &World) {
    let install = world.install();
    let runners = [&install, &install.on_another_runner()];
    let outcomes = race(50, |caller| {
        runners[caller % 2].put("a", "leader", Put::new(caller.to_string()), Guard::Absent).unwrap()
    });
    let leader = install.row("leader").unwrap();
    let mut expected = vec![Err(Conflict::AlreadyExists(leader.stamp.clone())); 50];
    expected[leader.text().parse::<usize>().unwrap()] = Ok(leader.stamp.clone());
    assert_eq!(outcomes, expected);
}

fn get_many_answers_in_the_order_asked(world: &World) {
    let install = world.install();
    install.set("x", "1");
    install.set("y", "2");
    let (x, y) = (install.row("x"), install.row("y"));
    let rows = install.get_many("a", &["y", "none", "x", "y"]);
    assert_eq!(rows, Ok(vec![y.clone(), None, x.clone(), y]));
    assert_eq!(install.get_many("a", &[]), Ok(vec![]));
    assert_eq!(install.get_many("a", &["x"; 100]), Ok(vec![x; 100]));
    assert_invalid(install.get_many("a", &["x"; 101]), "100");
}

fn an_increment_counts_from_zero_and_keeps_the_metadata(world: &World) {
    let install = world.install();
    let add = |key, delta| install.increment("a", key, delta, Expiry::Never).unwrap();
    let counts = [5, -7, 0].map(|delta| add("n", delta));
    assert_eq!(counts.map(|n| (n.value, n.stamp.revision)), [(5, 1), (-2, 2), (-2, 3)]);
    assert_eq!(install.text("n").unwrap(), "-2");

    install.store("m", Put::new("9223372036854775806").metadata(r#"{"a":1}"#.to_owned()));
    assert_eq!(add("m", 1).value, i64::MAX);
    assert_eq!(install.row("m").unwrap().metadata.unwrap(), r#"{"a":1}"#);
}

fn only_a_64_bit_integer_can_be_incremented(world: &World) {
    let install = world.install();
    let (max, min, past_max) =
        ("9223372036854775807", "-9223372036854775808", "9223372036854775808");
    let values = [r#""abc""#, "1.5", r#""1""#, "null", "", max].map(|value| (value, 1));
    for (value, delta) in values.into_iter().chain([(min, -1), (past_max, -1)]) {
        install.set("n", value);
        let before = install.row("n");
        assert_invalid(install.increment("a", "n", delta, Expiry::Never), max);
        assert_eq!(install.row("n"), before);
    }
}

fn concurrent_increments_on_two_runners_all_count(world: &World) {
    let install = world.install();
    let runners = [&install, &install.on_another_runner()];
    let counts = race(64, |caller| {
        [(); 3].map(|()| runners[caller % 2].increment("a", "n", 1, Expiry::Never).unwrap().value)
    });
    assert_eq!(BTreeSet::from_iter(counts.into_iter().flatten()), (1..=192).collect());
    assert_eq!(runners.map(|runner| runner.text("n").unwrap()), ["192", "192"]);
}
