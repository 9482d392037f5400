use cubbyhole_rules::{Expiry, Guard, Put};

use crate::{backends::World, support::*};

on_all!(
    a_refusal_gives_the_path_into_the_value,
    a_schema_admits_only_json_of_bounded_depth,
    an_increment_must_stay_within_the_schema,
    a_pattern_cannot_run_away,
);

fn with_schema(schema: &str) -> String {
    format!("capabilities = ['storage']\nnamespaces = {{ a = {{ schema = {schema} }}, b = {{}} }}")
}

fn a_refusal_gives_the_path_into_the_value(world: &World) {
    let schema = "{ properties = { tags = { items = { type = 'string' } } } }";
    let install = world.install_with(&with_schema(schema));
    let (good, bad) = (r#"{ "z":1.10, "tags":["a"] }"#, r#"{"tags":["a",2]}"#);
    install.set("k", good);
    assert_invalid(install.try_set("k", bad), "/tags/1");
    let (at, error) =
        install.transact(&[put_step("b", "k", bad), put_step("a", "k", bad)]).unwrap_err();
    assert_eq!(at, Some(1));
    assert_invalid(Err::<(), _>(error), "/tags/1");
    assert_eq!((install.text("k").unwrap(), install.get("b", "k")), (good.into(), Ok(None)));
}

fn a_schema_admits_only_json_of_bounded_depth(world: &World) {
    let install = world.install_with(&with_schema("{}"));
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    install.set("k", nested(127));
    let refused = [
        (nested(128).into_bytes(), "127"),
        (nested(30_000).into_bytes(), "127"),
        (b"plain".into(), "JSON"),
        (vec![0xff], "JSON"),
        (vec![], "JSON"),
    ];
    for (value, mentions) in refused {
        assert_invalid(install.try_set("k", value.clone()), mentions);
        install.put("b", "k", Put::new(value), Guard::None).unwrap().unwrap();
    }
}

fn an_increment_must_stay_within_the_schema(world: &World) {
    let install = world.install_with(&with_schema("{ type = 'integer', minimum = 0 }"));
    let add = |delta| install.increment("a", "stock", delta, Expiry::Never);
    assert_invalid(add(-1), "schema");
    assert_eq!(add(2).unwrap().value, 2);
    assert_invalid(add(-3), "schema");
    assert_eq!(add(-2).unwrap().value, 0);
}

/// A backtracking matcher would never finish this.
fn a_pattern_cannot_run_away(world: &World) {
    let install = world.install_with(&with_schema("{ pattern = '^(a+)+$' }"));
    assert_invalid(install.try_set("k", format!(r#""{}!""#, "a".repeat(5000))), "schema");
    install.set("k", r#""aaa""#);
}
