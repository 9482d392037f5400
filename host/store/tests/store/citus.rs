use cubbyhole_rules::{Action, Guard, ListQuery, ObjectQuery, Put, Step};
use cubbyhole_store::{MigrateOptions, Scope, Store, Uuid};
use cubbyhole_testkit::{Backend, Database};

use crate::{catalog, groups, jobs, removal, sweeper, transfer, upgrade, world::*};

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
    commits_on_the_worker(&world, &early).await;

    removal::removals_leave_no_trace(&world).await;
    groups::increments_add_up(&world).await;
    catalog::windows_cover_all(&world).await;
    sweeper::sweeps_share_the_work(&world).await;
    transfer::exports_hold_still(&world).await;
    transfer::moves_whole(&World::new(Backend::Sqlite).await, &world).await;
    upgrade::indexes_fill_under_writes(&world).await;
    assert_eq!(world.store.rotate_master_key().await.unwrap().resealed, 0);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a Citus cluster"]
async fn a_distributed_database_keeps_jobs_and_schedules() {
    let world = World::distributed(Database::citus()).await;
    jobs::claims::claims_are_exclusive(&world).await;
    jobs::due_times::raises_miss_nothing(&world).await;
    jobs::due_times::polls_follow_the_jobs(&world).await;
    jobs::due_times::schedules_follow_upgrades(&world).await;
    jobs::due_times::jobs_outlive_migrations(&world).await;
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

/// A trigger on the shards notes the last request that its worker got, which must be the whole commit.
async fn commits_on_the_worker(world: &World, scope: &Scope) {
    let note =
        "CREATE FUNCTION cubbyhole.note_request() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            new.metadata := convert_to(to_json(left(current_query(), 60))::text, 'UTF8');
            RETURN new;
        END $$";
    let on_shards =
        |sql| format!("SELECT run_command_on_shards('cubbyhole.records', $sql$ {sql} $sql$)");
    world.database.execute(note).await;
    let trigger = "CREATE TRIGGER note BEFORE INSERT ON %s FOR EACH ROW EXECUTE FUNCTION cubbyhole.note_request()";
    world.database.execute(&on_shards(trigger)).await;
    let scope = world.store.scope(scope.install_id()).await.unwrap().unwrap();
    // Postgres may change its plan for a statement after five runs.
    for n in 0..12 {
        put(&scope, &format!("noted{n}"), "1").await;
    }
    world.database.execute(&on_shards("DROP TRIGGER note ON %s")).await;
    let whole =
        "SELECT count(*) FROM records WHERE convert_from(metadata, 'UTF8') LIKE '%run_on_worker%'";
    assert_eq!(world.database.number(whole).await, 12);
    world
        .database
        .execute("UPDATE records SET metadata = NULL WHERE key > 'noted' AND key < 'notee'")
        .await;
}

#[tokio::test]
#[ignore = "needs a Citus cluster"]
async fn a_distributed_database_migrates_down_and_up() {
    let world = World::distributed(Database::citus()).await;
    let scope = world.install("acme/desk").await;
    put(&scope, "k", "1").await;
    let functions = "SELECT count(*) FROM pg_proc WHERE pronamespace = 'cubbyhole'::regnamespace";
    for (to, expected) in [(2, 0), (4, 1), (0, 0)] {
        let mut target = MigrateOptions::default();
        (target.to, target.drop_data) = (Some(to), to == 0);
        Store::migrate(&options(&world.database, KEY), target).await.unwrap();
        assert_eq!(world.database.number(functions).await, expected);
        if to == 4 {
            assert_eq!(get(&scope, "k").await.as_deref(), Some("1"));
            put(&scope, "k", "2").await;
        }
    }
}
