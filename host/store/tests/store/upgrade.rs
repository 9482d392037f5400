use cubbyhole_rules::{Capability, Guard, Put, Version};
use cubbyhole_store::{AdminError, UpgradeOptions};
use cubbyhole_testkit::{Backend, on_both};
use futures::future::join_all;

use crate::world::*;

on_both!(
    an_upgrade_keeps_the_id_and_every_record,
    an_install_goes_back_only_to_a_version_that_is_named,
    new_capabilities_hosts_and_dropped_data_need_the_operators_word,
    a_new_index_is_complete_before_a_query_sees_it,
    an_index_that_cannot_be_filled_leaves_the_install_as_it_was,
);

fn second() -> String {
    DESK.replace("1.0.0", "2.0.0")
}

async fn an_upgrade_keeps_the_id_and_every_record(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install("acme/desk").await;
    world.furnish(&scope).await;
    let before = world.contents(&scope).await;
    let elsewhere = world.runner(KEY).await.scope(scope.install_id()).await.unwrap().unwrap();
    world.add(&second().replace("integer", "string")).await;
    world.add(&DESK.replace("1.0.0", "3.0.0-beta")).await;

    let upgraded =
        world.store.upgrade(scope.install_id(), UpgradeOptions::default()).await.unwrap();
    assert_eq!((upgraded.id, upgraded.version), (scope.install_id(), Version::new(2, 0, 0)));
    assert_eq!(world.contents(&scope).await, before);
    // A runner that has not heard of the upgrade still writes by the new schema.
    assert_says(
        elsewhere.put("scores", "k", Put::new("1"), Guard::None).await,
        "does not match the schema",
    );
}

async fn an_install_goes_back_only_to_a_version_that_is_named(backend: Backend) {
    let world = World::new(backend).await;
    let id = world.install("acme/desk").await.install_id();
    world.add(&DESK.replace("1.0.0", "2.0.0-rc.1")).await;
    let upgrade = async |version: Option<&str>| {
        let mut options = UpgradeOptions::default();
        options.version = version.map(|version| version.parse().unwrap());
        world.store.upgrade(id, options).await.unwrap().version.to_string()
    };
    assert_eq!(upgrade(Some("2.0.0-rc.1")).await, "2.0.0-rc.1");
    assert_eq!(upgrade(None).await, "2.0.0-rc.1");
    assert_eq!(upgrade(Some("1.0.0")).await, "1.0.0");
}

async fn new_capabilities_hosts_and_dropped_data_need_the_operators_word(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install("acme/desk").await;
    let id = scope.install_id();
    world.furnish(&scope).await;
    let hosts = "[http]\nallowed_hosts = [\"a.example.com\"]\n";
    let greedy = second()
        .replace("\"secrets\"]", "\"http\", \"settings.write\"]")
        .replace("[namespaces.notes]", hosts);
    world.add(&greedy).await;

    let mut word = UpgradeOptions::default();
    let refused = world.store.upgrade(id, word.clone()).await;
    assert!(matches!(refused, Err(AdminError::NeedsConsent(_))));
    for ask in ["`http`", "`settings.write`", "`a.example.com`", "namespace `notes` (keys: 2)"] {
        assert_says(refused.clone(), ask);
    }
    (word.grant, word.deny) = ([Capability::Http].into(), [Capability::SettingsWrite].into());
    assert_says(world.store.upgrade(id, word.clone()).await, "version 2.0.0 drops the namespace");
    assert_eq!(get(&scope, "plain").await.as_deref(), Some("1"));

    word.drop_data = true;
    let grants = world.store.upgrade(id, word).await.unwrap().config.grants;
    assert_eq!(
        grants,
        [Capability::Storage, Capability::Settings, Capability::Objects, Capability::Http].into()
    );
    assert_eq!(
        world.database.number("SELECT count(*) FROM records WHERE space = 'notes'").await,
        0
    );
    world.assert_usage_is_exact().await;

    world.add(&greedy.replace("2.0.0", "3.0.0").replace("a.example", "b.example")).await;
    assert_says(
        world.store.upgrade(id, UpgradeOptions::default()).await,
        "new host `b.example.com`",
    );
}

async fn a_new_index_is_complete_before_a_query_sees_it(backend: Backend) {
    indexes_fill_under_writes(&World::new(backend).await).await;
}

pub async fn indexes_fill_under_writes(world: &World) {
    let scope = world.install("indexers/desk").await;
    let elsewhere = world.runner(KEY).await.scope(scope.install_id()).await.unwrap().unwrap();
    let create = async |_| {
        scope.create_object("ticket", r#"{"state":"open","team":1,"turn":0}"#).await.unwrap().0
    };
    let ids = join_all((0..600).map(create)).await;
    world.add(&second().replace("[\"state\"]", "[\"team\", \"turn\"]")).await;

    let moves = async {
        for id in ids.iter().rev().step_by(6) {
            let moved = r#"{"state":"open","team":1,"turn":1}"#;
            elsewhere.update_object("ticket", id, moved, Guard::None).await.unwrap().unwrap();
            match tickets(&elsewhere, "team", "1").await {
                Ok(count) => assert_eq!(count, 600),
                refused => assert_says(refused, "unknown indexed field"),
            }
        }
    };
    let (upgraded, ()) =
        tokio::join!(world.store.upgrade(scope.install_id(), UpgradeOptions::default()), moves);
    upgraded.unwrap();
    assert_eq!(tickets(&scope, "team", "1").await, Ok(600));
    assert_eq!(
        (tickets(&scope, "turn", "0").await, tickets(&scope, "turn", "1").await),
        (Ok(500), Ok(100))
    );
    assert_says(tickets(&scope, "state", "\"open\"").await, "unknown indexed field");
    world.store.uninstall(scope.install_id()).await.unwrap();
}

async fn an_index_that_cannot_be_filled_leaves_the_install_as_it_was(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install("acme/desk").await;
    join_all(
        (0..300).map(async |_| scope.create_object("ticket", r#"{"title":"a"}"#).await.unwrap()),
    )
    .await;
    let long = format!(r#"{{"title":"{}"}}"#, "x".repeat(1025));
    let (id, _) = scope.create_object("ticket", &long).await.unwrap();
    world.add(&second().replace("[\"state\"]", "[\"title\"]")).await;
    let before = world.database.dump().await;

    let refused = world.store.upgrade(scope.install_id(), UpgradeOptions::default()).await;
    assert_says(
        refused,
        &format!("{id} cannot be indexed: the indexed field `title` has 1025 bytes"),
    );
    assert_eq!(world.database.dump().await["records"], before["records"]);

    scope.delete_object("ticket", &id, Guard::None).await.unwrap().unwrap();
    world.store.upgrade(scope.install_id(), UpgradeOptions::default()).await.unwrap();
    assert_eq!(tickets(&scope, "title", "\"a\"").await, Ok(300));
}
