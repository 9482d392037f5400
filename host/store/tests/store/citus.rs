use cubbyhole_store::{MigrateOptions, Store};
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
async fn a_filled_database_is_distributed_and_then_does_everything_that_postgres_does() {
    let Some(database) = Database::citus() else {
        // Straight to the stream, since the test harness hides what a passing test prints.
        let notice = b"\nnot run on Citus: CUBBYHOLE_TEST_CITUS_URL is not set\n";
        return std::io::Write::write_all(&mut std::io::stderr(), notice).unwrap();
    };
    let mut world = World::on(database, KEY).await;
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

    removal::removals_leave_no_trace(&world).await;
    groups::increments_add_up(&world).await;
    catalog::windows_cover_all(&world).await;
    sweeper::sweeps_share_the_work(&world).await;
    transfer::exports_hold_still(&world).await;
    transfer::moves_whole(&World::new(Backend::Sqlite).await, &world).await;
    upgrade::indexes_fill_under_writes(&world).await;
    assert_eq!(world.store.rotate_master_key().await.unwrap().resealed, 0);
}
