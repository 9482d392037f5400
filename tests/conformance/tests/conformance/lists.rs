use cubbyhole_rules::{Guard, ListQuery, Put};

use crate::{
    backends::{Install, Page, World},
    support::*,
};

on_all!(
    keys_sort_as_bytes_whatever_the_locale,
    no_character_in_a_prefix_is_special,
    a_range_includes_its_start_and_not_its_end,
    values_and_metadata_come_only_when_asked,
    a_page_has_25_keys_by_default_and_1000_at_most,
    a_page_ends_at_four_mebibytes,
    a_filter_matches_top_level_scalars,
    a_filtered_page_can_be_empty_before_the_end,
    a_cursor_serves_only_its_own_query,
    a_cursor_neither_skips_nor_repeats_a_key_that_stayed,
    a_page_is_one_snapshot,
    delete_prefix_removes_every_match_and_counts_them,
);

fn with_keys(world: &World, keys: &[&str]) -> Box<dyn Install> {
    let install = world.install();
    install.store_all(keys.iter().map(|key| (key.to_string(), Put::new("1"))));
    install
}

fn keys_sort_as_bytes_whatever_the_locale(world: &World) {
    let install = with_keys(world, &["ab", "B", "a_z"]);
    let pages = install.pages(|q| q.limit = Some(1));
    assert_eq!(pages.iter().map(Page::keys).collect::<Vec<_>>(), [["B"], ["a_z"], ["ab"]]);

    // UTF-16 would put the last two the other way round.
    let sorted = ["10", "9", "Z", "z", "z\u{1}", "é", "\u{ffff}", "\u{10000}", "\u{10ffff}"];
    let install = with_keys(world, &sorted);
    assert_eq!(install.keys(|q| q.limit = Some(2)), sorted);
    let backwards = install.keys(|q| (q.limit, q.reverse) = (Some(2), true));
    assert!(backwards.iter().rev().eq(sorted));
}

fn no_character_in_a_prefix_is_special(world: &World) {
    let install = with_keys(world, &["a%", "a_", "ab", "a\\", "b\u{10ffff}", "b\u{10ffff}c", "c"]);
    let under = |prefix: &str| install.keys(|q| q.prefix = Some(prefix.into()));
    for prefix in ["a%", "a_", "a\\"] {
        assert_eq!(under(prefix), [prefix]);
    }
    for prefix in ["A", "a*", "%", "_"] {
        assert!(under(prefix).is_empty(), "{prefix}");
    }
    assert_eq!(under("b\u{10ffff}"), ["b\u{10ffff}", "b\u{10ffff}c"]);
    assert_eq!(under("").len(), 7);
    assert_invalid(install.list("a", &query(|q| q.prefix = Some("a\0".into()))), "NUL");
    assert_invalid(install.list("a", &query(|q| q.prefix = Some("a".repeat(256)))), "255");
}

fn a_range_includes_its_start_and_not_its_end(world: &World) {
    let install = with_keys(world, &["a", "b", "b1", "b2", "c", "d"]);
    let between = |start: &str, end: &str, prefix: &str, reverse| {
        install.keys(|q| {
            (q.start, q.end, q.prefix) =
                (Some(start.into()), Some(end.into()), Some(prefix.into()));
            (q.reverse, q.limit) = (reverse, Some(2));
        })
    };
    assert_eq!(between("b", "d", "", false), ["b", "b1", "b2", "c"]);
    assert_eq!(between("b", "d", "", true), ["c", "b2", "b1", "b"]);
    assert_eq!(between("b1", "z", "b", false), ["b1", "b2"]);
    for (start, end) in [("b", "b"), ("d", "a"), ("", "")] {
        assert!(between(start, end, "", false).is_empty());
    }
}

fn values_and_metadata_come_only_when_asked(world: &World) {
    let install = world.install();
    let stamp = install.store("k", Put::new("1").metadata("{}".to_owned()));
    for limit in [1, 1000] {
        for asked in [(false, false), (true, false), (false, true), (true, true)] {
            let pages = install.pages(|q| {
                (q.include_values, q.include_metadata) = asked;
                q.limit = Some(limit);
            });
            let row = &pages[0].rows[0];
            assert_eq!(
                ((row.value.is_some(), row.metadata.is_some()), &row.stamp),
                (asked, &stamp)
            );
        }
    }
}

fn a_page_has_25_keys_by_default_and_1000_at_most(world: &World) {
    let install = world.install();
    install.store_all((0..1001).map(|n| (n.to_string(), Put::new("1"))));
    assert_eq!(install.list("a", &ListQuery::default()).unwrap().rows.len(), 25);
    let pages = install.pages(|q| q.limit = Some(1000));
    assert_eq!(pages.iter().map(|page| page.rows.len()).collect::<Vec<_>>(), [1000, 1]);
    for limit in [0, 1001] {
        assert_invalid(install.list("a", &query(|q| q.limit = Some(limit))), "1 to 1000");
    }
}

fn a_page_ends_at_four_mebibytes(world: &World) {
    let install = world.install();
    let keys: Vec<String> = (0..1000).map(|n| format!("{n:04}")).collect();
    let value = |key: &str| key.repeat(65_536 / 4).into_bytes();
    for keys in keys.chunks(15) {
        install.store_all(keys.iter().map(|key| (key.clone(), Put::new(value(key)))));
    }
    let pages = install.pages(|q| (q.include_values, q.limit) = (true, Some(1000)));
    for page in &pages {
        assert!(page.rows.iter().all(|row| row.value == Some(value(&row.key))));
        assert!(page.rows.len() * (65_536 + 4) <= 4 << 20);
    }
    assert_eq!(pages.iter().flat_map(Page::keys).collect::<Vec<_>>(), keys);
    assert_eq!(pages.len(), 16, "pages are as full as they may be");
}

fn a_filter_matches_top_level_scalars(world: &World) {
    let install = with_keys(world, &["bare"]);
    let records = [
        ("both", r#"{"n":1,"s":"x"}"#),
        ("float", r#"{"n":1.0}"#),
        ("nested", r#"{"in":{"n":1}}"#),
        ("null", r#"{"n":null}"#),
        ("text", r#"{"n":"1","s":"\u0078"}"#),
        ("true", r#"{"n":true}"#),
    ];
    let put = |metadata: &str| Put::new("1").metadata(metadata.to_owned());
    install.store_all(records.into_iter().map(|(key, metadata)| (key.into(), put(metadata))));
    let matching =
        |filter: &str| install.keys(|q| (q.metadata, q.limit) = (Some(filter.into()), Some(1)));
    assert_eq!(matching(r#"{"n":1}"#), ["both", "float"]);
    assert_eq!(matching(r#"{"s":"x"}"#), ["both", "text"]);
    assert_eq!(matching(r#"{"s":"x","n":1}"#), ["both"]);
    assert_eq!(matching(r#"{"n":null}"#), ["null"]);
    assert_eq!(matching(r#"{"n":true}"#), ["true"]);
    assert_eq!(matching("{}").len(), 7);
    for filter in [r#"{"in":{"n":1}}"#, r#"{"n":[1]}"#, "1", "{"] {
        let listed = install.list("a", &query(|q| q.metadata = Some(filter.into())));
        assert_invalid(listed, "metadata filter");
    }
}

fn a_filtered_page_can_be_empty_before_the_end(world: &World) {
    let install = world.install();
    let put = |n| Put::new("1").metadata(format!(r#"{{"last":{}}}"#, n == 10_000));
    install.store_all((0..=10_000).map(|n| (format!("{n:05}"), put(n))));
    let pages = install.pages(|q| q.metadata = Some(r#"{"last":true}"#.into()));
    assert_eq!(pages.iter().map(Page::keys).collect::<Vec<_>>(), [vec![], vec!["10000"]]);
}

fn a_cursor_serves_only_its_own_query(world: &World) {
    let install = with_keys(world, &["k1", "k2", "k3"]);
    let cursor = install.pages(|q| q.limit = Some(1))[0].cursor.clone().unwrap();
    let resumed = query(|q| q.cursor = Some(cursor.clone()));
    assert_eq!(install.on_another_runner().list("a", &resumed).unwrap().keys(), ["k2", "k3"]);

    assert_invalid(install.sibling().list("a", &resumed), "cursor");
    assert_invalid(world.install().list("a", &resumed), "cursor");
    assert_invalid(install.list("b", &resumed), "cursor");
    let changes: [fn(&mut ListQuery); 5] = [
        |q| q.prefix = Some("k".into()),
        |q| q.start = Some("k".into()),
        |q| q.end = Some("l".into()),
        |q| q.metadata = Some(r#"{"a":1}"#.into()),
        |q| q.reverse = true,
    ];
    for change in changes {
        let mut other = resumed.clone();
        change(&mut other);
        assert_invalid(install.list("a", &other), "cursor");
    }
    for length in 0..cursor.len() {
        let cut_short = query(|q| q.cursor = Some(cursor[..length].into()));
        assert_invalid(install.list("a", &cut_short), "cursor");
    }
}

fn a_cursor_neither_skips_nor_repeats_a_key_that_stayed(world: &World) {
    let install = with_keys(world, &["b", "d", "f", "h"]);
    let first = install.list("a", &query(|q| q.limit = Some(2))).unwrap();
    assert_eq!(first.keys(), ["b", "d"]);
    for key in ["a", "b", "c", "g"] {
        install.set(key, "2");
    }
    install.delete("a", "d", Guard::None).unwrap().unwrap();
    let rest = install.list("a", &query(|q| q.cursor = first.cursor)).unwrap();
    assert_eq!(rest.keys(), ["f", "g", "h"]);
}

/// The page is long enough for its values to take several statements.
fn a_page_is_one_snapshot(world: &World) {
    let install = world.install();
    install.store_all((0..300).map(|n| (format!("{n:03}"), Put::new("0"))));
    race(2, |caller| {
        for round in 1..=40 {
            if caller == 0 {
                let both_ends = ["000", "299"].map(|key| put_step("a", key, round.to_string()));
                install.transact(&both_ends).unwrap().unwrap();
            } else {
                let pages = install.pages(|q| (q.include_values, q.limit) = (true, Some(1000)));
                assert_eq!(pages[0].rows[0].text(), pages[0].rows[299].text());
            }
        }
    });
}

fn delete_prefix_removes_every_match_and_counts_them(world: &World) {
    let install = with_keys(world, &["P%", "p", "px", "q"]);
    install.store_all((0..1203).map(|n| (format!("p%{n}"), Put::new("1"))));
    install.put("b", "p%1", Put::new("1"), Guard::None).unwrap().unwrap();
    assert_eq!(install.delete_prefix("a", "p%"), Ok(1203));
    assert_eq!(install.delete_prefix("a", "p%"), Ok(0));
    assert_eq!(install.keys(|_| {}), ["P%", "p", "px", "q"]);
    assert_invalid(install.delete_prefix("a", "\0"), "NUL");
    assert_eq!(install.delete_prefix("a", ""), Ok(4));
    let usage = install.usage().unwrap().install;
    assert_eq!((usage.keys, usage.bytes), (1, 4));
}
