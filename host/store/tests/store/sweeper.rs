use std::time::Duration;

use cubbyhole_rules::{Error, Expiry, Guard, Put, Quota};
use cubbyhole_store::Store;
use cubbyhole_testkit::{Backend, eventually, on_both};

use crate::world::*;

on_both!(
    runners_that_sweep_at_once_delete_each_expired_row_once,
    a_read_queues_the_deletion_of_what_it_finds_expired,
    a_full_quota_reclaims_just_enough,
);

const MINUTE: Duration = Duration::from_secs(60);

async fn runners_that_sweep_at_once_delete_each_expired_row_once(backend: Backend) {
    sweeps_share_the_work(&World::new(backend).await).await;
}

pub async fn sweeps_share_the_work(world: &World) {
    let before = world.rows().await;
    let (acme, globex) = (world.install("acme/swept").await, world.install("globex/swept").await);
    put_many(&acme, "short", 2500, Expiry::Seconds(60)).await;
    put_many(&globex, "short", 500, Expiry::Seconds(60)).await;
    put_many(&acme, "long", 10, Expiry::Seconds(3600)).await;
    world.store.archive(globex.install_id()).await.unwrap();
    let (first, second) = (world.runner(KEY).await, world.runner(KEY).await);
    first.advance_clock(MINUTE);
    second.advance_clock(MINUTE);

    let (one, other, ()) =
        tokio::join!(first.sweep(), second.sweep(), put_many(&acme, "new", 200, Expiry::Never));
    assert_eq!(one.unwrap().expired + other.unwrap().expired, 3000);
    assert_eq!(world.rows().await, before + 210);
    world.assert_usage_is_exact().await;
}

async fn a_read_queues_the_deletion_of_what_it_finds_expired(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install("acme/desk").await;
    put_many(&scope, "k", 2, Expiry::Seconds(60)).await;
    world.store.advance_clock(MINUTE);
    assert_eq!(get(&scope, "k0").await, None);
    eventually("the row to go", async || world.rows().await == 1).await;
    world.assert_usage_is_exact().await;
}

async fn a_full_quota_reclaims_just_enough(backend: Backend) {
    let world = World::new(backend).await;
    let (idle, busy) = (world.install("acme/idle").await, world.install("acme/busy").await);
    put_many(&idle, "k", 10, Expiry::Seconds(60)).await;
    world.store.set_tenant_quota(idle.tenant_id(), Quota::new(Some(10), None)).await.unwrap();
    let refused = busy.put("notes", "k", Put::new("1"), Guard::None).await;
    assert!(matches!(refused, Err(Error::QuotaExceeded(_))));

    world.store.advance_clock(MINUTE);
    put(&busy, "k", "1").await;
    assert_eq!(world.rows().await, 10);

    // Nine expired rows of three bytes and one live of two: seven more bytes take three of them.
    world.store.set_tenant_quota(idle.tenant_id(), Quota::new(None, Some(29))).await.unwrap();
    put(&busy, "k", "12345678").await;
    assert_eq!(world.rows().await, 7);
    world.assert_usage_is_exact().await;
}

#[tokio::test]
async fn a_deletion_that_times_out_goes_on_in_smaller_batches() {
    let world = World::new(Backend::Postgres).await;
    let scope = world.install("acme/desk").await;
    put_many(&scope, "expiring", 1200, Expiry::Seconds(60)).await;
    put_many(&scope, "lasting", 1200, Expiry::Never).await;
    // A sequence counts even what is rolled back.
    let stall_large_batches = "CREATE SEQUENCE stalls;
        CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            PERFORM nextval('cubbyhole.stalls'), pg_sleep(600) FROM gone HAVING count(*) > 500;
            RETURN NULL;
        END $$;
        CREATE TRIGGER stall AFTER DELETE ON records REFERENCING OLD TABLE AS gone
            FOR EACH STATEMENT EXECUTE FUNCTION stall()";
    world.database.execute(stall_large_batches).await;
    let mut hasty = options(&world.database, KEY);
    hasty.deadline = Duration::from_secs(4);
    let store = Store::open(hasty).await.unwrap();
    store.advance_clock(MINUTE);

    assert_eq!(store.sweep().await.unwrap().expired, 1200);
    world.assert_usage_is_exact().await;
    assert!(store.uninstall(scope.install_id()).await.unwrap().finished);
    assert_eq!(world.rows().await, 0);
    assert_eq!(world.database.number("SELECT last_value FROM stalls").await, 2);
}
