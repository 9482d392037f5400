//! The one test of the whole store that needs its private parts. The others are in `tests/`.

use cubbyhole_rules::{
    Manifest, ObjectQuery,
    engine::{Need, Space},
};
use cubbyhole_testkit::{Backend, Database, on_both};

use crate::{
    Store, StoreOptions,
    db::params,
    tables::{Place, records},
};

const OBJECTS: u32 = 100_000;

on_both!(an_indexed_query_reads_only_its_page);

async fn an_indexed_query_reads_only_its_page(backend: Backend) {
    let database = Database::new(backend);
    let mut options = StoreOptions::new(database.url());
    options.deadline = std::time::Duration::from_secs(60);
    let store = Store::open(options).await.unwrap();
    let manifest = "name = 'desk'\nversion = '1.0.0'\ncapabilities = ['objects']\nobjects.ticket.indexes = ['state']";
    store.add_extension(&Manifest::parse(manifest).unwrap(), None).await.unwrap();
    let tenant = store.create_tenant("acme").await.unwrap().id;
    let install = store.install(tenant, "desk", Default::default()).await.unwrap().id;
    let scope = store.scope(install).await.unwrap().unwrap();
    scope.create_object("ticket", r#"{"state":"open"}"#).await.unwrap();
    // Copies of that object and of its entry, under longer IDs.
    let longer = match backend {
        Backend::Sqlite => "CAST(key || n AS BLOB)",
        Backend::Postgres => "key || convert_to(n::text, 'UTF8')",
    };
    let copy = format!(
        "WITH RECURSIVE copies(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM copies WHERE n < {OBJECTS})
         INSERT INTO records SELECT tenant_id, install_id, epoch, revision, created_at, updated_at,
             expires_at, space, {longer}, etag, metadata, value, due_at FROM records, copies"
    );
    database.execute(&copy).await;

    let mut query = ObjectQuery::default();
    (query.field, query.equals) = (Some("state".into()), Some("\"open\"".into()));
    let first = scope.query_objects("ticket", &query).await.unwrap();
    assert_eq!(first.items.len(), 25);
    query.cursor = first.cursor;

    let mut listing =
        scope.current_policy().await.unwrap().query_objects("ticket", &query).unwrap();
    let Some(Need::Scan(scan)) = listing.need() else { panic!("a query starts with a scan") };
    assert_eq!((&scan.space, scan.limit), (&Space::index("ticket", "state"), 26));
    let mut conn = store.db().conn().await.unwrap();
    let place = Place { tenant, install, epoch: 0 };
    listing.scanned(records::scan(&mut conn, place, &scan, None).await.unwrap());
    assert!(matches!(listing.need(), Some(Need::Fetch(objects)) if objects.len() == 25));

    let (explain, expected) = match backend {
        Backend::Sqlite => ("EXPLAIN QUERY PLAN", "epoch=? AND space=? AND key>? AND key<?)"),
        Backend::Postgres => (
            "EXPLAIN (ANALYZE, COSTS OFF, TIMING OFF)",
            "Index Scan using records_pkey on records r (actual rows=26 loops=1)",
        ),
    };
    let params = params![
        tenant,
        install,
        0_i64,
        scan.space.as_str(),
        &scan.lower[..],
        &scan.upper[..],
        26_i64,
        None::<i64>
    ];
    let sql = format!("{explain} {}", records::scan_sql(&scan));
    let plan: Vec<String> = match backend {
        Backend::Sqlite => {
            let steps: Vec<(i64, i64, i64, String)> = conn.all(&sql, params).await.unwrap();
            steps.into_iter().map(|(.., step)| step).collect()
        }
        Backend::Postgres => conn.all(&sql, params).await.unwrap(),
    };
    let plan = plan.join("\n");
    println!("{plan}");
    assert!(plan.contains(expected), "{plan}");
    assert!(["Sort", "TEMP B-TREE", "Removed"].iter().all(|waste| !plan.contains(waste)), "{plan}");
}
