use cubbyhole_rules::{Action, Expiry, Guard, Put, Quota, Step};
use cubbyhole_sdk::{
    Error, QuotaLevel, QuotaUnit,
    storage::{Allowance, NamespaceUsage},
};

use crate::{backends::World, support::*};

on_all!(
    usage_counts_keys_values_and_metadata,
    each_level_refuses_with_its_own_numbers,
    at_a_full_quota_one_of_twenty_callers_gets_the_free_slot,
    a_write_that_does_not_grow_passes_over_a_lowered_quota,
    a_transaction_is_judged_by_what_it_adds_in_all,
    expired_records_make_room_at_every_level,
    a_manifest_can_lower_a_quota_and_not_raise_it,
    settings_secrets_and_objects_count_toward_the_install,
);

fn bytes(most: u64) -> Quota {
    Quota::new(None, Some(most))
}

fn usage_counts_keys_values_and_metadata(world: &World) {
    let install = world.install();
    install.store("é", Put::new("123").metadata("{}".to_owned()));
    install.set("shrinks", "12345");
    install.set("shrinks", "1");
    install.increment("b", "n", -10, Expiry::Never).unwrap();
    let used = |keys, bytes| Allowance { keys, bytes, max_keys: 1_000_000, max_bytes: 1 << 30 };
    let share = |name: &str, allowance| NamespaceUsage { namespace: name.into(), allowance };
    let usage = install.usage().unwrap();
    assert_eq!(usage.install, used(3, 19));
    assert_eq!(usage.namespaces, [share("a", used(2, 15)), share("b", used(1, 4))]);
}

fn each_level_refuses_with_its_own_numbers(world: &World) {
    for (quota, unit, used) in [(keys(2), QuotaUnit::Keys, 2), (bytes(8), QuotaUnit::Bytes, 8)] {
        for level in [QuotaLevel::Namespace, QuotaLevel::Install, QuotaLevel::Tenant] {
            let install = world.install();
            install.set_quota_at(level, quota);
            install.set("x", "123");
            install.set("y", "123");
            let refusal = over(level, unit, used, used);
            assert_eq!(install.try_set("z", ""), Err(refusal.clone()));
            assert_eq!(install.increment("a", "z", 1, Expiry::Never), Err(refusal));
            assert_eq!(install.keys(|_| {}), ["x", "y"]);

            let in_another_namespace = install.put("b", "z", Put::new(""), Guard::None);
            assert_eq!(in_another_namespace.is_ok(), level == QuotaLevel::Namespace);
            assert_eq!(install.sibling().try_set("z", "").is_ok(), level != QuotaLevel::Tenant);
            world.install().set("z", "");
        }
    }
}

fn at_a_full_quota_one_of_twenty_callers_gets_the_free_slot(world: &World) {
    let install = world.install();
    install.set_quota(Quota::new(Some(3), Some(18)));
    for key in ["k01", "k02", "k03"] {
        install.set(key, "old");
    }
    install.set("k01", "new");
    assert_eq!(install.delete("a", "k02", Guard::None), Ok(Ok(true)));

    let runners = [&install, &install.on_another_runner()];
    let outcomes = race(20, |caller| runners[caller % 2].try_set(&format!("r{caller:02}"), "won"));
    let refusals: Vec<Error> = outcomes.into_iter().filter_map(Result::err).collect();
    assert_eq!(refusals, vec![over(QuotaLevel::Install, QuotaUnit::Keys, 3, 3); 19]);

    let pages = install.pages(|q| q.include_values = true);
    let rows = pages.iter().flat_map(|page| &page.rows);
    let sizes: Vec<u64> = rows.map(|row| (row.key.len() + row.text().len()) as u64).collect();
    let usage = install.usage().unwrap().install;
    assert_eq!((usage.keys, usage.bytes), (sizes.len() as u64, sizes.iter().sum()));
    assert_eq!((usage.keys, usage.bytes), (3, 18));
}

fn a_write_that_does_not_grow_passes_over_a_lowered_quota(world: &World) {
    let install = world.install();
    install.set("x", "123");
    install.set("y", "123");
    install.set_quota(Quota::new(Some(1), Some(1)));
    install.set("x", "321");
    install.set("x", "1");
    install.expire("a", "x", hours(1), Guard::None).unwrap().unwrap();
    assert_eq!(install.try_set("x", "12"), Err(over(QuotaLevel::Install, QuotaUnit::Bytes, 6, 1)));
    assert_eq!(install.delete("a", "y", Guard::None), Ok(Ok(true)));
}

fn a_transaction_is_judged_by_what_it_adds_in_all(world: &World) {
    let install = world.install();
    install.set_quota(keys(2));
    install.set("old", "1");
    let (x, y) = (put_step("a", "x", "1"), put_step("a", "y", "1"));
    let refusal = over(QuotaLevel::Install, QuotaUnit::Keys, 1, 2);
    assert_eq!(install.transact(&[x.clone(), y.clone()]), Err((Some(1), refusal)));
    assert_eq!(install.keys(|_| {}), ["old"]);
    install.transact(&[x, y, Step::new("a", "old", Action::Delete)]).unwrap().unwrap();
    assert_eq!(install.keys(|_| {}), ["x", "y"]);
}

fn expired_records_make_room_at_every_level(world: &World) {
    for level in [QuotaLevel::Namespace, QuotaLevel::Install, QuotaLevel::Tenant] {
        let (install, quota) = (world.install(), bytes(6000));
        let sibling = install.sibling();
        // They lie as far from the write as the level reaches.
        let (holder, namespace) = match level {
            QuotaLevel::Namespace => (&install, "a"),
            QuotaLevel::Install => (&install, "b"),
            QuotaLevel::Tenant => (&sibling, "b"),
        };
        install.set_quota_at(level, quota);
        let put = Action::Put(Put::new("1").expiry(hours(1)));
        let steps: Vec<Step> =
            (0..1200).map(|n| Step::new(namespace, format!("{n:04}"), put.clone())).collect();
        for steps in steps.chunks(100) {
            holder.transact(steps).unwrap().unwrap();
        }
        assert_eq!(install.try_set("k", ""), Err(over(level, QuotaUnit::Bytes, 6000, 6000)));

        world.advance_hours(1);
        install.set("k", vec![0; 5999]);
        assert_eq!(install.try_set("l", ""), Err(over(level, QuotaUnit::Bytes, 6000, 6000)));
    }
}

fn a_manifest_can_lower_a_quota_and_not_raise_it(world: &World) {
    let install = world.install_with(
        "capabilities = ['storage']
        max_keys = 5
        max_bytes = 2_000_000_000
        namespaces.a = { max_keys = 1 }",
    );
    install.set_quota(keys(10));
    install.set_namespace_quota("a", keys(10));
    let usage = install.usage().unwrap().install;
    assert_eq!((usage.max_keys, usage.max_bytes), (5, 1 << 30));
    install.set("x", "1");
    assert_eq!(install.try_set("y", "1"), Err(over(QuotaLevel::Namespace, QuotaUnit::Keys, 1, 1)));
    install.set_quota(keys(2));
    assert_eq!(install.usage().unwrap().install.max_keys, 2);
}

fn settings_secrets_and_objects_count_toward_the_install(world: &World) {
    const UUID_BYTES: u64 = 36;
    const SEAL_BYTES: u64 = 37;
    let install = world.install_with(
        "capabilities = ['storage', 'objects']
        settings = { one = {}, two = {} }
        objects.note = { indexes = ['n'] }",
    );
    install.set_quota(keys(3));
    install.operator_sets_setting("one", "1").unwrap();
    install.operator_sets_secret("one", b"12").unwrap();
    install.create_object("note", r#"{"n":1}"#).unwrap();
    let usage = install.usage().unwrap().install;
    assert_eq!((usage.keys, usage.bytes), (3, 4 + (5 + SEAL_BYTES) + (UUID_BYTES + 7)));

    let refusal = Err(over(QuotaLevel::Install, QuotaUnit::Keys, 3, 3));
    assert_eq!(install.operator_sets_setting("two", "1"), refusal);
    assert_eq!(install.operator_sets_secret("two", b"1"), refusal);
    assert_eq!(install.create_object("note", "{}").map(drop), refusal);
}
