use cubbyhole_e2e::Cli;
use cubbyhole_testkit::{example, guest_arg};
use serde_json::Value;

pub const NOTES: &str = "acme/notes";
pub const NOTES_MANIFEST: &str = r#"name = "notes"
version = "1.0.0"
capabilities = ["storage", "settings", "secrets", "objects"]

[namespaces.default]

[namespaces.scores]
schema = { type = "integer" }

[settings.greeting]
default = "hello"
schema = { type = "string" }

[objects.task]
schema = { type = "object" }
indexes = ["rank"]
"#;

pub const KEY: &str = "1111111111111111111111111111111111111111111111111111111111111111";
pub const OTHER_KEY: &str = "2222222222222222222222222222222222222222222222222222222222222222";

/// The words of a command line that has no spaces within an argument.
pub fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

#[track_caller]
pub fn assert_says(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "expected {part:?} in:\n{text}");
    }
}

/// Installs [`NOTES`], which has every port and no code.
#[track_caller]
pub fn with_notes(cli: Cli) -> Cli {
    add_manifest(&cli, NOTES_MANIFEST);
    cli.ok(&words("tenant create acme"));
    cli.ok(&words("install acme notes"));
    cli
}

#[track_caller]
pub fn add_manifest(cli: &Cli, manifest: &str) {
    cli.write("added.toml", manifest);
    cli.ok(&words("extension add --manifest added.toml"));
}

/// Creates the tenant, and installs one of the example extensions for it.
#[track_caller]
pub fn install_example(cli: &Cli, tenant: &str, name: &str) -> Value {
    let manifest = example(name).join("cubbyhole.toml");
    cli.ok(&["extension", "add", &guest_arg(name), "--manifest", manifest.to_str().unwrap()]);
    cli.ok(&["tenant", "create", tenant]);
    cli.json(&["install", tenant, name])
}

/// One member of each item of a list.
pub fn each<'a>(items: &'a Value, member: &str) -> Vec<&'a Value> {
    items.as_array().expect("a list").iter().map(|item| &item[member]).collect()
}

pub fn holds(haystack: &[u8], needle: &str) -> bool {
    haystack.windows(needle.len()).any(|window| window == needle.as_bytes())
}
