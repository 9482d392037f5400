//! A commit rests on what it read. Each test lets another runner write at the worst moment, between
//! a read and the commit that follows from it.

use std::time::Duration;

use cubbyhole_rules::{Conflict, Denial, Error, Expiry, Guard, Put, Quota, QuotaLevel, limits};
use cubbyhole_store::{ImportOptions, Scope, TokenScope, UpgradeOptions};
use cubbyhole_testkit::{Backend, Database, eventually};
use futures::future::join_all;
use sqlx::{Connection, PgConnection, raw_sql};

use crate::{atomic, interposer::Interposed, world::*};

/// Each test on Postgres, and on Citus if there is a cluster.
macro_rules! races {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            use super::*;

            #[tokio::test(flavor = "multi_thread")]
            async fn postgres() {
                run(World::new(Backend::Postgres).await).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            #[ignore = "needs a Citus cluster"]
            async fn citus() {
                run(World::distributed(Database::citus()).await).await;
            }

            async fn run(world: World) {
                let (slow, rival) = (Interposed::new(&world, "").await, world.install("acme/desk").await);
                let scope = slow.scope(&rival).await;
                let race = Race { world, slow, scope, rival };
                super::$name(&race).await;
                race.world.assert_usage_is_exact().await;
            }
        }
    )*};
}

races!(
    writes_to_other_keys_refuse_no_commit,
    a_changed_or_new_or_expired_row_refuses_it,
    a_change_to_the_install_refuses_it,
    two_writes_share_the_room_under_each_quota_and_never_pass_it,
    a_write_over_quota_is_judged_again_if_room_was_made,
    only_one_of_two_writes_opens_the_last_namespace,
    a_sweep_spares_a_row_that_was_written_again,
    a_rotation_keeps_a_secret_that_was_set_meanwhile,
    a_new_index_has_the_value_that_was_set_meanwhile,
    an_upgrade_drops_no_data_that_came_meanwhile,
    an_import_keeps_a_secret_that_was_set_meanwhile,
    a_removal_frees_what_came_meanwhile_and_leaves_no_token,
    a_configuration_outlasts_other_changes_to_its_install,
    a_writer_that_always_loses_reserves_its_tenant,
    a_reservation_holds_others_back_until_it_runs_out,
    a_writer_gets_past_a_runner_that_ignores_reservations,
    the_tenant_is_locked_between_no_two_round_trips,
    an_atomic_call_rests_on_its_rows_ranges_and_usage_and_no_more,
);

struct Race {
    world: World,
    slow: Interposed,
    /// The install on the slow runner, and on the other.
    scope: Scope,
    rival: Scope,
}

async fn write(scope: &Scope, namespace: &str, key: &str, value: &str) -> Result<(), Error> {
    scope.put(namespace, key, Put::new(value), Guard::None).await?.unwrap();
    Ok(())
}

async fn add_one(scope: &Scope) -> i64 {
    scope.increment("scores", "n", 1, Expiry::Never).await.unwrap().value
}

fn to_version(version: &str) -> UpgradeOptions {
    let mut options = UpgradeOptions::default();
    options.version = Some(version.parse().unwrap());
    options
}

async fn writes_to_other_keys_refuse_no_commit(Race { world, slow, scope, rival }: &Race) {
    let sibling = world.install("acme/sibling").await;
    put(rival, "gone", "1").await;
    let others = async {
        put(rival, "theirs", "12345").await;
        put(&sibling, "k", "1").await;
        rival.delete("notes", "gone", Guard::None).await.unwrap().unwrap();
        add_one(rival).await;
    };
    assert_eq!(slow.race(1, put(scope, "ours", "1"), others).await, ((), 1));
    // This empties a namespace in the slow runner's view, which the rival fills again.
    let delete = scope.delete("scores", "n", Guard::None);
    let raced = slow.race(1, delete, write(rival, "scores", "m", "22")).await;
    assert_eq!(raced, (Ok(Ok(true)), 1));
    let usage = rival.usage().await.unwrap();
    assert_eq!(
        (usage.namespaces["scores"].used.bytes, usage.namespaces["notes"].used.keys),
        (3, 2)
    );
}

async fn a_changed_or_new_or_expired_row_refuses_it(Race { slow, scope, rival, .. }: &Race) {
    assert_eq!(slow.race(1, add_one(scope), add_one(rival)).await, (2, 2));
    assert_eq!(slow.race(1, add_one(scope), add_one(rival)).await, (4, 2));
    let delete = rival.delete("scores", "n", Guard::None);
    assert_eq!(slow.race(1, add_one(scope), delete).await, (1, 2));

    let create = scope.put("notes", "k", Put::new("ours"), Guard::Absent);
    let (created, _) = slow.race(1, create, put(rival, "k", "theirs")).await;
    assert!(matches!(created, Ok(Err(Conflict::AlreadyExists(_)))), "{created:?}");

    // A list, unlike a get, deletes nothing, so only the clock moves.
    let is_gone =
        async || rival.list("scores", &Default::default()).await.unwrap().items.is_empty();
    rival
        .put("scores", "n", Put::new("7").expiry(Expiry::Seconds(3)), Guard::None)
        .await
        .unwrap()
        .unwrap();
    assert_eq!(slow.race(1, add_one(scope), eventually("the expiry", is_gone)).await.0, 1);
}

async fn a_change_to_the_install_refuses_it(Race { world, slow, scope, .. }: &Race) {
    let archive = world.store.archive(scope.install_id());
    let (written, _) = slow.race(1, write(scope, "notes", "k", "1"), archive).await;
    assert_eq!(written, Err(Error::Unauthorized(Denial::Archived)));
    assert_eq!(world.rows().await, 0);
}

async fn two_writes_share_the_room_under_each_quota_and_never_pass_it(race: &Race) {
    let Race { world, slow, scope, rival } = race;
    let (store, sibling) = (&world.store, world.install("acme/sibling").await);
    for level in [QuotaLevel::Namespace, QuotaLevel::Install, QuotaLevel::Tenant] {
        // Each write is one key and two bytes.
        let quotas = [
            (Some(1), None, false),
            (Some(2), None, true),
            (None, Some(3), false),
            (None, Some(4), true),
        ];
        for (keys, bytes, do_both_fit) in quotas {
            let only_at = |at| if at == level { Quota::new(keys, bytes) } else { Quota::default() };
            store.set_tenant_quota(scope.tenant_id(), only_at(QuotaLevel::Tenant)).await.unwrap();
            let configure = slow.store.configure(scope.install_id(), |config| {
                config.quota = only_at(QuotaLevel::Install);
                config.namespace_quotas = [("notes".into(), only_at(QuotaLevel::Namespace))].into();
            });
            configure.await.unwrap();
            let (other, namespace) = match level {
                QuotaLevel::Namespace => (rival, "notes"),
                QuotaLevel::Install => (rival, "scores"),
                QuotaLevel::Tenant => (&sibling, "notes"),
            };
            let theirs = async { write(other, namespace, "b", "1").await.unwrap() };
            match slow.race(1, write(scope, "notes", "a", "1"), theirs).await {
                (Ok(()), 1) if do_both_fit => {}
                (Err(Error::QuotaExceeded(over)), _) if !do_both_fit && over.level == level => {}
                raced => panic!("{level:?} at {keys:?} keys and {bytes:?} bytes: {raced:?}"),
            }
            world.assert_usage_is_exact().await;
            rival.delete_prefix("notes", "a").await.unwrap();
            other.delete_prefix(namespace, "b").await.unwrap();
        }
    }
    let lower = store.set_tenant_quota(scope.tenant_id(), Quota::new(Some(0), None));
    let (written, _) = slow.race(1, write(scope, "notes", "a", "1"), lower).await;
    assert!(matches!(written, Err(Error::QuotaExceeded(_))), "{written:?}");
}

async fn a_write_over_quota_is_judged_again_if_room_was_made(
    Race { world, slow, scope, rival }: &Race,
) {
    let (one_key, sibling) = (Quota::new(Some(1), None), world.install("acme/sibling").await);
    put(&sibling, "theirs", "1").await;
    world.store.set_tenant_quota(scope.tenant_id(), one_key).await.unwrap();
    let make_room = sibling.delete("notes", "theirs", Guard::None);
    assert_eq!(slow.race(1, write(scope, "notes", "a", "1"), make_room).await, (Ok(()), 2));

    world.store.set_tenant_quota(scope.tenant_id(), Quota::default()).await.unwrap();
    slow.store.configure(scope.install_id(), |config| config.quota = one_key).await.unwrap();
    let make_room = rival.delete("notes", "a", Guard::None);
    assert_eq!(slow.race(1, write(scope, "notes", "b", "1"), make_room).await, (Ok(()), 2));
}

async fn only_one_of_two_writes_opens_the_last_namespace(Race { world, slow, .. }: &Race) {
    world
        .add(
            "name = 'open'\nversion = '1.0.0'\ncapabilities = ['storage']\nallow_undeclared = true",
        )
        .await;
    let rival = world.install_of("open", "acme/open").await;
    let scope = slow.scope(&rival).await;
    for n in 1..limits::NAMESPACES {
        write(&rival, &format!("n{n}"), "k", "1").await.unwrap();
    }
    let (written, _) =
        slow.race(1, write(&scope, "ours", "k", "1"), write(&rival, "theirs", "k", "1")).await;
    assert_says(written, "32 namespaces at most");

    // The namespace that the slow runner writes to is emptied, and another takes its place.
    let swap = async {
        rival.delete("n1", "k", Guard::None).await.unwrap().unwrap();
        write(&rival, "newer", "k", "1").await.unwrap();
    };
    assert_says(
        slow.race(1, write(&scope, "n1", "other", "1"), swap).await.0,
        "32 namespaces at most",
    );
}

async fn a_sweep_spares_a_row_that_was_written_again(Race { slow, rival, .. }: &Race) {
    put_many(rival, "k", 3, Expiry::Seconds(60)).await;
    slow.store.advance_clock(Duration::from_secs(60));
    let (swept, _) = slow.race(1, slow.store.sweep(), put(rival, "k1", "kept")).await;
    assert_eq!(swept.unwrap().expired, 2);
    assert_eq!(get(rival, "k1").await.as_deref(), Some("kept"));
}

async fn a_rotation_keeps_a_secret_that_was_set_meanwhile(Race { world, slow, rival, .. }: &Race) {
    let old = world.runner(OTHER_KEY).await.scope(rival.install_id()).await.unwrap().unwrap();
    old.as_operator().set_secret("api", b"first").await.unwrap();
    let rotating = slow.with_keys(world, &format!("{KEY},{OTHER_KEY}")).await;
    let set = async { old.as_operator().set_secret("api", b"second").await.unwrap() };
    assert_eq!(slow.race(1, rotating.rotate_master_key(), set).await.0.unwrap().resealed, 1);
    assert_eq!(rival.secret("api").await.unwrap().unwrap(), b"second");
}

async fn a_new_index_has_the_value_that_was_set_meanwhile(Race { world, slow, rival, .. }: &Race) {
    let (id, _) = rival.create_object("ticket", r#"{"team":1}"#).await.unwrap();
    world.add(&DESK.replace("1.0.0", "2.0.0").replace("\"state\"", "\"state\", \"team\"")).await;
    let upgrade = slow.store.upgrade(rival.install_id(), to_version("2.0.0"));
    let update = rival.update_object("ticket", &id, r#"{"team":2}"#, Guard::None);
    // The first commit only starts the staging.
    slow.race(2, upgrade, update).await.0.unwrap();
    assert_eq!(
        world.database.number("SELECT count(*) FROM records WHERE space LIKE '#%team'").await,
        1
    );
    assert_eq!(tickets(&slow.scope(rival).await, "team", "2").await, Ok(1));
}

async fn an_upgrade_drops_no_data_that_came_meanwhile(Race { world, slow, rival, .. }: &Race) {
    world.add(&DESK.replace("1.0.0", "2.0.0").replace("[namespaces.notes]", "")).await;
    let upgrade = || slow.store.upgrade(rival.install_id(), to_version("2.0.0"));
    let expiring = Put::new("1").expiry(Expiry::Seconds(60));
    let (upgraded, _) =
        slow.race(1, upgrade(), rival.put("notes", "k", expiring, Guard::None)).await;
    assert_says(upgraded, "drops the namespace `notes` (keys: 1)");

    // Here the usage stays the same: a live row takes the place of an expired one.
    slow.store.advance_clock(Duration::from_secs(60));
    assert_says(
        slow.race(1, upgrade(), put(rival, "k", "2")).await.0,
        "drops the namespace `notes`",
    );
}

async fn an_import_keeps_a_secret_that_was_set_meanwhile(
    Race { world, slow, scope, rival }: &Race,
) {
    let operator = rival.as_operator();
    put(rival, "k", "exported").await;
    operator.set_secret("api", b"one").await.unwrap();
    let mut options = ImportOptions::default();
    options.replace = true;
    let import =
        slow.store.import(scope.install_id(), file(&world.export(rival, None).await), options);
    // It begins, stages and publishes.
    slow.race(3, import, operator.set_secret("api", b"two")).await.0.unwrap();
    assert_eq!(scope.secret("api").await.unwrap().unwrap(), b"two");
}

async fn a_removal_frees_what_came_meanwhile_and_leaves_no_token(
    Race { world, slow, rival, .. }: &Race,
) {
    let (store, id) = (&world.store, rival.install_id());
    let late = async {
        put(rival, "k", "1").await;
        store.create_token(TokenScope::Install(id), "").await.unwrap();
    };
    assert_eq!(slow.race(1, slow.store.uninstall(id), late).await.0.unwrap().freed.keys, 1);

    let id = world.install("acme/next").await.install_id();
    let create = slow.store.create_token(TokenScope::Install(id), "");
    assert_says(slow.race(1, create, store.uninstall(id)).await.0, "there is no install");

    // A removed tenant's row stays for as long as its teardown takes.
    let tenant = rival.tenant_id();
    let remove =
        world.database.execute("UPDATE tenant_usage SET removed_at = 0, version = version + 1");
    let create = slow.store.create_token(TokenScope::Tenant(tenant), "");
    assert_says(slow.race(1, create, remove).await.0, "there is no tenant");
    assert_eq!(world.database.number("SELECT count(*) FROM tokens").await, 0);
}

async fn a_configuration_outlasts_other_changes_to_its_install(
    Race { world, slow, rival, .. }: &Race,
) {
    let (id, export) = (rival.install_id(), world.export(rival, None).await);
    let configure = slow.store.configure(id, |config| config.public = true);
    let (configured, commits) = slow.race(1, configure, world.replace(rival, &export, None)).await;
    assert_eq!((configured.unwrap().config.public, commits), (true, 2));

    let count = async |n: usize| {
        let store = if n.is_multiple_of(2) { &slow.store } else { &world.store };
        let add_one = |config: &mut cubbyhole_store::InstallConfig| {
            config.quota.max_keys = Some(config.quota.max_keys.unwrap_or(0) + 1);
        };
        store.configure(id, add_one).await.unwrap();
    };
    join_all((0..20).map(count)).await;
    let install = world.store.find_install("acme/desk").await.unwrap();
    assert_eq!((install.config.quota.max_keys, install.config.public), (Some(20), true));
}

async fn a_writer_that_always_loses_reserves_its_tenant(Race { world, slow, scope, rival }: &Race) {
    let quick = Interposed::new(world, "").await;
    let (theirs, mut rivals) = (quick.scope(rival).await, Vec::new());
    let beat_it = async |is_commit: bool| {
        if is_commit {
            assert!(rivals.len() < 7, "it lost until it had to take the lock");
            let (theirs, before) = (theirs.clone(), quick.commits());
            let write = tokio::spawn(async move { add_one(&theirs).await });
            // A second commit shows that the first was refused.
            while !write.is_finished() && quick.commits() < before + 2 {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            rivals.push(write);
        }
    };
    let mut counts = vec![slow.step(add_one(scope), beat_it).await];
    counts.extend(join_all(rivals).await.into_iter().map(Result::unwrap));
    counts.sort_unstable();
    assert!(counts.len() > 3 && counts.iter().copied().eq(1..=counts.len() as i64), "{counts:?}");
    let reserved = "SELECT count(reserved_by) FROM tenant_usage";
    eventually("the last reservation's end", async || world.database.number(reserved).await == 0)
        .await;
}

async fn a_reservation_holds_others_back_until_it_runs_out(Race { world, scope, .. }: &Race) {
    let write =
        async || scope.put("notes", "k", Put::new("1"), Guard::None).await.unwrap().unwrap();
    let until = write().await.updated_at.0 + 1000;
    world
        .database
        .execute(&format!("UPDATE tenant_usage SET reserved_by = 1, reserved_until = {until}"))
        .await;
    write().await;
    let now = "SELECT floor(date_part('epoch', clock_timestamp()) * 1000)::bigint";
    assert!(world.database.number(now).await >= until);
}

async fn a_writer_gets_past_a_runner_that_ignores_reservations(
    Race { world, slow, scope, rival }: &Race,
) {
    add_one(rival).await;
    let (tenant, mut changes) = (scope.tenant_id(), 0);
    // As release 0.1.0 writes, unless it finds the tenant locked.
    let change_the_row = async |is_commit: bool| {
        if is_commit && !is_locked(world, rival).await {
            changes += 1;
            let sql = format!(
                "UPDATE tenant_usage SET version = version + 1 WHERE tenant_id = '{tenant}';
                 UPDATE records SET etag = decode(lpad('{changes}', 32, '0'), 'hex') WHERE tenant_id = '{tenant}'"
            );
            world.database.execute(&sql).await;
        }
    };
    assert_eq!(slow.step(add_one(scope), change_the_row).await, 2);
    assert!(changes >= 7, "it took the lock after {changes} refusals");
}

async fn is_locked(world: &World, scope: &Scope) -> bool {
    let tenant = scope.tenant_id();
    let row = format!("SELECT FROM tenant_usage WHERE tenant_id = '{tenant}'");
    let locked = format!(
        "SELECT (SELECT count(*) FROM ({row}) there) - count(*) FROM ({row} FOR UPDATE SKIP LOCKED) free"
    );
    world.database.number(&locked).await > 0
}

async fn the_tenant_is_locked_between_no_two_round_trips(Race { world, rival, .. }: &Race) {
    world.add(&DESK.replace("1.0.0", "0.9.0").replace("\"state\"", "\"team\"")).await;
    let old = world.runner(OTHER_KEY).await;
    for (path, query) in [("acme/direct", ""), ("acme/pooled", "&pgbouncer=true")] {
        let runner = Interposed::new(world, query).await;
        let store = runner.with_keys(world, &format!("{KEY},{OTHER_KEY}")).await;
        let every_kind_of_write = async {
            let mut options = cubbyhole_store::InstallOptions::default();
            options.name = Some(path[5..].into());
            let id = store.install(rival.tenant_id(), "desk", options).await.unwrap().id;
            let scope = store.scope(id).await.unwrap().unwrap();
            put_many(&scope, "k", 5, Expiry::Seconds(60)).await;
            scope.create_object("ticket", r#"{"state":"open","team":1}"#).await.unwrap();
            old.scope(id)
                .await
                .unwrap()
                .unwrap()
                .as_operator()
                .set_secret("api", b"1")
                .await
                .unwrap();
            assert_eq!(store.rotate_master_key().await.unwrap().resealed, 1);
            store.create_token(TokenScope::Install(id), "").await.unwrap();
            store.set_tenant_quota(scope.tenant_id(), Quota::new(Some(7), None)).await.unwrap();
            assert!(matches!(
                write(&scope, "notes", "over", "1").await,
                Err(Error::QuotaExceeded(_))
            ));
            store.advance_clock(Duration::from_secs(60));
            put(&scope, "room", "1").await;
            assert_eq!(store.sweep().await.unwrap().expired, 4);
            store
                .configure(id, |config| config.host = Some("app.example.com".into()))
                .await
                .unwrap();
            let mut options = ImportOptions::default();
            options.replace = true;
            store.import(id, file(&world.export(&scope, None).await), options).await.unwrap();
            store.upgrade(id, to_version("0.9.0")).await.unwrap();
            store.archive(id).await.unwrap();
            assert!(store.uninstall(id).await.unwrap().finished);
        };
        let look =
            async |_| assert!(!is_locked(world, rival).await, "{path} kept its tenant locked");
        runner.step(every_kind_of_write, look).await;
        assert!(runner.commits() >= 17, "{} commits", runner.commits());
    }
}

/// The rival commits while the slow runner's commit is already waiting for the lock.
#[tokio::test(flavor = "multi_thread")]
async fn a_commit_that_waited_for_the_lock_sees_what_was_stored_meanwhile() {
    for as_citus in [false, true] {
        let mut world = World::new(Backend::Postgres).await;
        if as_citus {
            disguise_as_citus(&world.database).await;
            world.store = world.runner(KEY).await;
        }
        let scope = world.install("acme/desk").await;
        put_many(&scope, "k", 1, Expiry::Seconds(60)).await;
        world.store.advance_clock(Duration::from_secs(60));
        let mut rival = PgConnection::connect(world.database.url()).await.unwrap();
        let write_again = "BEGIN; UPDATE cubbyhole.tenant_usage SET version = version + 1;
            UPDATE cubbyhole.records SET etag = uuid_send(gen_random_uuid()), expires_at = NULL";
        raw_sql(write_again).execute(&mut rival).await.unwrap();
        let commit = async {
            let waiting = "SELECT count(*) FROM pg_stat_activity
                           WHERE datname = current_database() AND wait_event_type = 'Lock'";
            eventually("the sweep's wait", async || world.database.number(waiting).await > 0).await;
            raw_sql("COMMIT").execute(&mut rival).await.unwrap();
        };
        assert_eq!(tokio::join!(world.store.sweep(), commit).0.unwrap().expired, 0);
        assert_eq!(world.rows().await, 1);
    }
}

async fn an_atomic_call_rests_on_its_rows_ranges_and_usage_and_no_more(race: &Race) {
    let Race { slow, scope, rival, .. } = race;
    // The commit of a list's reader comes second, since its validation is a pipeline too.
    let count_beside = async |key| {
        slow.race(2, atomic::call(scope, atomic::count_seats), put(rival, key, "1")).await.0
    };
    assert_eq!(count_beside("seat1").await, (1, 2));
    assert_eq!(count_beside("seat2").await, (2, 2));
    assert_eq!(count_beside("seat1").await, (2, 2));
    assert_eq!(count_beside("seau").await, (2, 1));

    for (key, sum) in [("n", (2, 2)), ("m", (3, 1))] {
        let add_one = atomic::call(scope, atomic::add_one);
        assert_eq!(slow.race(1, add_one, put(rival, key, "1")).await.0, sum);
    }
    let note_usage = async |scope: Scope| {
        atomic::set(&scope, "count", scope.usage().await?.install.used.keys as i64).await
    };
    let noted = slow.race(1, atomic::call(scope, &note_usage), put(rival, "new", "1")).await;
    assert_eq!(noted.0.0, 7);
}
