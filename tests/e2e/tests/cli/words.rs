//! Arguments that could be read in two ways.

use cubbyhole_e2e::Cli;
use serde_json::json;

use crate::support::{NOTES, add_manifest, assert_says, each, with_notes, words};

#[test]
fn a_key_a_prefix_or_a_value_may_start_with_a_dash() {
    let cli = with_notes(Cli::new());
    let keys = |rest: &str| {
        let page = cli.json(&words(&format!("kv list acme/notes default {rest}")));
        json!(each(&page["items"], "key"))
    };
    for word in ["-100", "-100:a", "-abc", "-foo", "-hello", "-name", "--x", "-----BEGIN"] {
        cli.ok(&["kv", "put", NOTES, "default", word, word, "--if-absent"]);
        assert_eq!(cli.ok(&["kv", "get", NOTES, "default", word]), word);
    }
    assert_eq!(keys("-100"), json!(["-100", "-100:a"]));
    assert_eq!(keys("-100: --values"), json!(["-100:a"]));
    assert_eq!(keys("-he"), json!(["-hello"]));
    assert_eq!(keys("--prefix -na"), json!(["-name"]));
    assert_eq!(keys("--start -abc --end -hello"), json!(["-abc", "-foo"]));
    assert_eq!(keys("-- -a"), json!(["-abc"]));
    assert_eq!(cli.ok(&words("kv increment acme/notes default -count -2")), "-2");
    cli.ok(&words("kv expire acme/notes default -count --ttl 1h"));
    assert_eq!(cli.json(&words("kv delete acme/notes default -count"))["deleted"], true);
    assert_eq!(cli.json(&words("kv delete-prefix acme/notes default -100 -y"))["deleted"], 2);
}

#[test]
fn a_name_or_an_id_may_start_with_a_dash() {
    let cli = Cli::new();
    add_manifest(
        &cli,
        "name = '-ext'\nversion = '1.0.0'\nsettings.-s = {}\nobjects.t.indexes = ['-x']",
    );
    for line in
        ["tenant create acme", "install acme -ext --as -one", "settings set acme/-one -s -v"]
    {
        cli.ok(&words(line));
    }
    assert_eq!(each(&cli.json(&words("installs --extension -ext")), "name"), ["-one"]);
    assert_eq!(cli.json(&words("settings list acme/-one"))[0]["value"], "-v");
    assert_eq!(cli.json(&words("settings delete acme/-one -s"))["deleted"], true);
    assert_eq!(cli.run_with_input(&words("secrets set acme/-one -pin"), "1").code, Some(0));
    assert_eq!(cli.json(&words("secrets delete acme/-one -pin"))["deleted"], true);
    assert_eq!(cli.json(&words("token create --operator --label -ci-"))["label"], "-ci-");

    cli.ok(&words(r#"objects create acme/-one t {"-x":"-y"}"#));
    for condition in ["--equals -y", "--from -x --to -z"] {
        let page = cli.json(&words(&format!("objects list acme/-one t --field -x {condition}")));
        assert_eq!(each(&page["items"], "value"), [&json!({"-x": "-y"})]);
    }
    assert_says(&cli.fails(1, &words("objects get acme/-one t -id")), &["no object `-id`"]);
    assert_eq!(cli.json(&words("extension remove -ext -y"))["installs"], 1);
}

#[test]
fn an_option_is_not_taken_for_data() {
    let cli = with_notes(Cli::new());
    cli.write("one", "1");
    for line in ["kv put acme/notes default a -fone", "kv put acme/notes default b -f one"] {
        cli.ok(&words(line));
    }
    let page = cli.json(&words("kv list acme/notes default -n1 --values"));
    assert_eq!(each(&page["items"], "value"), [1]);
    assert_says(&cli.ok(&words("kv list acme/notes default -h")), &["Usage:"]);
    for (code, line, says) in [
        (2, "kv list acme/notes default --valeus", "--values"),
        (2, "kv list acme/notes default --bogus", "--bogus"),
        (2, "kv list acme/notes default --prefix --values", "--prefix"),
        (2, "kv put acme/notes default a --fiel=one", "--file"),
        (2, "kv put acme/notes default a --if-absnt 2", "--if-absent"),
        (2, "kv put acme/notes default -abc", "VALUE"),
        (1, "kv put acme/notes default a -fmissing.json", "cannot read missing.json"),
    ] {
        assert_says(&cli.fails(code, &words(line)), &[says]);
    }
    assert_eq!(cli.ok(&words("kv get acme/notes default a")), "1");
}

#[test]
fn a_value_in_a_query_has_the_type_that_the_schema_gives_its_field() {
    let cli = Cli::new();
    let text = json!({"type": "string"});
    let schema = json!({
        "$ref": "#/$defs/Page%3CAddress%3E",
        "$defs": {"Zip": text, "Page<Address>": {"allOf": [{"properties": {
            "zip": text,
            "linked": {"$ref": "#/$defs/Zip"},
            "optional": {"anyOf": [text, {"type": "null"}]},
            "listed": {"enum": ["90210", "true"]},
            "either": {"type": ["string", "integer"]},
            "floor": {"type": "integer"},
        }}]}},
    });
    cli.write("address.json", schema.to_string());
    add_manifest(
        &cli,
        "name = 'map'\nversion = '1.0.0'\n[objects.address]\nschema = 'address.json'
         indexes = ['zip', 'linked', 'optional', 'listed', 'either', 'floor', 'free']",
    );
    cli.ok(&words("tenant create acme"));
    cli.ok(&words("install acme map"));
    let [first, second] = [
        json!({"zip": "90210", "linked": "90210", "optional": "90210", "listed": "90210",
               "either": "7", "floor": 7, "free": "7"}),
        json!({"zip": "02134", "optional": null, "listed": "true", "either": 7, "free": 7}),
    ]
    .map(|object| cli.ok(&["objects", "create", "acme/map", "address", &object.to_string()]));
    for (query, found) in [
        ("zip --equals 90210", vec![&first]),
        ("zip --equals \"90210\"", vec![&first]),
        ("zip --from 02134 --to 90210", vec![&second, &first]),
        ("linked --equals 90210", vec![&first]),
        ("optional --equals 90210", vec![&first]),
        ("optional --equals null", vec![&second]),
        ("listed --equals true", vec![&second]),
        ("either --equals 7", vec![&second]),
        ("floor --equals 7", vec![&first]),
        ("free --equals 7", vec![&second]),
        ("free --equals \"7\"", vec![&first]),
    ] {
        let page = cli.json(&words(&format!("objects list acme/map address --field {query}")));
        assert_eq!(json!(each(&page["items"], "id")), json!(found), "{query}");
    }
    let refusal = cli.fails(1, &words("objects list acme/map address --field floor --equals 07"));
    assert_says(&refusal, &["`07` is not JSON", "`floor` is no string"]);
}
