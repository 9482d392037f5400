//! Every statement on `records` reads about as many rows as it uses, whatever Postgres believes
//! about the table. The server logs each plan as it ran, so these are the store's own statements
//! under the store's own settings.

use std::{collections::BTreeSet, fs, path::Path, time::Duration};

use cubbyhole_rules::{Action, Expiry, Guard, ListQuery, Put, Quota, Step};
use cubbyhole_store::{ExportOptions, Scope, UpgradeOptions};
use cubbyhole_testkit::{Database, Postgres};
use serde_json::Value;

use crate::{atomic, interposer::Interposed, jobs, world::*};

/// Enough that a walk through the large namespace, even in its index alone, is far over the bounds.
const LARGE: u64 = 50_000;
const SMALL_TENANTS: u64 = 299;
const LOG_PLANS: &str = "options=-cauto_explain.log_min_duration%3D0";
const EXPIRING: u64 = 1000;
/// The most rows that a step of a plan may pass on: a batch of a deletion, with some to spare.
const MOST_ROWS: f64 = 1100.0;
/// What a scan may read beyond its rows. It passes over deleted ones until a vacuum.
const SPARE_BLOCKS: f64 = 300.0;

/// When Postgres last looked at the table.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Statistics {
    None,
    /// While it was empty. The store then made its plans, and keeps them.
    Empty,
    /// Before the large install came, and after a wave of expiries left their index nearly empty.
    Stale,
    /// Just now, so they describe the average of one large install and many small ones.
    Lopsided,
}

#[tokio::test(flavor = "multi_thread")]
async fn no_statement_on_records_reads_more_than_it_needs_under_any_statistics() {
    let mut server = Postgres::start_with(&[
        "fsync=off",
        "autovacuum=off",
        "shared_preload_libraries=auto_explain",
        "auto_explain.log_analyze=on",
        "auto_explain.log_buffers=on",
        "auto_explain.log_timing=off",
        "auto_explain.log_format=json",
    ]);
    let (mut statements, mut wasteful) = (BTreeSet::new(), Vec::new());
    for as_citus in [false, true] {
        for statistics in
            [Statistics::None, Statistics::Empty, Statistics::Stale, Statistics::Lopsided]
        {
            let (world, large) = fleet(server.database(), statistics, as_citus).await;
            let logged = server.process().stderr().len();
            use_every_statement(&world, &large).await;
            use_jobs(&world).await;
            assert_eq!(world.rows().await, 3 * SMALL_TENANTS as i64);
            world.store.close().await;

            let mut seen = BTreeSet::new();
            for (sql, plan) in plans_on_records(&server.process().stderr()[logged..]) {
                if let Some(waste) = waste(&plan).filter(|_| seen.insert(sql.clone())) {
                    wasteful.push(format!("{statistics:?}, as Citus {as_citus}: {sql}\n{waste}"));
                }
                statements.insert(sql);
            }
        }
    }
    assert!(wasteful.is_empty(), "{}", wasteful.join("\n\n"));
    assert_all_ran(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &statements);
}

/// One large install among many small tenants.
async fn fleet(database: Database, statistics: Statistics, as_citus: bool) -> (World, Scope) {
    let mut world = World::on(database, KEY).await;
    let database = &world.database;
    if as_citus {
        disguise_as_citus(database).await;
    }
    let mut options = options(database, KEY);
    options.url = format!("{}?{LOG_PLANS}", database.url()).into();
    world.store = cubbyhole_store::Store::open(options).await.unwrap();
    world.add(&DESK.replace("1.0.0", "0.1.0").replace("[\"state\"]", "[\"state\", \"n\"]")).await;

    if statistics == Statistics::Empty {
        world.database.execute("VACUUM ANALYZE").await;
        let early = world.install("early/desk").await;
        world.furnish(&early).await;
        use_every_statement(&world, &early).await;
    }
    let small_tenants = format!(
        "WITH tenants AS (
             INSERT INTO tenant_usage (tenant_id, version, used_keys, used_bytes)
             SELECT gen_random_uuid(), 0, 3, 6 FROM generate_series(1, {SMALL_TENANTS}) RETURNING *
         )
         INSERT INTO records SELECT tenant_id, tenant_id, 0, 1, 0, 0, NULL, 'notes', n::text::bytea,
             uuid_send(tenant_id), NULL, '0' FROM tenants, generate_series(1, 3) n"
    );
    world.database.execute(&small_tenants).await;
    let large = world.install("acme/desk").await;
    world.furnish(&large).await;
    if statistics == Statistics::Stale {
        world.database.execute(&copies("expiring", "expires_at + n")).await;
        world.database.execute("DELETE FROM records WHERE key > 'expiring10' AND key < 'f'").await;
        world.database.execute("VACUUM ANALYZE").await;
    }
    world.database.execute(&copies("plain", "NULL")).await;
    if statistics == Statistics::Lopsided {
        world.database.execute("ANALYZE").await;
    }
    (world, large)
}

/// SQL that copies a record many times, under longer keys.
fn copies(key: &str, expires_at: &str) -> String {
    format!(
        "INSERT INTO records SELECT tenant_id, install_id, epoch, revision, created_at, updated_at,
             {expires_at}, space, key || n::text::bytea, etag, metadata, value
         FROM records, generate_series(1, {LARGE}) n WHERE key = '{key}'"
    )
}

/// Ends by removing the install. The keys that it writes sort after the copies.
async fn use_every_statement(world: &World, scope: &Scope) {
    let (store, id) = (&world.store, scope.install_id());
    put_many(scope, "x", 20, Expiry::Never).await;
    assert!(get(scope, "x1").await.is_some());
    assert_eq!(scope.get_many("notes", &["x1", "x2", "z"]).await.unwrap().len(), 3);
    for reverse in [false, true] {
        let mut query = ListQuery::default();
        (query.reverse, query.include_values) = (reverse, true);
        assert!(scope.list("notes", &query).await.unwrap().items.len() >= 20);
    }
    assert_eq!(tickets(scope, "state", "\"open\"").await, Ok(1));
    assert_eq!(scope.delete("notes", "x0", Guard::None).await, Ok(Ok(true)));
    let swap = [("x2", Action::Delete), ("x3", Action::Delete), ("y", Action::Put(Put::new("1")))];
    let swap = swap.map(|(key, action)| Step::new("notes", key, action));
    scope.transact(&swap).await.unwrap().unwrap();
    assert_eq!(scope.delete_prefix("notes", "x1").await, Ok(11));

    // The rival's write makes the commit test its range, where else the tenant's version would do.
    put_many(scope, "seat", 3, Expiry::Never).await;
    let slow = Interposed::new(world, &format!("&{LOG_PLANS}")).await;
    let distant = slow.scope(scope).await;
    let counted = slow.race(2, atomic::call(&distant, atomic::count_seats), put(scope, "y", "2"));
    assert_eq!(counted.await.0, (3, 1));
    slow.store.close().await;

    put_many(scope, "z", EXPIRING as usize + 3, Expiry::Seconds(600)).await;
    let used = scope.usage().await.unwrap().install.used.keys;
    store.advance_clock(Duration::from_secs(600));
    assert_eq!(scope.usage().await.unwrap().install.used.keys, used - EXPIRING - 3);
    // At a full quota, writes delete expired rows to make room.
    store.configure(id, |config| config.quota = Quota::new(Some(used), None)).await.unwrap();
    put(scope, "y0", "1").await;
    let pair = ["y1", "y2"].map(|key| Step::new("notes", key, Action::Put(Put::new("1"))));
    scope.transact(&pair).await.unwrap().unwrap();
    assert_eq!(store.backlog().await.unwrap().expired, EXPIRING);
    assert_eq!(store.sweep().await.unwrap().expired, EXPIRING);

    let mut export = store.export(id, ExportOptions::default()).await.unwrap();
    for _ in 0..4 {
        export.next_chunk().await.unwrap().unwrap();
    }
    drop(export);
    store.rotate_master_key().await.unwrap();
    let mut new_index = UpgradeOptions::default();
    new_index.version = Some("0.1.0".parse().unwrap());
    store.upgrade(id, new_index).await.unwrap();
    assert!(store.uninstall(id).await.unwrap().finished);
}

/// Runs a job beside many that are due with it, and many that are not.
async fn use_jobs(world: &World) {
    let scope = world.install_worker("acme/worker").await;
    jobs::enqueue(&scope, "job", Duration::ZERO, None).await;
    let copy = format!(
        "INSERT INTO records SELECT tenant_id, install_id, epoch, revision, created_at, updated_at,
             NULL, space, key || n::text::bytea, etag, metadata, value, due_at + 1 + n % 2 * 10000000
         FROM records, generate_series(1, {LARGE} / 5) n WHERE space = '$jobs'"
    );
    world.database.execute(&copy).await;
    assert_eq!(world.store.job_backlog().await.unwrap().waiting, 1);
    let claim = jobs::claim(&scope).await.remove(0);
    assert!(jobs::is_due(&world.store, &scope).await);
    assert_eq!(scope.jobs(&Default::default()).await.unwrap().jobs[0].id, claim.job.id);
    assert_eq!(scope.complete_claim(&claim).await, Ok(true));
    assert!(world.store.uninstall(scope.install_id()).await.unwrap().finished);
}

/// Each logged statement that names the table, with its plan.
fn plans_on_records(log: &str) -> impl Iterator<Item = (String, Value)> {
    log.split(" plan:\n").skip(1).filter_map(|entry| {
        let mut entry: Value =
            serde_json::Deserializer::from_str(entry).into_iter().next()?.ok()?;
        let sql = entry["Query Text"].as_str()?.replace("\n\t", "\n");
        sql.contains("cubbyhole.records").then(|| (sql, entry["Plan"].take()))
    })
}

/// The first step of a plan that did more work than its result calls for.
fn waste(step: &Value) -> Option<String> {
    let number = |name: &str| step[name].as_f64().unwrap_or(0.0);
    // Rows are given as a rounded average of the loops, and blocks as a total.
    let (loops, rows) = (number("Actual Loops"), number("Actual Rows"));
    let is_scan = step["Relation Name"] == "records" && step["Node Type"] != "ModifyTable";
    let blocks = number("Shared Hit Blocks") + number("Shared Read Blocks");
    let is_wasteful = (rows + number("Rows Removed by Join Filter")) * loops > MOST_ROWS
        || is_scan && step["Node Type"] == "Seq Scan"
        || is_scan && number("Rows Removed by Filter") * loops > 10.0
        || is_scan && blocks > SPARE_BLOCKS + 5.0 * (rows + 1.0) * loops;
    let mut inner = step["Plans"].as_array().into_iter().flatten();
    inner.find_map(waste).or_else(|| is_wasteful.then(|| step.to_string()))
}

/// Fails if a line of the store's source names the table, and is in none of the statements.
fn assert_all_ran(path: &Path, statements: &BTreeSet<String>) {
    if path.is_dir() {
        let entries = fs::read_dir(path).unwrap();
        return entries.for_each(|entry| assert_all_ran(&entry.unwrap().path(), statements));
    }
    // The trial write looks nothing up, except on SQLite, and a migration has no plan.
    if path.ends_with("commit/trial.rs") || path.ends_with("migrate.rs") {
        return;
    }
    let source = fs::read_to_string(path).unwrap();
    let texts = source.lines().flat_map(|line| line.split('"'));
    // SQLite's own forms, and the name as a string.
    let others = ["rowid", "CROSS JOIN cubbyhole.records", "'cubbyhole.records'"];
    for text in texts.filter(|text| text.contains("cubbyhole.records")) {
        let text = text.replace("NOW_MS", "{}").replace("GIVEN", "{}");
        let literals: Vec<&str> = text.split(['{', '}']).step_by(2).map(str::trim).collect();
        let ran = statements.iter().any(|sql| literals.iter().all(|part| sql.contains(part)));
        let is_other = others.iter().any(|other| text.contains(other));
        assert!(ran || is_other, "{} has a statement that did not run: {text}", path.display());
    }
}
