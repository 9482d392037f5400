//! Our metered check gives the verdict of the `jsonschema` crate's own, on random schemas.

use cubbyhole_rules::engine::Meter;
use proptest::{
    collection::{btree_map, vec},
    prelude::*,
    sample::select,
    test_runner::{Config, RngSeed},
};
use serde_json::{Map, Value, json};

use crate::schemas::{put, under};

const NAMES: [&str; 4] = ["a", "b", "ab", "é"];

fn object(members: impl IntoIterator<Item = (impl Into<String>, Value)>) -> Value {
    Map::from_iter(members.into_iter().map(|(name, value)| (name.into(), value))).into()
}

fn value() -> impl Strategy<Value = Value> {
    let scalars = json!([null, true, 0, 1, 1.0, 2.5, "", "a", "ab", "ba", "é"]);
    select(scalars.as_array().unwrap().clone()).prop_recursive(3, 12, 3, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Value::from),
            btree_map(select(&NAMES[..]), inner, 0..4).prop_map(object),
        ]
    })
}

fn pattern() -> impl Strategy<Value = String> {
    let atoms = ["a", "b", "é", ".", "[ab]", "[^a]", "^", "$", r"\w"];
    select(atoms.to_vec()).prop_map(String::from).prop_recursive(3, 8, 2, |inner| {
        let openings = select(vec!["(?=", "(?!", "(?:", "("]);
        prop_oneof![
            (inner.clone(), select(vec!["", "|"]), inner.clone())
                .prop_map(|(left, between, right)| format!("{left}{between}{right}")),
            (openings, inner.clone()).prop_map(|(opening, inner)| format!("{opening}{inner})")),
            (inner, select(vec!["*", "+", "?", "{1,2}"]))
                .prop_map(|(inner, count)| format!("(?:{inner}.){count}")),
        ]
    })
}

fn schema() -> impl Strategy<Value = Value> {
    let leaves = json!([
        true, false, {"type": "object"}, {"type": "array"}, {"type": "integer"}, {"const": "a"},
        {"minimum": 1}, {"maxItems": 1}, {"required": ["a"]}, {"uniqueItems": true},
        {"dependentRequired": {"a": ["b"]}}, {"items": {"$ref": "#"}},
        {"properties": {"b": {"$ref": "#"}}},
    ]);
    let leaf = prop_oneof![
        6 => select(leaves.as_array().unwrap().clone()),
        1 => pattern().prop_map(|pattern| json!({"pattern": pattern})),
    ];
    leaf.prop_recursive(3, 24, 3, |inner| {
        let one = vec![
            "not",
            "if",
            "then",
            "else",
            "items",
            "contains",
            "additionalProperties",
            "propertyNames",
            "unevaluatedItems",
            "unevaluatedProperties",
        ];
        let list = vec!["allOf", "anyOf", "oneOf", "prefixItems"];
        let named = vec!["properties", "patternProperties", "dependentSchemas"];
        let keyword = prop_oneof![
            5 => (select(one), inner.clone()),
            2 => (select(list), vec(inner.clone(), 1..3).prop_map(Value::from)),
            2 => (select(named), btree_map(select(&NAMES[..]), inner, 1..3).prop_map(object)),
            1 => (select(vec!["minContains", "maxContains"]), (0..3).prop_map(Value::from)),
        ];
        vec(keyword, 1..4).prop_map(object)
    })
}

fn assert_agree(schema: &Value, values: &[Value]) {
    let (ours, theirs) = (under(schema).unwrap(), jsonschema::validator_for(schema).unwrap());
    for value in values {
        let verdict = put(&ours, &value.to_string()).check(&mut Meter::full());
        assert_eq!(verdict.is_ok(), theirs.is_valid(value), "{value} under {schema}: {verdict:?}");
    }
}

proptest! {
    #![proptest_config(Config {
        rng_seed: RngSeed::Fixed(53),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn on_keywords(schema in schema(), values in vec(value(), 30)) {
        assert_agree(&schema, &values);
    }

    #[test]
    fn on_patterns(pattern in pattern(), texts in vec("[abé ]{0,5}".prop_map(Value::from), 30)) {
        assert_agree(&json!({"pattern": pattern}), &texts);
    }
}
