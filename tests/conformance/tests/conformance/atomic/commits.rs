//! What the end of a call stores: all or nothing, under the quotas, with the commit's times.

use std::panic::{AssertUnwindSafe, catch_unwind};

use cubbyhole_rules::{Expiry, Guard, Put};
use cubbyhole_sdk::{Denial, Error, QuotaLevel, QuotaUnit, Result, Stamp};

use super::Call;
use crate::{backends::World, support::*};

on_all!(
    an_error_or_a_panic_writes_nothing_on_any_port,
    an_archive_before_the_commit_refuses_it,
    each_quota_is_judged_at_the_commit,
    a_quota_bounds_what_the_whole_call_adds,
    room_that_a_rival_took_meanwhile_is_gone,
    the_revision_and_etag_that_a_write_returns_are_stored,
    times_count_from_the_commit,
    a_record_that_is_deleted_and_put_again_is_new,
);

fn an_error_or_a_panic_writes_nothing_on_any_port(world: &World) {
    let install = world.atomic_install();
    install.set("old", "1");
    let everything = || {
        let named = (install.settings(), install.secret_names());
        (install.pages(|_| {}), install.notes(|_| {}), named, install.usage())
    };
    let before = everything();
    let write_and = |end: fn() -> Result<()>| {
        install.atomically(|call| {
            call.delete_prefix("a", "")?;
            call.set("new", "1");
            call.add_note(1);
            call.set_setting("size", "1")?;
            call.set_secret("key", b"1")?;
            end()
        })
    };
    assert_eq!(write_and(|| Err("no".into())), Err("no".into()));
    assert!(catch_unwind(AssertUnwindSafe(|| write_and(|| panic!("a trap")))).is_err());
    assert_eq!(everything(), before);
    assert_eq!(install.atomically(|call| Ok(call.keys(|_| {}))).unwrap(), ["old"]);
}

fn an_archive_before_the_commit_refuses_it(world: &World) {
    let install = world.atomic_install();
    let refused = install.atomically(|call| {
        call.try_set("k", "1")?;
        install.set_archived(true);
        Ok(())
    });
    assert_eq!(refused, Err(Error::Unauthorized(Denial::Archived)));
    install.set_archived(false);
    assert_eq!(install.row("k"), None);
}

fn each_quota_is_judged_at_the_commit(world: &World) {
    for level in [QuotaLevel::Namespace, QuotaLevel::Install, QuotaLevel::Tenant] {
        let install = world.atomic_install();
        install.set_quota_at(level, keys(2));
        install.set("old", "1");
        let mut has_ended = false;
        let refused = install.atomically(|call| {
            call.set("x", "1");
            call.set("y", "1");
            has_ended = true;
            Ok(())
        });
        assert_eq!((refused, has_ended), (Err(over(level, QuotaUnit::Keys, 1, 2)), true));
        assert_eq!(install.keys(|_| {}), ["old"]);
    }
}

fn a_quota_bounds_what_the_whole_call_adds(world: &World) {
    let install = world.atomic_install();
    install.set_quota(keys(2));
    install.set("old", "1");
    install.store("expired", Put::new("1").expiry(hours(1)));
    world.advance_hours(1);
    let outcome = install.atomically(|call| {
        for key in ["a", "b", "brief"] {
            call.set(key, "1");
        }
        call.delete("a", "brief", Guard::None)?.unwrap();
        call.delete("a", "old", Guard::None)
    });
    assert_eq!(outcome, Ok(Ok(true)));
    assert_eq!(install.keys(|_| {}), ["a", "b"]);
}

fn room_that_a_rival_took_meanwhile_is_gone(world: &World) {
    let install = world.atomic_install();
    install.set_quota(keys(1));
    let rival = install.on_another_runner();
    let refused = install.atomically(|call| {
        call.set("mine", "1");
        rival.try_set("theirs", "1")
    });
    assert_eq!(refused, Err(over(QuotaLevel::Install, QuotaUnit::Keys, 1, 1)));
    assert_eq!(install.keys(|_| {}), ["theirs"]);
}

fn stamp(install: &Call, key: &str) -> Stamp {
    install.row(key).unwrap().stamp
}

fn the_revision_and_etag_that_a_write_returns_are_stored(world: &World) {
    let install = world.atomic_install();
    install.set("old", "1");
    let returned = install.atomically(|call| {
        call.set("old", "2");
        let count = call.increment("a", "count", 1, Expiry::Never)?.stamp;
        Ok(([call.set("old", "3"), count], call.create_object("note", "{}")?))
    });
    let ([old, count], (id, object)) = returned.unwrap();
    assert_eq!([old.revision, count.revision, object.revision], [3, 1, 1]);
    let stored = [
        stamp(&*install, "old"),
        stamp(&*install, "count"),
        install.object("note", &id).unwrap().unwrap().stamp,
    ];
    let version = |stamp: Stamp| (stamp.revision, stamp.etag);
    assert_eq!(stored.map(version), [old, count, object].map(version));
}

fn times_count_from_the_commit(world: &World) {
    let install = world.atomic_install();
    let [kept, counted] =
        ["kept", "counted"].map(|it| install.store(it, Put::new("1").expiry(hours(9))));
    let mut wait = Some(2);
    let provisional = install.atomically(|call| {
        call.store("kept", Put::new("2").expiry(Expiry::Keep));
        call.increment("a", "counted", 1, hours(1))?;
        call.store("new", Put::new("1").expiry(hours(1)));
        let new = call.store("new", Put::new("2").expiry(Expiry::Keep));
        world.advance_hours(wait.take().unwrap_or(0));
        Ok(new)
    });
    let provisional = provisional.unwrap();
    assert_eq!(provisional.expires_at, Some(provisional.updated_at + HOUR_MILLIS));

    let new = stamp(&*install, "new");
    let committed = new.updated_at;
    assert!(committed >= kept.updated_at + 2 * HOUR_MILLIS);
    assert_eq!((new.created_at, new.expires_at), (committed, Some(committed + HOUR_MILLIS)));
    for (key, before) in [("kept", kept), ("counted", counted)] {
        let Stamp { created_at, updated_at, expires_at, .. } = stamp(&*install, key);
        assert_eq!((created_at, updated_at), (before.created_at, committed));
        assert_eq!(expires_at, before.expires_at);
    }
}

fn a_record_that_is_deleted_and_put_again_is_new(world: &World) {
    let install = world.atomic_install();
    let first = install.store("k", Put::new("1").expiry(hours(9)));
    world.advance_hours(1);
    let outcome = install.atomically(|call| {
        call.delete("a", "k", Guard::None)?.unwrap();
        call.put("a", "k", Put::new("2").expiry(Expiry::Keep), Guard::Absent)
    });
    assert_eq!(outcome.unwrap().unwrap().revision, 1);
    let again = stamp(&*install, "k");
    assert_eq!((again.revision, again.created_at, again.expires_at), (1, again.updated_at, None));
    assert!(again.created_at > first.created_at && again.etag != first.etag);
}
