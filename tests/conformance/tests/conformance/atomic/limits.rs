//! Each limit on a whole call, at its bound and one past it.

use cubbyhole_rules::{Guard, Put};
use cubbyhole_sdk::Result;

use super::Call;
use crate::{backends::World, support::*};

on_all!(
    a_call_reads_ten_thousand_rows,
    a_call_reads_sixteen_mebibytes,
    a_call_writes_a_thousand_keys,
    a_call_writes_four_mebibytes,
);

/// Asserts that `fill` reaches a limit, and that `more` then passes it and nothing is written.
#[track_caller]
fn assert_limit(install: &Call, fill: impl Fn(&Call), more: impl Fn(&Call), name: &str) {
    let attempt = |is_past: bool| -> Result<()> {
        install.atomically(|call| {
            fill(&*call);
            is_past.then(|| more(&*call));
            Ok(())
        })
    };
    let before = install.usage();
    assert_invalid(attempt(true), name);
    assert_eq!(install.usage(), before);
    assert_eq!(attempt(false), Ok(()));
    assert_ne!(install.usage(), before);
}

/// Records that count for 64 KiB each, with their keys.
fn large(count: usize) -> impl Iterator<Item = (String, Put)> {
    (0..count).map(|n| (format!("{n:04}"), Put::new(vec![0; 65_536 - 4])))
}

fn a_call_reads_ten_thousand_rows(world: &World) {
    let install = world.atomic_install();
    install.store_all((0..99).map(|n| (format!("listed {n}"), Put::new(""))));
    let absent: Vec<String> = (0..9900).map(|n| n.to_string()).collect();
    let absent: Vec<&str> = absent.iter().map(String::as_str).collect();
    let fill = |call: &Call| {
        // A row counts once, however often it is read. A write reads its row too.
        for _ in 0..2 {
            assert_eq!(call.keys(|q| q.limit = Some(1000)).len(), 99);
        }
        absent.chunks(100).for_each(|keys| drop(call.get_many("a", keys).unwrap()));
        call.set("written", "1");
    };
    assert_limit(&*install, fill, |call| drop(call.get("b", "k")), "10000 rows read");
}

fn a_call_reads_sixteen_mebibytes(world: &World) {
    let install = world.atomic_install();
    for (key, put) in large(256) {
        install.store(&key, put);
    }
    let fill = |call: &Call| {
        large(256).for_each(|(key, _)| assert!(call.row(&key).is_some()));
        call.set("0000", "smaller");
    };
    assert_limit(&*install, fill, |call| drop(call.get("b", "k")), "16 MiB read");
}

fn a_call_writes_a_thousand_keys(world: &World) {
    let install = world.atomic_install();
    install.set("old", "1");
    let fill = |call: &Call| {
        // A key counts once, however often it is written, and an index entry does not count.
        call.store_all((0..1200).map(|n| ((n % 999).to_string(), Put::new("1"))));
        call.add_note(1);
    };
    let delete = |call: &Call| drop(call.delete("a", "old", Guard::None));
    assert_limit(&*install, fill, delete, "1000 keys written");
}

fn a_call_writes_four_mebibytes(world: &World) {
    let fill =
        |call: &Call| large(64).chain(large(1)).for_each(|(key, put)| drop(call.store(&key, put)));
    let more = |call: &Call| drop(call.try_set("k", ""));
    assert_limit(&*world.atomic_install(), fill, more, "4 MiB written");
}
