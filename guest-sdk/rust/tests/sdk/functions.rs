use cubbyhole_sdk::{Bytes, Result, json, testing::Install};
use serde::Deserialize;

#[derive(Deserialize)]
struct Pair {
    a: i64,
    b: i64,
}

#[derive(Deserialize)]
struct Options {
    loud: Option<bool>,
}

type Parsed = std::result::Result<u8, std::num::ParseIntError>;

struct Shapes;

#[cubbyhole_sdk::extension]
impl Shapes {
    fn add(pair: Pair) -> i64 {
        pair.a + pair.b
    }

    fn nothing() {}

    fn options(options: Options) -> bool {
        options.loud.unwrap_or(false)
    }

    fn maybe(number: Option<i64>) -> i64 {
        number.unwrap_or(-1)
    }

    fn parse(text: String) -> Parsed {
        text.parse()
    }

    fn r#loop(Bytes(mut bytes): Bytes) -> Result<Bytes> {
        bytes.reverse();
        Ok(Bytes(bytes))
    }

    #[cfg(not(test))]
    fn left_out() {}
}

#[test]
fn a_function_returns_a_value_a_result_or_nothing() {
    let install = Install::new();
    assert_eq!(install.call::<Shapes>("add", json!({"a": 2, "b": 3})), Ok(json!(5)));
    assert_eq!(install.call::<Shapes>("nothing", ()), Ok(json!(null)));
    assert_eq!(install.call::<Shapes>("parse", "7"), Ok(json!(7)));
    assert_eq!(install.call::<Shapes>("parse", "x"), Err("invalid digit found in string".into()));
}

#[test]
fn bytes_pass_through_unread() {
    let install = Install::new();
    assert_eq!(install.call_bytes::<Shapes>("loop", [0xff, 0, 1]), Ok(vec![1, 0, 0xff]));
    assert_eq!(install.call_bytes::<Shapes>("loop", ""), Ok(vec![]));
}

#[test]
fn no_input_suits_a_function_that_can_do_without() {
    let install = Install::new();
    assert_eq!(install.call_bytes::<Shapes>("options", ""), Ok(b"false".into()));
    assert_eq!(install.call_bytes::<Shapes>("maybe", "\n"), Ok(b"-1".into()));
    let message = install.call_bytes::<Shapes>("add", "").unwrap_err();
    assert!(message.starts_with("`add` needs input, and got none: missing field `a`"), "{message}");
}

#[test]
fn wrong_input_is_named_with_its_function() {
    let message = Install::new().call::<Shapes>("add", json!({"a": 1})).unwrap_err();
    assert!(message.starts_with("the input of `add` is not valid: missing field `b`"), "{message}");
}

#[test]
fn an_unknown_function_gets_the_list() {
    let install = Install::new();
    let known = "this extension has `add`, `nothing`, `options`, `maybe`, `parse`, `loop`";
    assert_eq!(install.call::<Shapes>("sum", ()), Err(format!("unknown function `sum`; {known}")));
    let message = install.call::<Shapes>(&"\u{1b}\n".repeat(9999), ()).unwrap_err();
    assert!(message.len() < 400 && !message.contains(char::is_control), "{message}");
}

#[test]
#[should_panic(expected = "unknown function `ad`; did you mean `add`?")]
fn a_misspelt_function_in_the_manifest_fails_the_test() {
    let manifest = "name = 'shapes'\nversion = '1.0.0'\n[functions.ad]\ninternal = true";
    let _ = Install::with_manifest(manifest).call::<Shapes>("nothing", json!(null));
}
