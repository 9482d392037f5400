use cubbyhole_rules::{Action, Expiry, Guard, Put, Step};
use cubbyhole_sdk::{Conflict, storage::StepResult};

use crate::{backends::World, support::*};

on_all!(
    an_expired_lock_is_gone_without_a_sweep,
    no_operation_finds_an_expired_record,
    a_put_replaces_the_ttl_unless_it_keeps_it,
    expire_is_a_write_that_leaves_the_value,
    a_counters_ttl_is_set_when_it_is_created,
    a_ttl_out_of_range_names_the_limit,
    a_sweep_takes_only_what_has_expired,
);

fn an_expired_lock_is_gone_without_a_sweep(world: &World) {
    let install = world.install();
    let held = install.store("lock", Put::new("1").expiry(hours(2)));
    assert_eq!(held.expires_at, Some(held.updated_at + 2 * HOUR_MILLIS));
    world.advance_hours(1);
    assert_eq!(install.keys(|_| {}), ["lock"]);

    world.advance_hours(1);
    assert_eq!(install.row("lock"), None);
    assert!(install.keys(|_| {}).is_empty());
    let put = |guard| install.put("a", "lock", Put::new("2"), guard).unwrap();
    assert_eq!(put(Guard::Revision(1)), Err(Conflict::Missing));
    let taken = put(Guard::Absent).unwrap();
    assert_eq!((taken.revision, taken.created_at), (1, taken.updated_at));
    assert_eq!(put(Guard::Etag(held.etag)), Err(Conflict::Mismatch(taken)));
}

/// Each has a key of its own, since one that meets an expired record may delete it.
fn no_operation_finds_an_expired_record(world: &World) {
    let install = world.install();
    let keys = ["many", "delete", "increment", "expire", "keep", "check", "prefix"];
    install.store_all(keys.iter().map(|key| (key.to_string(), Put::new("7").expiry(hours(1)))));
    world.advance_hours(1);

    let usage = install.usage().unwrap().install;
    assert_eq!((usage.keys, usage.bytes), (0, 0));
    assert_eq!(install.get_many("a", &["many"]), Ok(vec![None]));
    assert_eq!(install.delete("a", "delete", Guard::None), Ok(Ok(false)));
    let count = install.increment("a", "increment", 1, Expiry::Never).unwrap();
    assert_eq!((count.value, count.stamp.revision, count.stamp.expires_at), (1, 1, None));
    let revived = install.expire("a", "expire", Expiry::Never, Guard::None);
    assert_eq!(revived, Ok(Err(Conflict::Missing)));
    assert_eq!(install.store("keep", Put::new("1").expiry(Expiry::Keep)).expires_at, None);
    let check = Step::new("a", "check", Action::Check).guard(Guard::Absent);
    assert_eq!(install.transact(&[check]), Ok(Ok(vec![StepResult::Checked(None)])));
    assert_eq!(install.delete_prefix("a", "prefix"), Ok(0));
}

fn a_put_replaces_the_ttl_unless_it_keeps_it(world: &World) {
    let install = world.install();
    let put = |expiry| install.store("k", Put::new("1").expiry(expiry));
    let first = put(hours(2));
    world.advance_hours(1);
    assert_eq!(put(Expiry::Keep).expires_at, first.expires_at);
    let renewed = put(hours(2));
    assert_eq!(renewed.expires_at, Some(renewed.updated_at + 2 * HOUR_MILLIS));
    assert_eq!(install.set("k", "1").expires_at, None);
    world.advance_hours(100);
    assert_eq!(install.row("k").unwrap().stamp.revision, 4);
}

fn expire_is_a_write_that_leaves_the_value(world: &World) {
    let install = world.install();
    let expire = |to, guard| install.expire("a", "k", to, guard).unwrap();
    assert_eq!(expire(hours(1), Guard::None), Err(Conflict::Missing));
    let first = install.store("k", Put::new("kept").metadata("{}".to_owned()));

    let second = expire(hours(1), Guard::Etag(first.etag.clone())).unwrap();
    assert_eq!((second.revision, second.expires_at), (2, Some(second.updated_at + HOUR_MILLIS)));
    assert_ne!(second.etag, first.etag);
    assert_eq!(expire(Expiry::Never, Guard::Revision(2)).unwrap().expires_at, None);
    world.advance_hours(2);
    let row = install.row("k").unwrap();
    assert_eq!((row.text(), row.metadata), ("kept".into(), Some("{}".into())));

    expire(hours(1), Guard::None).unwrap();
    world.advance_hours(1);
    assert_eq!(install.row("k"), None);
}

fn a_counters_ttl_is_set_when_it_is_created(world: &World) {
    let install = world.install();
    let count = |expiry| install.increment("a", "n", 1, expiry).unwrap();
    let first = count(hours(2));
    world.advance_hours(1);
    for later in [count(hours(9)), count(Expiry::Never)] {
        assert_eq!(later.stamp.expires_at, first.stamp.expires_at);
    }
    world.advance_hours(1);
    assert_eq!(count(hours(2)).value, 1);
}

fn a_ttl_out_of_range_names_the_limit(world: &World) {
    const LIMIT: &str = "1 to 2147483647";
    let install = world.install();
    let longest = install.store("n", Put::new("1").expiry(Expiry::Seconds(2_147_483_647)));
    assert_eq!(longest.expires_at, Some(longest.updated_at + 2_147_483_647_000));
    for ttl in [0, 2_147_483_648, u64::MAX].map(Expiry::Seconds) {
        assert_invalid(install.put("a", "n", Put::new("2").expiry(ttl), Guard::None), LIMIT);
        assert_invalid(install.increment("a", "n", 1, ttl), LIMIT);
        assert_invalid(install.expire("a", "n", ttl, Guard::None), LIMIT);
    }
    assert_eq!(install.row("n").unwrap().stamp, longest);
}

/// These reach the store only as text. The SDK's own tests cover a fractional `Duration`.
#[test]
fn a_negative_or_fractional_ttl_names_the_limit() {
    for ttl in ["0", "-1", "1.5", "2147483648"] {
        let message = ttl.parse::<Expiry>().unwrap_err().to_string();
        assert!(message.contains("1 to 2147483647"), "{message}");
    }
}

fn a_sweep_takes_only_what_has_expired(world: &World) {
    let install = world.install();
    for (key, expiry) in [("gone", hours(1)), ("later", hours(3)), ("renewed", hours(1))] {
        install.store(key, Put::new("1").expiry(expiry));
    }
    install.set("renewed", "2");
    world.advance_hours(2);
    let usage = install.usage().unwrap();
    world.sweep();
    assert_eq!(install.keys(|_| {}), ["later", "renewed"]);
    assert_eq!(install.usage(), Ok(usage));
}
