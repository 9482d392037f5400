use cubbyhole_rules::{Bound, Guard, ObjectQuery};
use cubbyhole_sdk::Conflict;

use crate::{
    backends::{Install, Page, World},
    support::*,
};

on_all!(
    an_object_is_created_updated_and_deleted_under_guards,
    a_bad_object_is_refused,
    an_index_sorts_by_type_and_then_by_value,
    a_query_takes_an_equality_or_a_range,
    an_index_follows_updates_and_deletes,
    equal_values_page_in_the_order_of_their_ids,
    a_bad_query_is_refused,
);

const MANIFEST: &str = "
    capabilities = ['objects']
    objects.note = { indexes = ['n', 'other'] }
    objects.strict = { schema = { properties = { n = { type = 'integer' } } } }";

/// Notes whose field `n` has these values, created last to first.
fn with_notes(world: &World, values: &[&str]) -> Box<dyn Install> {
    let install = world.install_with(MANIFEST);
    for value in values.iter().rev() {
        install.create_object("note", &note(value)).unwrap();
    }
    install
}

#[track_caller]
fn assert_finds(
    install: &(dyn Install + 'static),
    shape: impl FnOnce(&mut ObjectQuery),
    values: &[&str],
) {
    assert_eq!(install.notes(shape), values.iter().map(note).collect::<Vec<_>>());
}

fn bound(value: &str, inclusive: bool) -> Option<Bound> {
    Some(Bound { value: value.into(), inclusive })
}

fn an_object_is_created_updated_and_deleted_under_guards(world: &World) {
    let install = world.install_with(MANIFEST);
    let json = r#"{ "z":1.10, "id":12345678901234567890123 }"#;
    let (id, first) = install.create_object("note", json).unwrap();
    assert_ne!(install.create_object("note", json).unwrap().0, id);
    let row = install.object("note", &id).unwrap().unwrap();
    assert_eq!((row.text(), &row.stamp, first.revision), (json.into(), &first, 1));
    assert_eq!(install.object("strict", &id), Ok(None));

    let update = |guard| install.update_object("note", &id, "{}", guard).unwrap();
    let delete = |guard| install.delete_object("note", &id, guard).unwrap();
    let second = update(Guard::Etag(first.etag.clone())).unwrap();
    assert_eq!((second.revision, second.created_at), (2, first.created_at));
    assert_eq!(update(Guard::Etag(first.etag)), Err(Conflict::Mismatch(second.clone())));
    assert_eq!(delete(Guard::Revision(1)), Err(Conflict::Mismatch(second)));
    assert_eq!(install.object("note", &id).unwrap().unwrap().text(), "{}");

    assert_eq!([Guard::Revision(2), Guard::None].map(delete), [Ok(true), Ok(false)]);
    for guard in [Guard::None, Guard::Absent, Guard::Revision(2)] {
        assert_eq!(update(guard), Err(Conflict::Missing));
    }
    assert_eq!(install.object("note", &id), Ok(None));
}

fn a_bad_object_is_refused(world: &World) {
    let install = world.install_with(MANIFEST);
    assert_invalid(install.create_object("ntoe", "{}"), "did you mean `note`");
    assert_invalid(install.create_object("note", "[]"), "JSON object");
    assert_invalid(install.create_object("note", &note(format!("{:?}", "x".repeat(1025)))), "1024");
    assert_invalid(install.object("note", ""), "object ID");
    let refused = install.create_object("note", &object_of(65_537));
    assert_eq!(refused, Err(too_large("object", 65_537, 65_536)));
    assert_finds(&*install, |q| q.field = None, &[]);

    assert_invalid(install.create_object("strict", &note("1.5")), "/n");
    let (id, _) = install.create_object("strict", &note("1")).unwrap();
    assert_invalid(install.update_object("strict", &id, &note("1.5"), Guard::None), "/n");
    assert_eq!(install.object("strict", &id).unwrap().unwrap().text(), note("1"));
}

fn an_index_sorts_by_type_and_then_by_value(world: &World) {
    let longest = format!("{:?}", "\u{1f980}".repeat(256));
    let numbers = ["-1e9", "-0.5", "0", "2", "10", "9007199254740992", "9007199254740993"];
    let strings = [r#""""#, r#""10""#, r#""B""#, r#""a""#, r#""a\u0000""#, r#""a_""#, &longest];
    let mut sorted = [&["null", "false", "true"][..], &numbers, &strings].concat();
    let install = with_notes(world, &[&sorted[..], &["[1]", "{}"]].concat());
    install.create_object("note", "{}").unwrap();
    assert_finds(&*install, |_| {}, &sorted);
    sorted.reverse();
    assert_finds(&*install, |q| q.reverse = true, &sorted);
}

fn a_query_takes_an_equality_or_a_range(world: &World) {
    let notes = &*with_notes(world, &["null", "1", "2", "3", "4", r#""2""#, r#""22""#]);
    assert_finds(notes, |q| q.equals = Some("2.0".into()), &["2"]);
    assert_finds(notes, |q| q.equals = Some(r#""2""#.into()), &[r#""2""#]);
    assert_finds(notes, |q| q.equals = Some("null".into()), &["null"]);
    assert_finds(notes, |q| q.lower = bound("2", true), &["2", "3", "4"]);
    assert_finds(notes, |q| q.lower = bound("2", false), &["3", "4"]);
    assert_finds(notes, |q| q.upper = bound("2", true), &["1", "2"]);
    assert_finds(notes, |q| (q.upper, q.reverse) = (bound("4", false), true), &["3", "2", "1"]);
    assert_finds(
        notes,
        |q| (q.lower, q.upper) = (bound("1", false), bound("3", true)),
        &["2", "3"],
    );
    assert_finds(notes, |q| (q.lower, q.upper) = (bound("3", true), bound("1", true)), &[]);
    assert_finds(notes, |q| q.field = Some("other".into()), &[]);
}

fn an_index_follows_updates_and_deletes(world: &World) {
    let install = with_notes(world, &["2"]);
    let (id, _) = install.create_object("note", &note("1")).unwrap();
    let update = |value, guard| install.update_object("note", &id, &note(value), guard).unwrap();
    update("3", Guard::None).unwrap();
    update("0", Guard::Revision(1)).unwrap_err();
    assert_finds(&*install, |_| {}, &["2", "3"]);
    update("[]", Guard::None).unwrap();
    assert_finds(&*install, |_| {}, &["2"]);
    update("1", Guard::None).unwrap();
    assert_finds(&*install, |_| {}, &["1", "2"]);
    install.delete_object("note", &id, Guard::None).unwrap().unwrap();
    assert_finds(&*install, |q| q.limit = Some(1), &["2"]);
}

fn equal_values_page_in_the_order_of_their_ids(world: &World) {
    let install = world.install_with(MANIFEST);
    let ids: Vec<String> =
        (0..30).map(|_| install.create_object("note", &note("1")).unwrap().0).collect();
    assert!(ids.is_sorted(), "IDs sort in the order of creation");
    let by_value = install.note_pages(|q| (q.equals, q.limit) = (Some("1".into()), None));
    for pages in [by_value, install.note_pages(|q| *q = ObjectQuery::default())] {
        assert_eq!(pages.iter().map(Page::keys).collect::<Vec<_>>(), [&ids[..25], &ids[25..]]);
    }
}

fn a_bad_query_is_refused(world: &World) {
    let install = with_notes(world, &["1", "2", "3"]);
    let cursor = install.note_pages(|_| {})[0].cursor.clone();
    let refused = [
        (by_n(|q| q.field = Some("title".into())), "unknown indexed field"),
        (by_n(|q| (q.field, q.equals) = (None, Some("1".into()))), "indexed field"),
        (by_n(|q| q.equals = Some("[1]".into())), "string, number"),
        (by_n(|q| (q.equals, q.lower) = (Some("1".into()), bound("1", true))), "not both"),
        (by_n(|q| q.limit = Some(1001)), "1 to 1000"),
        (by_n(|q| (q.cursor, q.reverse) = (cursor.clone(), true)), "cursor"),
        (by_n(|q| (q.cursor, q.field) = (cursor.clone(), Some("other".into()))), "cursor"),
    ];
    for (query, mentions) in refused {
        assert_invalid(install.query_objects("note", &query), mentions);
    }
    assert_invalid(install.sibling().query_objects("note", &by_n(|q| q.cursor = cursor)), "cursor");
}
