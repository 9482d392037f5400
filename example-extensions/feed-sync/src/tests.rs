use std::ops::RangeInclusive;

use cubbyhole_sdk::{
    json,
    testing::{Install, Quota},
};

use super::*;

fn sync(install: &Install, sequences: RangeInclusive<u64>) -> Result<Value, String> {
    let items: Vec<Value> = sequences.map(|n| json!({"sequence": n, "body": {"n": n}})).collect();
    install.call::<FeedSync>("sync", json!({"feed": "news", "items": items}))
}

fn synced(stored: usize, watermark: u64, advanced: bool) -> Result<Value, String> {
    Ok(json!({"stored": stored, "watermark": watermark, "advanced": advanced}))
}

#[test]
fn only_items_past_the_watermark_are_stored() {
    let install = Install::new();
    assert_eq!(sync(&install, 1..=120), synced(120, 120, true));
    assert_eq!(sync(&install, 100..=125), synced(5, 125, true));
    assert_eq!(sync(&install, 1..=125), synced(0, 125, false));
    assert_eq!(ITEMS.list().items().count(), 125);
}

#[test]
fn a_slower_run_does_not_set_the_watermark_back() {
    let install = Install::new();
    let faster = install.clone();
    install.before_next_write(move || assert_eq!(sync(&faster, 1..=9), synced(9, 9, true)));
    assert_eq!(sync(&install, 1..=3), synced(3, 9, false));
    assert_eq!(install.logs()[0].message, "another run moved the watermark of news first");
}

#[test]
fn a_run_that_fails_midway_leaves_the_watermark_for_the_next() {
    let install = Install::new();
    install.set_namespace_quota("items", Quota::new(Some(20), None));
    assert!(sync(&install, 1..=40).unwrap_err().contains("quota of 20 keys"));
    let position = install.call::<FeedSync>("watermark", json!({"feed": "news"}));
    assert_eq!(position, Ok(json!({"watermark": 0})));

    install.set_namespace_quota("items", Quota::default());
    assert_eq!(sync(&install, 1..=40), synced(40, 40, true));
}
