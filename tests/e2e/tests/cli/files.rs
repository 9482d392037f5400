//! Files as people really save them, and files that are wrong.

use std::fs;

use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{guest, guest_arg};
use serde_json::json;

use crate::support::{KEY, assert_says, each, with_notes, words};

/// The text as editors and PowerShell write it.
fn savings(text: &str) -> [Vec<u8>; 5] {
    let windows = text.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    [
        format!("\u{feff}{text}").into_bytes(),
        windows.into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        format!("\n{}\n \n", text.replace('\n', "\n\n")).into_bytes(),
    ]
}

#[test]
fn a_manifest_and_its_schema_read_the_same_however_they_were_saved() {
    let cli = Cli::new();
    let manifest = "name = 'menu'\nversion = '1.0.0'\ndescription = 'Café'\n\
                    [namespaces.dishes]\nschema = 'dish.json'\n";
    let schema = "{\n\"enum\": [\"crème\"]\n}\n";
    for (manifest, schema) in savings(manifest).into_iter().zip(savings(schema)) {
        cli.write("cubbyhole.toml", manifest);
        cli.write("dish.json", schema);
        let added = &cli.json(&words("extension add --manifest cubbyhole.toml"))["manifest"];
        assert_eq!(added["description"], "Café");
        assert_eq!(added["namespaces"]["dishes"]["schema"], json!({"enum": ["crème"]}));
    }
}

#[test]
fn input_and_values_read_the_same_however_they_were_saved() {
    let cli = with_notes(Cli::new());
    let (probe, expected) = (guest_arg("probe"), json!({"name": "Zoë 🙂"}));
    for saved in savings("{\n\"name\": \"Zoë 🙂\"\n}\n") {
        cli.write("input.json", &saved);
        assert_eq!(cli.json(&["run", &probe, "echo", "--input", "@input.json"]), expected);
        let piped = cli.run_with_input(&words("kv put acme/notes default k -"), &saved);
        assert_eq!(piped.code, Some(0), "{}", piped.stderr);
        assert_eq!(cli.json(&words("kv get acme/notes default k"))["value"], expected);
    }
    cli.write("input.json", b"{\n\"name\": \"Zo\xeb\"}");
    let refusal = cli.fails(1, &words("call dev/probe echo --input-file input.json"));
    assert_says(&refusal, &["input.json", "line 2", "UTF-8"]);
}

#[test]
fn import_and_seed_files_read_the_same_however_they_were_saved() {
    let cli = with_notes(Cli::new());
    let seed = "{\"key\":\"a\",\"value\":\"Zoë\"}\n{\"key\":\"ü\",\"value\":2}\n";
    let values = |install: &str| {
        let listed = cli.json(&["kv", "list", install, "default", "--values"]);
        json!([each(&listed["items"], "key"), each(&listed["items"], "value")])
    };
    for (number, saved) in savings(seed).into_iter().enumerate() {
        cli.write("seed.jsonl", saved);
        cli.ok(&words(&format!("install acme notes --as s{number}")));
        cli.ok(&words(&format!("seed acme/s{number} seed.jsonl")));
        assert_eq!(values(&format!("acme/s{number}")), json!([["a", "ü"], ["Zoë", 2]]));
    }
    for saved in savings(&cli.run(&words("export acme/s0")).stdout) {
        cli.write("export.jsonl", saved);
        assert_eq!(cli.json(&words("import acme/notes export.jsonl --replace"))["records"], 2);
        assert_eq!(values("acme/notes"), values("acme/s0"));
    }
}

#[test]
fn config_and_key_files_read_the_same_however_they_were_saved() {
    let cli = with_notes(Cli::at("sqlite:données.db"));
    let config = "# The key is beside this file.\nmaster_key_file = 'clé'\n";
    let sealed = cli.clone().env("CUBBYHOLE_MASTER_KEY", KEY);
    assert_eq!(sealed.run_with_input(&words("secrets set acme/notes a"), "x").code, Some(0));
    let cli = cli.env("CUBBYHOLE_PASSPHRASE", "open sesame");
    for (config, key) in savings(config).into_iter().zip(savings(&format!("{KEY}\n"))) {
        cli.write("etc/config.toml", config);
        cli.write("etc/clé", key);
        cli.ok(&words("--config etc/config.toml export acme/notes --secrets"));
    }
}

#[test]
fn a_flag_wins_over_its_variable_and_that_over_the_config_file() {
    let cli = Cli::new().env("CUBBYHOLE_CONFIG", "etc/config.toml");
    cli.write("etc/config.toml", "database_url = 'sqlite:file.db'");
    let with_variable = cli.clone().env("CUBBYHOLE_DATABASE_URL", "sqlite:variable.db");
    cli.ok(&words("tenant create file"));
    with_variable.ok(&words("tenant create variable"));
    with_variable.ok(&words("tenant create flag --database sqlite:flag.db"));
    for (file, tenant) in [("etc/file", "file"), ("variable", "variable"), ("flag", "flag")] {
        let tenants = cli.json(&words(&format!("--database sqlite:{file}.db tenant list")));
        assert_eq!(each(&tenants, "name"), [tenant]);
    }
}

#[test]
fn a_mistake_in_a_manifest_or_config_names_file_line_and_what_was_meant() {
    let cli = Cli::new();
    cli.write("cubbyhole.toml", "name = 'a'\nversion = '1.0.0'\ncapabilites = ['storage']\n");
    cli.write("a.wasm", fs::read(guest("counter")).unwrap());
    for line in
        ["extension add --manifest cubbyhole.toml", "extension add a.wasm", "run a.wasm get"]
    {
        let refusal = cli.fails(1, &words(line));
        assert_says(&refusal, &["cubbyhole.toml, line 3", "did you mean `capabilities`"]);
    }
    cli.write("config.toml", "log = 'info'\n[nats]\ntenat = 'acme'\n");
    let refusal = cli.fails(1, &words("installs --config config.toml"));
    assert_says(&refusal, &["config.toml, line 3", "did you mean `nats_tenant`"]);
    cli.write("config.toml", "\ndeadline = 'soon'\n");
    assert_says(&cli.fails(1, &words("installs --config config.toml")), &["line 2", "500ms"]);
}

#[test]
fn a_fault_that_comes_from_pasting_is_named() {
    let cli = with_notes(Cli::new());
    cli.write("outer.toml", "name = 'a'\nversion = '1.0.0'\n[namespaces.a]\nschema = 'file'");
    let [input, manifest, schema, config, value, seed] = [
        "call acme/notes f --input-file file",
        "extension add --manifest file",
        "extension add --manifest outer.toml",
        "installs --config file",
        "objects create acme/notes task --file file",
        "seed acme/notes file",
    ];
    for (line, file, says) in [
        (manifest, "name\u{a0}= 'a'", "no-break space"),
        (manifest, "name = 'a'\rversion = '1.0.0'\r", "CR alone"),
        (manifest, "name = 'a'\nversion = '1.0.0'\nmax_keys = '5'", "a whole number"),
        (manifest, "", "is empty"),
        (schema, "{\n  // any value\n}", "remove the comment"),
        (config, "```toml\nlog = 'info'\n```", "Markdown fence"),
        (value, "{“rank”: 1}", "curly quotes"),
        (seed, "{\"key\":\"a\",\"value\":1}\r{\"key\":\"b\",\"value\":1}", "CR alone"),
        (seed, "\n", "is empty"),
        (seed, "```json\n{}\n```", "Markdown fence"),
        (seed, "// samples\n{}", "remove the comment"),
        (seed, "[{\"key\":\"a\",\"value\":1}]", "of an array"),
        (seed, "{\n  \"key\": \"a\",\n  \"value\": 1\n}", "indented JSON"),
        (input, "{\n  \"a\": 1,\n}\n", "line 2, column 9: JSON allows no trailing comma"),
        (schema, "{\"enum\": [1,]}", "trailing comma"),
        (value, "{'rank': 1}", "single quotes"),
        (seed, "{\"key\":\"a\",\"value\":{\"b\":1,}}", "line 1: JSON allows no trailing comma"),
    ] {
        cli.write("file", file);
        assert_says(&cli.fails(1, &words(line)), &[says]);
    }
}

#[test]
fn a_file_that_cannot_run_is_refused_by_its_cause_and_nothing_is_added() {
    let cli = Cli::new();
    cli.write("cubbyhole.toml", "name = 'a'\nversion = '1.0.0'\n");
    let whole = fs::read(guest("counter")).unwrap();
    let stranger = r#"(component (import "acme:billing/charge" (instance (export "pay" (func)))))"#;
    for (bytes, says) in [
        (b"hello, world".to_vec(), "not a WebAssembly"),
        (whole[..whole.len() / 2].to_vec(), "cut"),
        (wat::parse_str("(module)").unwrap(), "module"),
        (wat::parse_str(stranger).unwrap(), "acme:billing/charge"),
    ] {
        cli.write("a.wasm", bytes);
        for line in ["extension add a.wasm", "run a.wasm get"] {
            assert_says(&cli.fails(1, &words(line)), &["a.wasm", says]);
        }
    }
    cli.write("a.wasm", whole);
    assert_says(&cli.fails(1, &words("extension add a.wasm --component-limit 1KiB")), &["1024"]);
    assert_eq!(cli.json(&words("extension list")), json!([]));
    assert_eq!(cli.json(&words("tenant list")), json!([]));
}
