//! What an install can reach: its own namespaces, through the ports that it was granted.

use cubbyhole_rules::{Capability, Expiry, Guard, JobQuery, ListQuery, NewJob, ObjectQuery, Put};
use cubbyhole_sdk::{Conflict, Denial, Error, Result};

use crate::{
    backends::{Install, World},
    support::*,
};

on_all!(
    installs_share_nothing,
    only_declared_namespaces_exist,
    the_namespace_is_default_where_none_is_declared,
    undeclared_namespaces_are_well_named_and_32_at_most,
    each_operation_needs_its_own_capability,
    an_archive_stops_everything_but_the_clock,
);

const EVERYTHING: &str = "
    capabilities = [
        'storage', 'settings', 'settings.write', 'secrets', 'secrets.write', 'objects', 'jobs',
    ]
    namespaces = { a = {}, b = {} }
    settings.k = {}
    objects.a = { indexes = ['n'] }";

/// Tries every operation, beside the capability that it needs.
fn try_everything(install: &dyn Install) -> Vec<(Capability, Result<()>)> {
    use Capability::*;
    let any = || Guard::None;
    vec![
        (Storage, install.get("a", "k").map(drop)),
        (Storage, install.get_many("a", &["k"]).map(drop)),
        (Storage, install.list("a", &ListQuery::default()).map(drop)),
        (Storage, install.usage().map(drop)),
        (Storage, install.put("a", "k", Put::new("2"), any()).map(drop)),
        (Storage, install.increment("a", "k", 1, Expiry::Never).map(drop)),
        (Storage, install.expire("a", "k", hours(1), any()).map(drop)),
        (Storage, install.transact(&[put_step("a", "k", "2")]).map(drop).map_err(|(_, e)| e)),
        (Storage, install.delete("a", "k", any()).map(drop)),
        (Storage, install.delete_prefix("a", "").map(drop)),
        (Settings, install.setting("k").map(drop)),
        (Settings, install.settings().map(drop)),
        (SettingsWrite, install.set_setting("k", "2")),
        (SettingsWrite, install.delete_setting("k").map(drop)),
        (Secrets, install.secret("k").map(drop)),
        (Secrets, install.secret_names().map(drop)),
        (SecretsWrite, install.set_secret("k", b"2")),
        (SecretsWrite, install.delete_secret("k").map(drop)),
        (Objects, install.create_object("a", "{}").map(drop)),
        (Objects, install.object("a", "k").map(drop)),
        (Objects, install.update_object("a", "k", "{}", any()).map(drop)),
        (Objects, install.delete_object("a", "k", any()).map(drop)),
        (Objects, install.query_objects("a", &ObjectQuery::default()).map(drop)),
        (Jobs, install.enqueue(&NewJob::new("plain", "")).map(drop)),
        (Jobs, install.job("k").map(drop)),
        (Jobs, install.job_page(&JobQuery::default()).map(drop)),
        (Jobs, install.cancel("k").map(drop)),
        (Jobs, install.cancel_key("k").map(drop)),
    ]
}

fn installs_share_nothing(world: &World) {
    let install = world.install_with(EVERYTHING);
    let stamp = install.set("k", "1");
    install.set_setting("k", "1").unwrap();
    install.set_secret("k", b"1").unwrap();
    let (id, _) = install.create_object("a", r#"{"n":1}"#).unwrap();
    let usage = install.usage();
    assert_eq!(install.get("b", "k"), Ok(None));
    assert_eq!((install.keys(|_| {}), install.row(&id)), (vec!["k".into()], None));

    for other in [install.sibling(), world.install_with(EVERYTHING)] {
        assert_eq!((other.row("k"), other.keys(|_| {})), (None, vec![]));
        assert_eq!((other.setting("k"), other.secret("k")), (Ok(None), Ok(None)));
        assert_eq!(other.object("a", &id), Ok(None));
        let mut indexed = ObjectQuery::default();
        indexed.field = Some("n".into());
        assert_eq!(other.query_objects("a", &indexed).unwrap().rows, []);
        let stolen = other.delete("a", "k", Guard::Etag(stamp.etag.clone()));
        assert_eq!(stolen, Ok(Err(Conflict::Missing)));
        assert_eq!(other.delete_object("a", &id, Guard::None), Ok(Ok(false)));
        try_everything(&*other).into_iter().for_each(|(_, result)| result.unwrap());
    }
    assert_eq!((install.row("k").unwrap().stamp, install.usage()), (stamp, usage));
    assert_eq!(install.setting("k"), Ok(Some("1".into())));
    assert_eq!(install.secret("k"), Ok(Some(b"1".into())));
}

fn only_declared_namespaces_exist(world: &World) {
    let install = world.install_with(EVERYTHING);
    for namespace in ["c", "default", "A", "", "$secrets", "$settings", "@a", "#a/n"] {
        assert_invalid(install.get(namespace, "k"), "namespace");
        assert_invalid(install.list(namespace, &ListQuery::default()), "namespace");
        assert_invalid(install.put(namespace, "k", Put::new("1"), Guard::None), "namespace");
        assert_invalid(install.delete_prefix(namespace, ""), "namespace");
    }
}

fn the_namespace_is_default_where_none_is_declared(world: &World) {
    let install = world.install_with("capabilities = ['alga.storage']");
    assert_eq!(install.increment("default", "n", 1, Expiry::Never).unwrap().value, 1);
    assert_invalid(install.get("a", "n"), "`default`");
}

fn undeclared_namespaces_are_well_named_and_32_at_most(world: &World) {
    let install = world.install_with("capabilities = ['storage']\nallow_undeclared = true");
    let count = |namespace: &str, expiry| install.increment(namespace, "n", 1, expiry);
    for namespace in ["_a", "-a", "a.b", "$secrets", &"a".repeat(65)] {
        assert_invalid(count(namespace, Expiry::Never), "1 to 64");
    }
    count(&"a".repeat(64), hours(1)).unwrap();
    for number in 1..32 {
        count(&format!("{number}_-"), Expiry::Never).unwrap();
    }
    assert_invalid(count("one-more", Expiry::Never), "32");
    world.advance_hours(1);
    count("one-more", Expiry::Never).unwrap();
}

fn each_operation_needs_its_own_capability(world: &World) {
    for denied in Capability::ALL.iter().filter(|port| **port != Capability::Http) {
        let install = world.install_with(EVERYTHING);
        install.deny(*denied);
        let refusal = Error::Unauthorized(Denial::Capability(denied.name().into()));
        for (index, (needed, result)) in try_everything(&*install).into_iter().enumerate() {
            let expected = (needed == *denied).then(|| refusal.clone());
            assert_eq!(result.err(), expected, "operation {index} without {denied}");
        }
    }
}

fn an_archive_stops_everything_but_the_clock(world: &World) {
    let install = world.install_with(EVERYTHING);
    let kept = install.set("k", "1");
    install.store("brief", Put::new("1").expiry(hours(1)));
    install.set_archived(true);
    for (index, (_, result)) in try_everything(&*install).into_iter().enumerate() {
        assert_eq!(result, Err(Error::Unauthorized(Denial::Archived)), "operation {index}");
    }
    world.advance_hours(1);
    install.set_archived(false);
    assert_eq!((install.row("k").unwrap().stamp, install.row("brief")), (kept, None));
}
