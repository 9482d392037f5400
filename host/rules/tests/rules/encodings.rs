use cubbyhole_rules::{
    ListQuery, Manifest, Record,
    engine::{Index, Need},
};
use cubbyhole_testkit::mutations;
use proptest::{prelude::*, test_runner::RngSeed};
use serde_json::json;

use crate::{HEAD, assert_says, policy};

fn entry(scalar: impl std::fmt::Display, id: &str) -> String {
    let object = format!(r#"{{"f": {scalar}}}"#);
    Index::new("t", "f").entry(id, object.as_bytes()).unwrap().unwrap().key
}

#[test]
fn index_entries_keep_their_stored_form_and_sort_across_types() {
    assert_eq!(entry("\"a\\u0000\"", "id"), "3a\u{2}\u{2}\u{1}id");
    assert_eq!(entry(1, "id"), "2bff00000000000008000000000000000\u{1}id");
    let rising = [
        "null",
        "false",
        "true",
        "-1e400",
        "-9007199254740993",
        "-9007199254740992",
        "-0.5",
        "0",
        "1e-300",
        "9007199254740992",
        "9007199254740993",
        "1e400",
        "\"\"",
        "\"\\u0000\"",
        "\"a\"",
    ];
    assert!(rising.windows(2).all(|pair| entry(pair[0], "z") < entry(pair[1], "a")));
    for (one, same) in [("1", "1.0"), ("100", "1e2"), ("0", "-0.0"), ("\"é\"", "\"\\u00e9\"")] {
        assert_eq!(entry(one, "id"), entry(same, "id"));
    }
}

#[test]
fn an_indexed_string_is_measured_before_it_is_escaped() {
    let of = |length| {
        Index::new("t", "f").entry("id", json!({"f": "\0".repeat(length)}).to_string().as_bytes())
    };
    assert!(of(1024).unwrap().is_some());
    assert_says(of(1025), "has 1025 bytes, and the limit is 1024");
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn strings_sort_as_their_bytes(a in "[\\x00-\\x05aé🦀]{0,4}", b in "[\\x00-\\x05aé🦀]{0,4}") {
        prop_assert_eq!(entry(json!(a), "z").cmp(&entry(json!(b), "a")), (a.as_bytes(), "z").cmp(&(b.as_bytes(), "a")));
    }

    #[test]
    fn integers_sort_exactly(a: i64, step in -600_i64..600) {
        let b = a.saturating_add(step);
        prop_assert_eq!(entry(a, "id").cmp(&entry(b, "id")), a.cmp(&b));
    }

    #[test]
    fn floats_sort_by_value(a in -1e9..1e9_f64, b in -1e9..1e9_f64) {
        prop_assert_eq!(entry(a, "id").cmp(&entry(b, "id")), a.total_cmp(&b));
    }
}

#[test]
fn fuzzed_objects_give_entries_that_a_database_can_hold() {
    let samples =
        [r#"{"f":"text \u0001","g":[1]}"#, r#"{"f":-12345678901234567890123.5e3}"#, r#"{"f":123}"#];
    let index = Index::new("t", "f");
    let keys = mutations(&samples, 20_000)
        .filter_map(|object| Some(index.entry("id", &object).ok()??.key));
    let checked = keys.inspect(|key| {
        assert!(key.ends_with("\u{1}id") && key.matches('\u{1}').count() == 1, "{key:?}");
        assert!(!key.contains('\0') && key.len() < 2100, "{key:?}");
    });
    assert!(checked.count() > 1000);
}

#[test]
fn a_fuzzed_cursor_is_refused_unless_it_is_unchanged() {
    let policy = policy(Manifest::parse(HEAD).unwrap());
    let mut query = ListQuery::default();
    (query.prefix, query.limit) = (Some("k".into()), Some(1));
    let mut listing = policy.list("default", &query).unwrap();
    listing.scanned(vec![
        ("k/first".into(), Record::default()),
        ("k/second".into(), Record::default()),
    ]);
    let cursor = listing.finish().cursor.unwrap();

    for mutated in mutations(&[&cursor], 20_000) {
        query.cursor = Some(String::from_utf8_lossy(&mutated).into_owned());
        let listing = policy.list("default", &query);
        if mutated == cursor.as_bytes() {
            assert!(
                matches!(listing.unwrap().need(), Some(Need::Scan(scan)) if scan.lower == b"k/first\0")
            );
        } else {
            assert_says(listing, "the cursor is damaged");
        }
    }
}
