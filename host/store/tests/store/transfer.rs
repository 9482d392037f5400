use std::{
    io::{Read, Write},
    time::Duration,
};

use cubbyhole_rules::{Expiry, Guard, ListQuery, Put, Quota};
use cubbyhole_store::{AdminError, ExportOptions, ImportOptions, Store};
use cubbyhole_testkit::{Backend, Database, eventually, mutations, on_both};

use crate::world::*;

on_both!(
    an_export_moves_whole_to_the_other_database_and_master_key,
    a_bad_file_is_named_by_its_line_and_changes_nothing,
    an_export_is_one_snapshot,
    a_list_that_waits_through_an_import_sees_the_new_rows,
    an_import_shows_all_at_once_and_a_stalled_one_is_swept_away,
);

async fn an_export_moves_whole_to_the_other_database_and_master_key(backend: Backend) {
    let other = if backend == Backend::Sqlite { Backend::Postgres } else { Backend::Sqlite };
    moves_whole(&World::new(backend).await, &World::on(Database::new(other), OTHER_KEY).await)
        .await;
}

pub async fn moves_whole(from: &World, to: &World) {
    let source = from.install("senders/desk").await;
    from.furnish(&source).await;
    put_many(&source, "k", 1200, Expiry::Never).await;
    let odd: [&[u8]; 6] =
        [br#"{"id":12345678901234567890123,"a":1e400}"#, b"null", b"{\n}", b" 1", b"\xff\x00", b""];
    for (n, value) in odd.into_iter().enumerate() {
        let put = Put::new(value).metadata("{\r\n}".to_owned());
        source.put("notes", &format!("odd\n\u{2028}{n}"), put, Guard::None).await.unwrap().unwrap();
    }
    put(&source, "plain", "2").await;
    let export = from.export(&source, Some("open sesame")).await;
    assert!(
        !export.contains("hunter2") && !from.export(&source, None).await.contains("\"secret\"")
    );

    let target = to.install("receivers/desk").await;
    assert_says(to.replace(&target, &export, None).await, "needs its passphrase");
    assert_says(to.replace(&target, &export, Some("open barley")).await, "the passphrase is wrong");
    let imported = to.replace(&target, &export, Some("open sesame")).await.unwrap();
    assert_eq!(
        (imported.records, imported.objects, imported.settings, imported.secrets),
        (1209, 1, 1, 1)
    );
    assert_eq!(to.contents(&target).await, from.contents(&source).await);
    assert_eq!(target.secret("api").await.unwrap().unwrap(), b"hunter2");
    assert_eq!(tickets(&target, "state", "\"open\"").await, Ok(1));
    for (n, value) in odd.into_iter().enumerate() {
        let key = format!("odd\n\u{2028}{n}");
        let old = source.get("notes", &key).await.unwrap().unwrap();
        let new = target.get("notes", &key).await.unwrap().unwrap();
        assert_eq!((&new.value[..], new.metadata), (value, old.metadata));
        assert_ne!(new.stamp.etag, old.stamp.etag);
    }

    // An export that was made without secrets leaves the target's alone.
    put(&target, "extra", "1").await;
    to.replace(&target, &from.export(&source, None).await, None).await.unwrap();
    assert_eq!(get(&target, "extra").await, None);
    assert_eq!(target.secret("api").await.unwrap().unwrap(), b"hunter2");
    // So does one that was asked for secrets and found none.
    source.as_operator().delete_secret("api").await.unwrap();
    let without = from.export(&source, Some("open sesame")).await;
    to.replace(&target, &without, Some("open sesame")).await.unwrap();
    assert_eq!(target.secret("api").await.unwrap().unwrap(), b"hunter2");
    to.assert_usage_is_exact().await;
}

async fn a_list_that_waits_through_an_import_sees_the_new_rows(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install("acme/desk").await;
    put(&scope, "k", "1").await;
    let export = world.export(&scope, None).await;
    let mut narrow = options(&world.database, KEY);
    narrow.connections = 1;
    let runner = Store::open(narrow).await.unwrap();
    let there = runner.scope(scope.install_id()).await.unwrap().unwrap();
    let only_connection =
        runner.export(scope.install_id(), ExportOptions::default()).await.unwrap();

    let (everything, import) = (ListQuery::default(), async {
        world.replace(&scope, &export, None).await.unwrap();
        drop(only_connection);
    });
    let (page, ()) = tokio::join!(there.list("notes", &everything), import);
    assert_eq!(page.unwrap().items.len(), 1);
}

async fn a_bad_file_is_named_by_its_line_and_changes_nothing(backend: Backend) {
    let world = World::new(backend).await;
    let (source, target) = (world.install("acme/a").await, world.install("acme/b").await);
    put_many(&source, "k", 600, Expiry::Never).await;
    source.put("scores", "s", Put::new("7"), Guard::None).await.unwrap().unwrap();
    world.furnish(&target).await;
    let (export, before) = (world.export(&source, None).await, world.database.dump().await);

    let refused =
        world.store.import(target.install_id(), file(&export), ImportOptions::default()).await;
    assert!(matches!(refused, Err(AdminError::NeedsConsent(_))), "{refused:?}");
    for (from, to, words) in [
        ("{\"count\":601}\n", "", "line 602: the file ends here, with no closing count"),
        ("601}\n", "6", "line 603: EOF while parsing an object; the line or the file is cut off"),
        ("\"count\":601", "\"count\":600", "line 603: the closing count is 600, and 601"),
        ("601}\n", "601}\n\n{}", "line 605: there is more after"),
        ("\"value\":7", "\"value\":\"7\"", "line 602: the value does not match the schema"),
        ("\"value\":7", "\"vaule\":7", "line 602: unknown field `vaule`; did you mean `value`?"),
        ("\"scores\"", "\"$secrets\"", "line 602: `$secrets` is not a valid namespace"),
        ("\"k99\"", "\"k0\"", "line 601: an earlier line has the same key"),
        ("\"k1\"", "\"k0\"", "line 3: an earlier line has the same key"),
        ("\"version\":1", "\"version\":3", "line 1: the export has format version 3"),
        ("\"k0\"", &format!("\"{}\"", "k".repeat(300_000)), "line 2: it is over the limit"),
    ] {
        assert_says(world.replace(&target, &export.replacen(from, to, 1), None).await, words);
    }
    world
        .store
        .configure(target.install_id(), |config| config.quota = Quota::new(Some(550), None))
        .await
        .unwrap();
    assert_says(
        world.replace(&target, &export, None).await,
        "line 552: the write would pass the install's quota of 550 keys",
    );
    assert_eq!(world.database.dump().await["records"], before["records"]);
    world.assert_usage_is_exact().await;
}

async fn an_export_is_one_snapshot(backend: Backend) {
    exports_hold_still(&World::new(backend).await).await;
}

pub async fn exports_hold_still(world: &World) {
    let scope = world.install("acme/moving").await;
    put_many(&scope, "k", 400, Expiry::Never).await;
    let before = world.contents(&scope).await;
    let mut export =
        world.store.export(scope.install_id(), ExportOptions::default()).await.unwrap();
    let mut bytes = export.next_chunk().await.unwrap().unwrap();
    assert!(export.done() < 400);
    assert_eq!(scope.delete_prefix("notes", "k").await, Ok(400));
    while let Some(chunk) = export.next_chunk().await.unwrap() {
        bytes.extend(chunk);
    }
    assert!(String::from_utf8(bytes).unwrap().ends_with(&before));
}

async fn an_import_shows_all_at_once_and_a_stalled_one_is_swept_away(backend: Backend) {
    let world = World::new(backend).await;
    let (source, target) = (world.install("acme/a").await, world.install("acme/b").await);
    put_many(&source, "k", 700, Expiry::Never).await;
    let export = world.export(&source, None).await;

    let (rest, mut stalled) = std::io::pipe().unwrap();
    let (head, tail) = export.split_at(export.len() - 20);
    let (store, id, slow) = (world.store.clone(), target.install_id(), file(head).chain(rest));
    let import =
        tokio::spawn(async move { store.import(id, slow, ImportOptions::default()).await });
    eventually("the first batch", async || world.rows().await > 700).await;
    assert_eq!(get(&target, "k0").await, None);
    assert_eq!(world.store.sweep().await.unwrap().torn_down, 0);

    world.store.advance_clock(Duration::from_secs(601));
    assert_eq!(world.store.sweep().await.unwrap().torn_down, 499);
    stalled.write_all(tail.as_bytes()).unwrap();
    drop(stalled);
    assert_says(import.await.unwrap(), "stalled; it changed nothing");
    assert_eq!(world.rows().await, 700);
}

#[tokio::test]
async fn a_fuzzed_file_is_taken_whole_or_refused_without_a_trace() {
    let world = World::new(Backend::Sqlite).await;
    let (source, target) = (world.install("acme/a").await, world.install("acme/b").await);
    world.furnish(&source).await;
    let export = world.export(&source, None).await;
    let lines =
        export.lines().filter(|line| line.contains("\"revision\"") && !line.contains("ExpiresAt"));
    let seed = lines.collect::<Vec<_>>().join("\n");
    let (mut id, rows) = (target.install_id(), world.rows().await);
    for (n, input) in mutations(&[export, seed], 150).enumerate() {
        let file = std::io::Cursor::new(input.clone());
        let outcome = match input.starts_with(b"{\"format") {
            true => world.store.import(id, file, ImportOptions::default()).await.map(drop),
            false => world.store.seed(id, file).await.map(drop),
        };
        match outcome {
            Ok(()) => {
                world.assert_usage_is_exact().await;
                world.store.uninstall(id).await.unwrap();
                id = world.install(&format!("acme/n{n}")).await.install_id();
            }
            Err(AdminError::Store(cubbyhole_rules::Error::Invalid(_))) => {}
            Err(other) => panic!("{other}: {}", String::from_utf8_lossy(&input)),
        }
        assert_eq!(world.rows().await, rows);
    }
}
