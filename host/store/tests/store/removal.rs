use cubbyhole_rules::{Denial, Error, Expiry, Guard, Put, Quota};
use cubbyhole_store::TokenScope;
use cubbyhole_testkit::{Backend, eventually, on_both};

use crate::world::*;

on_both!(
    each_hard_removal_leaves_the_database_as_it_was_before,
    a_teardown_that_is_cut_short_is_finished_by_the_sweeper,
    an_uninstall_stops_a_call_that_is_writing,
    an_archive_stops_access_on_every_runner_and_keeps_the_data,
);

async fn each_hard_removal_leaves_the_database_as_it_was_before(backend: Backend) {
    removals_leave_no_trace(&World::new(backend).await).await;
}

pub async fn removals_leave_no_trace(world: &World) {
    let store = &world.store;
    for path in ["acme/keep", "globex/keep"] {
        world.furnish(&world.install(path).await).await;
    }
    let before = world.database.dump().await;
    assert!(before.len() >= 10 && before["records"].len() >= 16, "{before:?}");

    let doomed = world.install("acme/doomed").await;
    world.furnish(&doomed).await;
    put_many(&doomed, "k", 2500, Expiry::Never).await;
    let removal = store.uninstall(doomed.install_id()).await.unwrap();
    assert_eq!((removal.installs, removal.freed.keys, removal.finished), (1, 2506, true));
    assert_eq!(world.database.dump().await, before);

    world.add(&DESK.replace("desk", "other")).await;
    world.furnish(&world.install_of("other", "acme/other").await).await;
    world.add(&DESK.replace("desk", "other").replace("1.0.0", "2.0.0")).await;
    world.furnish(&world.install_of("other", "globex/other").await).await;
    assert_eq!(store.remove_extension("other").await.unwrap().installs, 2);
    assert_eq!(world.database.dump().await, before);

    let (first, second) = (world.install("initech/a").await, world.install("initech/b").await);
    world.furnish(&first).await;
    world.furnish(&second).await;
    store.archive(second.install_id()).await.unwrap();
    store.create_token(TokenScope::Tenant(first.tenant_id()), "").await.unwrap();
    assert_eq!(store.delete_tenant(first.tenant_id()).await.unwrap().installs, 2);
    assert_eq!(world.database.dump().await, before);
    assert_says(store.delete_tenant(first.tenant_id()).await, "there is no tenant");
}

async fn a_teardown_that_is_cut_short_is_finished_by_the_sweeper(backend: Backend) {
    let world = World::new(backend).await;
    let keep = world.install("acme/keep").await;
    let before = world.database.dump().await;
    let doomed = world.install("acme/doomed").await;
    world.furnish(&doomed).await;
    put_many(&doomed, "k", 1500, Expiry::Never).await;
    world.store.set_tenant_quota(keep.tenant_id(), Quota::new(Some(1), None)).await.unwrap();

    let (jam, unjam) = match backend {
        Backend::Sqlite => (
            "CREATE TRIGGER jam BEFORE DELETE ON records WHEN old.key = CAST('k999' AS BLOB)
             BEGIN SELECT RAISE(ABORT, 'jammed'); END",
            "DROP TRIGGER jam",
        ),
        Backend::Postgres => (
            "CREATE FUNCTION jam() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'jammed'; END $$;
             CREATE TRIGGER jam BEFORE DELETE ON records FOR EACH ROW WHEN (old.key = 'k999') EXECUTE FUNCTION jam()",
            "DROP TRIGGER jam ON records",
        ),
    };
    world.database.execute(jam).await;
    assert!(!world.store.uninstall(doomed.install_id()).await.unwrap().finished);
    assert!((1..1500).contains(&world.rows().await));
    let backlog = world.store.backlog().await.unwrap();
    assert_eq!((backlog.installs, backlog.leftovers as i64), (1, world.rows().await));
    assert_says(world.store.find_install("acme/doomed").await, "there is no install");
    // The quota is free, though the rows are not gone.
    put(&keep, "room", "1").await;
    keep.delete("notes", "room", Guard::None).await.unwrap().unwrap();
    world.store.set_tenant_quota(keep.tenant_id(), Quota::default()).await.unwrap();

    world.database.execute(unjam).await;
    assert!(world.runner(KEY).await.sweep().await.unwrap().torn_down > 0);
    assert_eq!(world.store.backlog().await.unwrap(), Default::default());
    assert_eq!(world.database.dump().await, before);
}

async fn an_uninstall_stops_a_call_that_is_writing(backend: Backend) {
    let world = World::new(backend).await;
    let install = world.install("acme/desk").await.install_id();
    let elsewhere = world.runner(KEY).await.scope(install).await.unwrap().unwrap();
    let writer = tokio::spawn(async move {
        for n in 0.. {
            if let Err(error) =
                elsewhere.put("notes", &format!("k{n}"), Put::new("1"), Guard::None).await
            {
                return error;
            }
        }
        unreachable!()
    });
    eventually("some writes", async || world.rows().await > 5).await;
    world.store.uninstall(install).await.unwrap();
    assert_eq!(writer.await.unwrap(), Error::Unauthorized(Denial::Removed));
    assert_eq!(world.rows().await, 0);

    let again = world.install("acme/desk").await;
    assert_ne!(again.install_id(), install);
    assert_eq!(again.usage().await.unwrap().install.used.keys, 0);
}

async fn an_archive_stops_access_on_every_runner_and_keeps_the_data(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install("acme/desk").await;
    world.furnish(&scope).await;
    let (id, before) = (scope.install_id(), world.contents(&scope).await);
    let writer = world.runner(KEY).await.scope(id).await.unwrap().unwrap();
    let reader = world.runner(KEY).await.scope(id).await.unwrap().unwrap();

    world.store.archive(id).await.unwrap();
    let archived = Some(Error::Unauthorized(Denial::Archived));
    assert_eq!(writer.put("notes", "k", Put::new("1"), Guard::None).await.err(), archived);
    assert_eq!(scope.get("notes", "plain").await.err(), archived);
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    assert_eq!(reader.get("notes", "plain").await.err(), archived);

    world.store.restore(id).await.unwrap();
    assert_eq!(get(&scope, "plain").await.as_deref(), Some("1"));
    assert_eq!(world.contents(&scope).await, before);
}
