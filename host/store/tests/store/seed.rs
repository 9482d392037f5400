use std::time::Duration;

use cubbyhole_rules::Guard;
use cubbyhole_testkit::{Backend, on_both};

use crate::world::*;

on_both!(seeding_again_leaves_edited_records_alone, a_seed_with_a_bad_line_writes_nothing);

const SEED: &str = r#"
{"namespace":"notes","key":"kept","value":"v1"}
{"namespace":"notes","key":"edited","value":"v1"}
{"namespace":"notes","key":"deleted","value":"v1"}
{"namespace":"notes","key":"theirs","value":"v1"}
{"namespace":"notes","key":"brief","value":0,"ttlSeconds":60}
{"setting":"colour","value":"v1"}
{"object":"ticket","key":"first","value":{"state":"v1"}}
"#;

async fn seeding_again_leaves_edited_records_alone(backend: Backend) {
    let world = World::new(backend).await;
    let scope = world.install("acme/desk").await;
    let seed = async |text: &str| {
        let seeded = world.store.seed(scope.install_id(), file(text)).await.unwrap();
        (seeded.written, seeded.unchanged, seeded.left_alone)
    };
    put(&scope, "theirs", "mine").await;
    assert_eq!(seed(SEED).await, (6, 0, 1));
    assert_eq!(seed(SEED).await, (0, 6, 1));

    put(&scope, "edited", "mine").await;
    scope.delete("notes", "deleted", Guard::None).await.unwrap().unwrap();
    world.store.advance_clock(Duration::from_secs(60));
    assert_eq!(seed(&SEED.replace("v1", "v2")).await, (4, 0, 3));
    for (key, value) in [
        ("kept", Some("\"v2\"")),
        ("edited", Some("mine")),
        ("deleted", None),
        ("brief", Some("0")),
    ] {
        assert_eq!(get(&scope, key).await.as_deref(), value, "{key}");
    }
    assert_eq!(scope.setting("colour").await.unwrap().unwrap(), "\"v2\"");
    assert_eq!(tickets(&scope, "state", "\"v1\"").await, Ok(0));
    assert_eq!(tickets(&scope, "state", "\"v2\"").await, Ok(1));
    world.assert_usage_is_exact().await;
}

async fn a_seed_with_a_bad_line_writes_nothing(backend: Backend) {
    let world = World::new(backend).await;
    let id = world.install("acme/desk").await.install_id();
    for (line, words) in [
        (
            r#"{"namespace":"note","key":"k","value":1}"#,
            "line 9: unknown namespace `note`; did you mean `notes`?",
        ),
        (
            r#"{"namespace":"notes","key":"k","value":1,"ttlSeconds":1.5}"#,
            "line 9: a TTL is a whole number",
        ),
        (
            r#"{"namespace":"notes","key":"kept","value":1}"#,
            "line 9: an earlier line has the same key",
        ),
        (r#"{"secret":"api","value":"x"}"#, "line 9: a seed holds no secrets"),
        ("[1]", "line 9: it is not a JSON object"),
    ] {
        assert_says(world.store.seed(id, file(&format!("{SEED}{line}"))).await, words);
    }
    assert_eq!(world.rows().await, 0);
}
