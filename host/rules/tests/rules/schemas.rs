use cubbyhole_rules::{Action, Error, Manifest, Put, Step};
use serde_json::{Map, Value, json};

use crate::{assert_says, policy};

fn check(schema: Value, value: &str) -> Result<(), Error> {
    let manifest =
        json!({"name": "app", "version": "1.0.0", "namespaces": {"a": {"schema": schema}}});
    let policy = policy(Manifest::from_json(manifest.to_string().as_bytes())?);
    Ok(policy.transact(&[Step::new("a", "k", Action::Put(Put::new(value)))]).map(drop)?)
}

fn nested(depth: usize, core: &str) -> String {
    format!("{}{core}{}", "[".repeat(depth), "]".repeat(depth))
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
fn a_pattern_cannot_run_away() {
    let value = format!("\"{}b\"", "a".repeat(60_000));
    assert_says(check(json!({"pattern": "^(a+)+$"}), &value), "does not match");
    assert_says(check(json!({"pattern": "^(a+)+\\1$"}), &value), "not a usable JSON Schema");
    assert_says(
        check(json!({"pattern": "((a{999}){999}){999}"}), &value),
        "not a usable JSON Schema",
    );
}

#[test]
fn references_cannot_multiply_the_work() {
    let twice = |n: usize| {
        let next = json!({"$ref": format!("#/$defs/d{}", n + 1)});
        (format!("d{n}"), if n < 60 { json!({"anyOf": [next, next]}) } else { json!(false) })
    };
    let definitions: Map<String, Value> = (0..=60).map(twice).collect();
    assert_says(
        check(json!({"$ref": "#/$defs/d0", "$defs": definitions}), "1"),
        "over 2000 subschemas",
    );

    let tree = json!({"type": "array", "items": {"$ref": "#"}});
    assert_eq!(check(tree.clone(), &nested(127, "")), Ok(()));
    assert_says(check(tree.clone(), &nested(126, "1")), "does not match");
    let node = json!({"$ref": "#"});
    let any_json = json!({"anyOf": [tree, {"type": "object", "additionalProperties": node}]});
    assert_says(check(any_json, &nested(126, "1")), "does not match");
    let binary = json!({"type": "object", "properties": {"left": node, "right": node}});
    assert_says(check(binary, r#"{"left": {"right": 1}}"#), "at /left/right: ");

    for doubling in [
        json!({"anyOf": [tree, tree]}),
        json!({"items": node, "contains": {"items": node}}),
        json!({"allOf": [tree], "unevaluatedItems": false}),
        json!({"properties": {"a": node}, "patternProperties": {"a": node}}),
    ] {
        assert_says(check(doubling, "1"), "exponential time");
    }
}

#[test]
fn a_base_cannot_change_below_the_top() {
    let inner = json!({"$id": "urn:x:a", "$defs": {"b": {"$ref": "#/$defs/c"}, "c": false}});
    let passing = json!({"$ref": "#/$defs/a/$defs/b", "$defs": {"a": inner, "c": true}});
    for schema in [passing, json!({"items": inner})] {
        assert_says(check(schema, "1"), "$id is supported only at the top");
    }
    let harmless =
        json!({"$id": "urn:x:a", "properties": {"id": {}, "b": {"$ref": "#/properties/id"}}});
    assert_eq!(check(harmless, "1"), Ok(()));
}

#[test]
fn long_lists_and_many_patterns_are_refused() {
    let floats: Vec<f64> = (0..2000).map(|n| f64::from(n) + 0.5).collect();
    assert_says(check(json!({"enum": floats}), "1"), "over 2000 subschemas");
    assert_eq!(check(json!({"enum": Vec::from_iter(0..20_000)}), "1"), Ok(()));

    let named =
        |count, each: Value| Map::from_iter((0..count).map(|n| (format!("a{n}"), each.clone())));
    let dependent = json!({"dependentRequired": named(2000, json!([]))});
    assert_says(check(dependent, "1"), "over 2000 subschemas");
    assert_eq!(check(json!({"patternProperties": named(200, json!(true))}), "1"), Ok(()));
    let one_more = json!({"patternProperties": named(200, json!(true)), "pattern": "b"});
    assert_says(check(one_more, "1"), "over 200 patterns");
}

#[test]
fn locating_an_error_takes_bounded_memory() {
    let schema = json!({"anyOf": vec![json!({"items": {"type": "string"}}); 900]});
    assert_says(check(schema, &json!(vec![1; 30_000]).to_string()), "too large to say where");
}
