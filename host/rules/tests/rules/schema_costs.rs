//! No schema and no value can make a check endless, or keep it from being stopped.

use std::cell::Cell;

use cubbyhole_rules::{
    Action, Allowance, Amount, Error, Etag, Expiry, Put, Step, Timestamp,
    engine::{Draft, Meter, Policy, Usage, Write},
};
use serde_json::{Map, Value, json};

use crate::{
    assert_says,
    schemas::{check, nested, put, under},
};

/// `d0` stands for two of `d1`, and so on: 2 to the power of `levels` checks of the last.
fn doubling(levels: usize, last: Value) -> Value {
    let level = |n: usize| {
        let next = json!({"$ref": format!("#/$defs/d{}", n + 1)});
        (format!("d{n}"), if n < levels { json!({"allOf": [next, next]}) } else { last.clone() })
    };
    json!({"$ref": "#/$defs/d0", "$defs": Map::from_iter((0..=levels).map(level))})
}

fn apply(policy: &Policy, write: &Write) -> Result<(), Error> {
    let mut tenant = Allowance { used: Amount::default(), limit: Amount::TENANT_QUOTA };
    let mut draft = Draft::new(Timestamp::default(), Usage::default());
    let verdict = draft.apply(write, policy, &mut tenant, &mut Etag::default);
    verdict.map(drop).map_err(|refusal| refusal.error.into())
}

#[test]
fn a_long_check_leaves_the_quick_meter_and_can_be_stopped() {
    let ranges = (0..1900).map(|n| json!({"minimum": n, "maximum": n})).collect::<Vec<_>>();
    let constants = (0..250).map(|n| json!({"const": n})).collect::<Vec<_>>();
    let (ones, letters) = (json!(vec![1; 8000]), json!("a".repeat(15_000)));
    for (schema, value) in [
        (json!({"items": {"oneOf": ranges}}), ones.clone()),
        (json!({"items": {"oneOf": constants}}), ones),
        (json!({"pattern": "a.{1,1000}b"}), letters.clone()),
        (json!({"pattern": "^((?=a*$)a)*b"}), letters),
        (json!({"patternProperties": {"a.{1,1000}b": true}}), json!({"a".repeat(15_000): 1})),
        (doubling(60, json!(true)), json!(1)),
    ] {
        let policy = under(&schema).unwrap();
        put(&policy, "[[").check(&mut Meter::full()).unwrap_err();
        let mut write = put(&policy, &value.to_string());
        assert_eq!((write.check(&mut Meter::quick()), write.is_checked()), (Ok(()), false));

        let polls = Cell::new(0);
        let stops_at_the_third = || polls.replace(polls.get() + 1) == 2;
        let stopped = write.check(&mut Meter::until(&stops_at_the_third)).map_err(Error::from);
        assert_eq!((stopped, write.is_checked()), (Err(Error::Unavailable), false), "{value:.20}");
    }
}

#[test]
fn an_ordinary_check_is_quick_once_its_schema_is_compiled() {
    let schema = json!({"properties": {"a": {"items": {"pattern": "^[a-z]+@[a-z.]+$"}}}});
    let (policy, value) = (under(&schema).unwrap(), json!({"a": vec!["a@example.com"; 50]}));
    let passes_under = |mut meter| {
        let mut write = put(&policy, &value.to_string());
        write.check(&mut meter).unwrap();
        write.is_checked()
    };
    assert_eq!(
        [Meter::quick(), Meter::full(), Meter::quick()].map(passes_under),
        [false, true, true]
    );
}

#[test]
fn a_write_that_no_one_checked_is_checked_when_it_is_applied() {
    let policy = under(&json!({"type": "integer"})).unwrap();
    assert_eq!(apply(&policy, &put(&policy, "1")), Ok(()));
    assert_says(apply(&policy, &put(&policy, "true")), "does not match");
}

#[test]
fn a_check_past_its_limit_is_refused_with_the_limit() {
    // Comparing with a long list of floats is paid for in full, though the first one matches.
    let floats = json!({"enum": Vec::from_iter((0..20_000).map(|n| f64::from(n) + 0.5))});
    assert_eq!(check(doubling(10, floats.clone()), "0.5"), Ok(()));
    // Each of these takes two thirds of the limit.
    let steps = ["k", "l"].map(|key| Step::new("a", key, Action::Put(Put::new("0.5"))));
    let policy = under(&doubling(15, floats.clone())).unwrap();
    assert_eq!(apply(&policy, &policy.transact(&steps).unwrap()), Ok(()));
    assert_says(check(doubling(16, floats), "0.5"), "takes over 1000000000 steps");

    let action = Action::Increment { delta: 1, expiry: Expiry::Never };
    let increment = |schema: &Value| {
        let policy = under(schema).unwrap();
        apply(&policy, &policy.transact(&[Step::new("a", "k", action.clone())]).unwrap())
    };
    let ranges = (0..1999).map(|n| json!({"type": "integer", "minimum": n, "maximum": n}));
    assert_eq!(increment(&json!({"oneOf": Vec::from_iter(ranges)})), Ok(()));
    assert_says(increment(&doubling(60, json!(true))), "takes over 30000 steps");
}

#[test]
fn a_tagged_tree_costs_as_much_as_its_size() {
    let branch =
        |op| json!({"properties": {"op": {"const": op}, "args": {"items": {"$ref": "#"}}}});
    let schema = json!({"anyOf": [branch("and"), branch("or")]});
    let tree =
        |leaf| (0..60).fold(json!({"op": leaf}), |arg, _| json!({"op": "or", "args": [arg]}));
    assert_eq!(check(schema.clone(), &tree("and").to_string()), Ok(()));
    assert_says(check(schema, &tree("xor").to_string()), "matches none of the schemas in `anyOf`");

    let node = json!({"$ref": "#"});
    let list = json!({"type": "array", "items": node});
    for twice in [
        json!({"anyOf": [list, list]}),
        json!({"type": "array", "items": node, "contains": {"items": node}, "minContains": 0}),
        json!({"allOf": [list, list], "unevaluatedItems": false}),
    ] {
        assert_eq!(check(twice.clone(), &nested(127, "")), Ok(()));
        assert_says(check(twice, &nested(126, "1")), "does not match");
    }
    let binary = json!({"type": "object", "properties": {"left": node, "right": node}});
    assert_says(check(binary, r#"{"left": {"right": 1}}"#), "at /left/right: ");
}

#[test]
fn no_chain_of_references_overflows_the_stack() {
    for wrap in [
        |next| next,
        |next| json!({"oneOf": [next], "unevaluatedItems": false}),
        |next| json!({"if": next, "then": true}),
    ] {
        let link = |n: usize| (n.to_string(), wrap(json!({"$ref": format!("#/$defs/{}", n + 1)})));
        let mut links = Map::from_iter((0..2000).map(link));
        links.insert("2000".into(), json!(true));
        let chain = json!({"$ref": "#/$defs/0", "$defs": links});
        assert_says(check(chain, "[1]"), "goes over 800 subschemas deep");
    }
    assert_says(check(json!({"$ref": "#", "type": "null"}), "1"), "not of type");
    assert_eq!(check(json!({"allOf": [{"$ref": "#"}]}), "1"), Ok(()));
}

#[test]
fn a_pattern_cannot_run_away() {
    let value = format!("\"{}b\"", "a".repeat(60_000));
    assert_says(check(json!({"pattern": "^(a+)+$"}), &value), "does not match");
    assert_says(check(json!({"pattern": "^(?=(a+)+$)"}), &value), "does not match");
    assert_eq!(check(json!({"pattern": r"^\p{L}{1,65536}$"}), &value), Ok(()));
    assert_says(under(&json!({"pattern": "((a{999}){999}){999}b"})), "over 1048576 bytes");
}

#[test]
fn compiling_is_bounded() {
    for pattern in [r"\0".repeat(20_000), r"\p{L}".repeat(30_000), r"(?i)[\s\S]".repeat(3000)] {
        assert_says(under(&json!({"pattern": pattern})), "compiling the manifest's schemas takes");
    }
    let named = |count| Map::from_iter((0..count).map(|n| (format!("a{n}"), json!(true))));
    assert_eq!(check(json!({"patternProperties": named(200)}), "1"), Ok(()));
    let one_more = json!({"patternProperties": named(200), "pattern": "b"});
    assert_says(under(&one_more), "over 200 patterns");
}

#[test]
fn a_large_keyword_is_named_and_not_repeated() {
    let schema = json!({"type": "integer", "enum": Vec::from_iter(0..20_000)});
    assert_eq!(check(schema.clone(), "19999"), Ok(()));
    assert_says(check(schema, "20000"), "it does not meet the schema's `enum` and `type`");
}
