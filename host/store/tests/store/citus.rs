use cubbyhole_rules::{Action, Guard, ListQuery, ObjectQuery, Put, Step};
use cubbyhole_store::{MigrateOptions, Store, Uuid};
use cubbyhole_testkit::{Backend, Database};

use crate::{catalog, groups, removal, sweeper, transfer, upgrade, world::*};

async fn distribute(database: &Database) -> Result<bool, cubbyhole_store::AdminError> {
    let mut target = MigrateOptions::default();
    target.citus = true;
    Ok(Store::migrate(&options(database, KEY), target).await?.distributed)
}

#[tokio::test]
async fn sqlite_cannot_be_distributed() {
    assert_says(
        distribute(&Database::new(Backend::Sqlite)).await,
        "Citus needs a Postgres database",
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a Citus cluster"]
async fn a_filled_database_is_distributed_and_then_does_everything_that_postgres_does() {
    let mut world = World::on(Database::citus(), KEY).await;
    let early = world.install("early/desk").await;
    world.furnish(&early).await;
    let before = world.contents(&early).await;

    assert_eq!(distribute(&world.database).await, Ok(true));
    assert_eq!(distribute(&world.database).await, Ok(true));
    world.store = world.runner(KEY).await;
    assert_eq!(world.contents(&early).await, before);
    let nodes =
        "SELECT count(DISTINCT nodeport) FROM citus_shards WHERE table_name = 'records'::regclass";
    assert!(world.database.number(nodes).await >= 2);
    keeps_to_one_shard(&world.database, early.tenant_id()).await;

    removal::removals_leave_no_trace(&world).await;
    groups::increments_add_up(&world).await;
    catalog::windows_cover_all(&world).await;
    sweeper::sweeps_share_the_work(&world).await;
    transfer::exports_hold_still(&world).await;
    transfer::moves_whole(&World::new(Backend::Sqlite).await, &world).await;
    upgrade::indexes_fill_under_writes(&world).await;
    assert_eq!(world.store.rotate_master_key().await.unwrap().resealed, 0);
}

/// Uses the tenant's install `desk` through sessions that refuse any statement on several shards.
async fn keeps_to_one_shard(database: &Database, tenant: Uuid) {
    let separator = if database.url().contains('?') { '&' } else { '?' };
    let strict = "options=-ccitus.multi_task_query_log_level%3Derror";
    let mut options = options(database, KEY);
    options.url = format!("{}{separator}{strict}", database.url()).into();
    let store = Store::open(options).await.unwrap();
    assert!(store.totals().await.is_err());

    let scope = store.scope_by_name(tenant, "desk").await.unwrap().unwrap();
    put(&scope, "a", "1").await;
    // So that the scope is renewed as well.
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    let steps = ["b", "c"].map(|key| Step::new("notes", key, Action::Put(Put::new("2"))));
    scope.transact(&steps).await.unwrap().unwrap();
    assert_eq!(scope.delete("notes", "c", Guard::None).await, Ok(Ok(true)));
    assert_eq!(get(&scope, "a").await.as_deref(), Some("1"));
    assert_eq!(
        scope.get_many("notes", &["a", "b", "c"]).await.unwrap().iter().flatten().count(),
        2
    );
    assert_eq!(scope.list("notes", &ListQuery::default()).await.unwrap().items.len(), 4);
    let mut by_state = ObjectQuery::default();
    by_state.field = Some("state".into());
    assert_eq!(scope.query_objects("ticket", &by_state).await.unwrap().items.len(), 1);
    assert_eq!(scope.usage().await.unwrap().install.used.keys, 8);
}
