//! Schemas as people and generators write them, and what is said of those that are wrong.

use cubbyhole_rules::{
    Action, Error, Manifest, Put, Step,
    engine::{Meter, Policy, Write},
};
use serde_json::{Value, json};

use crate::{assert_says, policy};

/// An install whose namespace `a` has this schema.
pub(crate) fn under(schema: &Value) -> Result<Policy, Error> {
    let manifest =
        json!({"name": "app", "version": "1.0.0", "namespaces": {"a": {"schema": schema}}});
    Manifest::from_json(manifest.to_string().as_bytes()).map(policy)
}

pub(crate) fn put(policy: &Policy, value: &str) -> Write {
    policy.transact(&[Step::new("a", "k", Action::Put(Put::new(value)))]).unwrap()
}

pub(crate) fn check(schema: Value, value: &str) -> Result<(), Error> {
    Ok(put(&under(&schema)?, value).check(&mut Meter::full())?)
}

pub(crate) fn nested(depth: usize, core: &str) -> String {
    format!("{}{core}{}", "[".repeat(depth), "]".repeat(depth))
}

#[track_caller]
fn assert_parts(schema: Value, good: Value, bad: Value) {
    assert_eq!(check(schema.clone(), &good.to_string()), Ok(()), "{schema}");
    assert_says(check(schema, &bad.to_string()), "the value does not match the schema");
}

#[test]
fn an_error_gives_the_path_and_never_the_value() {
    let schema = json!({"properties": {"tags": {"items": {"maxLength": 3}}}});
    let error = check(schema, r#"{"tags": ["a", "hunter2"]}"#).unwrap_err().to_string();
    assert!(error.contains("at /tags/1: ") && !error.contains("hunter2"), "{error}");
}

#[test]
fn only_json_of_bounded_depth_passes_a_schema() {
    assert_eq!(check(json!({}), &nested(127, "")), Ok(()));
    assert_says(check(json!({}), &nested(128, "")), "nested more than 127 deep");
    assert_says(check(json!({}), &nested(30_000, "")), "nested more than 127 deep");
    assert_says(check(json!({}), "text"), "must be JSON");
}

#[test]
fn no_key_is_special() {
    const KEY: &str = "$serde_json::private::RawValue";
    let disguised = |json: &str| json!({KEY: json}).to_string();
    assert_says(check(json!({"type": "integer"}), &disguised("42")), "does not match");
    let escaped = disguised("42").replace('$', "\\u0024");
    assert_says(check(json!({"type": "integer"}), &escaped), "does not match");
    assert_eq!(check(json!({"const": {KEY: "no JSON"}}), &disguised("no JSON")), Ok(()));

    let draft7 = "http://json-schema.org/draft-07/schema#";
    let holds_json = json!({"$schema": draft7, "contentMediaType": "application/json"});
    assert_eq!(check(holds_json.clone(), &json!(disguised("no JSON")).to_string()), Ok(()));
    assert_says(check(holds_json, r#""no JSON""#), "does not match");
}

#[test]
fn nothing_is_fetched() {
    for reference in ["http://127.0.0.1:9/a.json", "file:///a.json", "a.json", "#/$defs/none"] {
        assert_says(check(json!({"items": {"$ref": reference}}), "1"), "nothing is fetched");
    }
    assert_says(
        check(json!({"$schema": "http://127.0.0.1:9/meta"}), "1"),
        "not a usable JSON Schema",
    );
}

#[test]
fn a_reference_is_followed_however_it_is_spelt() {
    let number = json!({"type": "number"});
    for (name, reference) in [
        ("Page<User>", "#/definitions/Page%3CUser%3E"),
        ("Page<User>", "#/definitions/Page<User>"),
        ("Map<string, A[]>", "#/definitions/Map<string, A[]>"),
        ("a/b~c", "#/definitions/a~1b~0c"),
        ("100%25", "#/definitions/100%25"),
        ("100%", "#/definitions/100%25"),
        ("größe", "#/definitions/gr%C3%B6%C3%9Fe"),
        ("größe", "#/definitions/größe"),
    ] {
        let schema = json!({"$ref": reference, "definitions": {name: number}});
        assert_parts(schema, json!(1), json!("1"));
    }
    let draft = |name: &str| format!("http://json-schema.org/{name}/schema#");
    for schema in [
        json!({"$ref": "#n", "$defs": {"a": {"$anchor": "n", "type": "number"}}}),
        json!({"$ref": "Page<User>", "$defs": {"a": {"$id": "Page<User>", "type": "number"}}}),
        json!({"$ref": "#/components/schemas/N", "components": {"schemas": {"N": number}}}),
        json!({"$id": "https://example.com/a/b.json", "$ref": "../a/b.json#/$defs/n", "$defs": {"n": number}}),
        json!({"$ref": "A", "$defs": {"a": {"$id": "A", "$ref": "#/$defs/n"}, "n": number}}),
        json!({"$schema": draft("draft-07"), "$id": "N", "$ref": "N#/definitions/n", "definitions": {"n": number}}),
        json!({"$schema": draft("draft-04"), "allOf": [{"$ref": "#n"}], "definitions": {"a": {"id": "#n", "type": "number"}}}),
        json!({"$dynamicRef": "#n", "$defs": {"a": {"$dynamicAnchor": "n", "type": "number"}}}),
    ] {
        assert_parts(schema, json!(1), json!("1"));
    }
}

#[test]
fn an_id_names_a_subschema_and_is_the_base_below_it() {
    let recursive = json!({"$id": "T0", "type": "object", "properties": {"c": {"$ref": "T0"}}});
    assert_parts(recursive.clone(), json!({"c": {"c": {}}}), json!({"c": {"c": 1}}));
    let repeated = json!({"properties": {"a": recursive, "b": recursive}});
    assert_parts(repeated, json!({"b": {"c": {}}}), json!({"b": {"c": 1}}));
    for id in [json!({"id": "A"}), json!({"$id": "#/properties/a"})] {
        let schema = json!({"properties": {"a": {"allOf": [id], "type": "null"}}});
        assert_parts(schema, json!({"a": null}), json!({"a": 1}));
    }
    let inner = json!({"$id": "urn:x:a", "$defs": {"b": {"$ref": "#/$defs/c"}, "c": {"const": 1}}});
    let outer = json!({"$ref": "#/$defs/a/$defs/b", "$defs": {"a": inner, "c": true}});
    assert_parts(outer, json!(1), json!(2));
}

#[test]
fn a_tuple_needs_no_draft_to_be_named() {
    let pair = json!({"items": [{"type": "string"}, {"type": "number"}], "additionalItems": false});
    assert_parts(pair.clone(), json!(["a", 1]), json!([1, "a"]));
    assert_parts(pair, json!(["a"]), json!(["a", 1, 2]));
}

#[test]
fn a_pattern_can_have_the_loose_forms_that_people_write() {
    for (pattern, good, bad) in [
        (r"^[\w-.]+@([\w-]+\.)+[\w-]{2,4}$", "a-b.c@d-e.org", "a,b@d.org"),
        (r"^[+-\d]+$", "+-1", ","),
        (r"^[\p{L}-_]+$", "é-_", "1"),
        (r"^[^]{1,2}[a-z]$", "\n]a", "a"),
        (r"a[]|b", "b", "a"),
        (r"^[^]]+$", "a[", "a]"),
        (r"^/users/{id}/{}\d{2}$", "/users/{id}/{}12", "/users/1/{}12"),
        (r"^{{\w+}}\u{e9}$", "{{a}}é", "{a}é"),
    ] {
        assert_parts(json!({"pattern": pattern}), json!(good), json!(bad));
    }
}

#[test]
fn a_pattern_can_look_ahead_and_behind() {
    let email =
        r"^(?!\.)(?!.*\.\.)([A-Za-z0-9_'+\-\.]*)[A-Za-z0-9_+-]@([A-Za-z0-9\-]+\.)+[A-Za-z]{2,}$";
    for (pattern, good, bad) in [
        ("^(?!x)", "a", "x"),
        (email, "a.b@example.com", "a..b@example.com"),
        (r"^(?!^[-+.]*$)[+-]?0*\d*\.?\d*$", "-1.5", "-."),
        (r"^(?=.*[a-z])(?=.*\d).{8,}$", "abcdefg1", "abcdefgh"),
        ("^((?!ab).)*$", "ba", "bab"),
        ("(?<!-)$", "a-é", "é-"),
        (r"(?<=^\d+é)x", "12éx", "a2éx"),
        ("^(?=a(?!b))", "ac", "ab"),
        ("(?i)^(?!admin)", "user", "ADMIN"),
        (r"^[(?=]\(?=$", "?(=", "a(="),
        ("^(?<year>[0-9]{4})(?=-)", "2026-", "2026"),
        ("(?<!^)(?!$)", "éé", "é"),
    ] {
        assert_parts(json!({"pattern": pattern}), json!(good), json!(bad));
        let names = json!({"patternProperties": {pattern: true}, "additionalProperties": false});
        assert_parts(names, json!({good: 1}), json!({bad: 1}));
    }
}

#[test]
fn a_wrong_schema_is_refused_by_its_cause_and_place() {
    for (schema, words) in [
        (json!({"type": "OBJECT"}), "at #: unknown type `OBJECT`; did you mean `object`?"),
        (json!({"items": {"type": ["null", "int"]}}), "at #/items: unknown type `int`; expected"),
        (json!({"type": [null]}), "`type` takes names in quotes"),
        (json!({"properties": {"a": {"required": true}}}), "/a: `required` is a list of names"),
        (json!({"properties": {"a": "string"}}), "at #/properties/a: a schema is an object"),
        (json!({"minimum": 0, "exclusiveMinimum": true}), "true or false only in draft 4"),
        (json!({"maxLength": "3"}), "in `maxLength`, \"3\" is not of type \"integer\""),
        (json!({"anyOf": {}}), "`anyOf` must be a list of schemas"),
        (json!({"oneOf": []}), "`oneOf` must list at least one schema"),
        (json!({"pattern": "(a"}), "the pattern `(a`: unclosed group"),
        (json!({"pattern": r"(a)\1"}), "a back-reference is not supported"),
        (json!({"pattern": "(?=a)".repeat(33)}), "over 32 look-arounds"),
        (json!({"$dynamicRef": "#a", "items": {"$id": "b"}}), "$dynamicRef is not supported"),
    ] {
        assert_says(under(&schema), words);
    }
}
