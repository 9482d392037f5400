//! A call sees its own writes, and nobody else does until it commits.

use std::fmt::Debug;

use cubbyhole_rules::{Expiry, Guard, Put};
use cubbyhole_sdk::Conflict;

use super::{Call, with_keys};
use crate::{
    backends::{Page, Row, World},
    support::*,
};

on_all!(
    gets_see_own_writes,
    lists_see_own_writes_in_both_directions,
    a_metadata_filter_sees_own_writes,
    pages_stay_full_across_own_deletes,
    queries_see_own_objects,
    settings_and_secrets_see_own_writes,
    usage_counts_own_writes,
    delete_prefix_takes_own_and_stored_keys,
    guards_and_schemas_are_judged_at_the_write,
);

/// Asserts that `read` gives `expected` after `write`: within the call, and to others only once
/// the call has committed.
#[track_caller]
fn assert_sees<T: PartialEq + Debug>(
    install: &Call,
    write: impl Fn(&Call),
    read: impl Fn(&Call) -> T,
    expected: T,
) {
    let before = read(install);
    assert_ne!(before, expected);
    let seen = install.atomically(|call| {
        write(&*call);
        Ok((read(&*call), read(install)))
    });
    let (within, outside) = seen.unwrap();
    assert_eq!((&within, &outside), (&expected, &before));
    assert_eq!(read(install), expected);
}

fn delete(call: &Call, key: &str) {
    assert_eq!(call.delete("a", key, Guard::None), Ok(Ok(true)));
}

/// Each page as `key=value key=value`, with a bar between pages.
fn shown(pages: Vec<Page>) -> String {
    let row = |row: &Row| match row.value {
        Some(_) => format!("{}={}", row.key, row.text()),
        None => row.key.clone(),
    };
    let page = |page: &Page| page.rows.iter().map(row).collect::<Vec<_>>().join(" ");
    pages.iter().map(page).collect::<Vec<_>>().join(" | ")
}

fn gets_see_own_writes(world: &World) {
    const KEYS: [&str; 6] = ["changed", "gone", "kept", "new", "count", "brief"];
    let write = |call: &Call| {
        call.set("changed", "1");
        call.set("changed", "2");
        delete(call, "gone");
        call.set("new", "3");
        call.increment("a", "count", 2, Expiry::Never).unwrap();
        call.increment("a", "count", 2, Expiry::Never).unwrap();
        call.set("brief", "5");
        delete(call, "brief");
    };
    let read = |call: &Call| {
        assert_eq!(call.get_many("a", &KEYS).unwrap(), KEYS.map(|key| call.row(key)));
        KEYS.map(|key| call.text(key).unwrap_or("-".into())).join(" ")
    };
    assert_sees(&*with_keys(world, &KEYS[..3]), write, read, "2 - old 3 4 -".into());
}

fn lists_see_own_writes_in_both_directions(world: &World) {
    let write = |call: &Call| {
        for key in ["a", "p/2", "p/3", "p/\u{10ffff}", "z"] {
            call.set(key, "new");
        }
        delete(call, "p/1");
        call.put("b", "p/0", Put::new("elsewhere"), Guard::None).unwrap().unwrap();
    };
    let read = |call: &Call| {
        let prefix = || Some("p/".to_owned());
        [
            call.pages(|q| q.limit = Some(3)),
            call.pages(|q| (q.limit, q.reverse) = (Some(3), true)),
            call.pages(|q| (q.prefix, q.limit, q.include_values) = (prefix(), Some(2), true)),
            // So large a page fetches its values apart from its keys.
            call.pages(|q| (q.prefix, q.limit, q.include_values) = (prefix(), Some(999), true)),
            call.pages(|q| (q.start, q.end) = (Some("p/2".into()), Some("p/4".into()))),
        ]
        .map(shown)
    };
    let expected = [
        "a p/2 p/3 | p/4 p/\u{10ffff} q | z",
        "z q p/\u{10ffff} | p/4 p/3 p/2 | a",
        "p/2=new p/3=new | p/4=old p/\u{10ffff}=new",
        "p/2=new p/3=new p/4=old p/\u{10ffff}=new",
        "p/2 p/3",
    ];
    let install = with_keys(world, &["p/1", "p/3", "p/4", "q"]);
    assert_sees(&*install, write, read, expected.map(String::from));
}

fn a_metadata_filter_sees_own_writes(world: &World) {
    const RED: &str = r#"{"colour":"red"}"#;
    let red = || Put::new("1").metadata(RED.to_owned());
    let install = with_keys(world, &["joins"]);
    install.store_all(["leaves", "stays"].into_iter().map(|key| (key.into(), red())));
    let write = |call: &Call| {
        call.store("joins", red());
        call.store("new", red());
        call.set("leaves", "1");
    };
    let read =
        |call: &Call| shown(call.pages(|q| (q.metadata, q.limit) = (Some(RED.into()), Some(2))));
    assert_sees(&*install, write, read, "joins new | stays".into());
}

fn pages_stay_full_across_own_deletes(world: &World) {
    let install = world.atomic_install();
    install.store_all((10..50).map(|n| (n.to_string(), Put::new("1"))));
    let write = |call: &Call| {
        (10..50).filter(|n| ![19, 20, 41].contains(n)).for_each(|n| delete(call, &n.to_string()));
        call.set("30", "again");
    };
    let read = |call: &Call| {
        [false, true]
            .map(|reverse| shown(call.pages(|q| (q.limit, q.reverse) = (Some(2), reverse))))
    };
    assert_sees(&*install, write, read, ["19 20 | 30 41", "41 30 | 20 19"].map(String::from));
}

fn queries_see_own_objects(world: &World) {
    let install = world.atomic_install();
    let [moves, goes, returns, _] = [1, 2, 3, 4].map(|n| install.add_note(n));
    let write = |call: &Call| {
        call.set_note(&moves, 9);
        call.delete_object("note", &goes, Guard::None).unwrap().unwrap();
        call.set_note(&returns, 7);
        call.set_note(&returns, 3);
        let new = call.add_note(0);
        call.set_note(&new, 5);
        assert_eq!(call.object("note", &new).unwrap().unwrap().text(), note(5));
    };
    let read = |call: &Call| {
        [
            call.notes(|_| {}),
            call.notes(|q| q.reverse = true),
            call.notes(|q| q.field = None),
            call.notes(|q| q.equals = Some("1".into())),
        ]
    };
    let expected: [&[i64]; 4] = [&[3, 4, 5, 9], &[9, 5, 4, 3], &[9, 3, 4, 5], &[]];
    assert_sees(&*install, write, read, expected.map(|all| all.iter().map(note).collect()));
}

fn settings_and_secrets_see_own_writes(world: &World) {
    let install = world.atomic_install();
    install.set_setting("size", "5").unwrap();
    install.set_secret("old", b"1").unwrap();
    let write = |call: &Call| {
        assert_eq!((call.delete_setting("size"), call.delete_secret("old")), (Ok(true), Ok(true)));
        call.set_setting("extra", "true").unwrap();
        call.set_secret("new", b"2").unwrap();
    };
    let read = |call: &Call| {
        let settings = (call.setting("size").unwrap(), call.settings().unwrap());
        (settings, ["old", "new"].map(|it| call.secret(it).unwrap()), call.secret_names().unwrap())
    };
    let all = vec![("extra".into(), "true".into()), ("size".into(), "30".into())];
    let expected = ((Some("30".into()), all), [None, Some(b"2".into())], vec!["new".into()]);
    assert_sees(&*install, write, read, expected);
}

fn usage_counts_own_writes(world: &World) {
    let install = with_keys(world, &["x", "y"]);
    install.store("expired", Put::new("1").expiry(hours(1)));
    world.advance_hours(1);
    let write = |call: &Call| {
        call.set("x", "longer");
        delete(call, "y");
        call.set("expired", "");
        call.put("b", "z", Put::new("1"), Guard::None).unwrap().unwrap();
    };
    let read = |call: &Call| {
        let usage = call.usage().unwrap();
        [&usage.install, &usage.namespaces[0].allowance].map(|used| (used.keys, used.bytes))
    };
    assert_sees(&*install, write, read, [(3, 16), (2, 14)]);
}

fn delete_prefix_takes_own_and_stored_keys(world: &World) {
    let install = with_keys(world, &["q"]);
    // More than one of its batches.
    install.store_all((0..600).map(|n| (format!("p/{n}"), Put::new("1"))));
    let write = |call: &Call| {
        call.set("p/own", "1");
        delete(call, "p/7");
        assert_eq!(call.delete_prefix("a", "p/"), Ok(600));
        call.set("p/after", "1");
    };
    let read = |call: &Call| shown(call.pages(|q| q.limit = Some(1000)));
    assert_sees(&*install, write, read, "p/after q".into());
}

fn guards_and_schemas_are_judged_at_the_write(world: &World) {
    let install = world.atomic_install();
    let stored = install.set("k", "0");
    let write = |call: &Call| {
        let put = |value, guard| call.put("a", "k", Put::new(value), guard).unwrap();
        assert_eq!(put("1", Guard::Absent), Err(Conflict::AlreadyExists(stored.clone())));
        let own = put("2", Guard::Etag(stored.etag.clone())).unwrap();
        assert_eq!(put("3", Guard::Revision(1)), Err(Conflict::Mismatch(own.clone())));
        put("4", Guard::Etag(own.etag)).unwrap();

        assert_invalid(call.put("whole", "k", Put::new("1.5"), Guard::None), "schema");
        let undone = [put_step("a", "half", "1"), put_step("a", "k", "5").guard(Guard::Absent)];
        assert_eq!(call.transact(&undone).unwrap().unwrap_err().step, 1);
    };
    let read = |call: &Call| {
        (shown(call.pages(|q| q.include_values = true)), call.get("whole", "k").unwrap())
    };
    assert_sees(&*install, write, read, ("k=4".into(), None));
}
