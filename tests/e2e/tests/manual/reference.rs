//! The pages on storage, atomic calls, the manifest and components.

use cubbyhole_e2e::Cli;
use cubbyhole_rules::{Capability, Manifest};
use cubbyhole_testkit::{Backend, on_both, repository};
use serde_json::json;

use crate::page::{examples, follow, page, swap};

async fn the_storage_sessions_run(backend: Backend) {
    let cli = Cli::on(backend);
    for session in examples::<2>("storage.md", "console") {
        follow(&cli, &session);
    }
}

async fn the_example_manifest_is_installed_and_upgraded(backend: Backend) {
    let cli = Cli::on(backend);
    let ([manifest], [schema]) = (examples("manifest.md", "toml"), examples("manifest.md", "json"));
    let [install, upgrade] = examples("manifest.md", "console");
    cli.write("cubbyhole.toml", &manifest);
    cli.write("schemas/ticket.json", schema);
    follow(&cli, &install);

    let next = swap(&manifest, "1.0.0", "1.1.0");
    cli.write("cubbyhole.toml", swap(&next, "\"http\"]", "\"http\", \"secrets\"]"));
    follow(&cli, &upgrade);
    let install = &cli.json(&["installs"])[0];
    assert_eq!(install["version"], "1.1.0");
    assert_eq!(install["config"]["grants"], json!(["storage", "settings", "secrets", "objects"]));
}

on_both!(the_storage_sessions_run, the_example_manifest_is_installed_and_upgraded);

#[test]
fn the_page_on_atomic_calls_has_a_true_manifest_and_session() {
    let ([keys], [session]) =
        (examples("atomic-calls.md", "toml"), examples("atomic-calls.md", "console"));
    let manifest = Manifest::parse(format!("name = 'a'\nversion = '1.0.0'\n{keys}")).unwrap();
    assert!(manifest.is_atomic("transfer") && !manifest.is_atomic("sync"));
    follow(&Cli::new(), &session);
}

#[test]
fn every_key_and_capability_of_a_manifest_is_described() {
    let page = page("manifest.md");
    // The refusal of an unknown key lists the known ones.
    for table in ["", "[functions.a]", "[namespaces.a]", "[objects.a]", "[settings.a]", "[http]"] {
        let manifest = format!("name = 'a'\nversion = '1.0.0'\n{table}\nzzzzzzzzzzzz = 1");
        let refusal = Manifest::parse(manifest).unwrap_err().message;
        let (_, known) = refusal.split_once("expected").expect(&refusal);
        for key in known.split('`').skip(1).step_by(2) {
            assert!(
                page.contains(&format!("`{key}`")) || page.contains(&format!("`[{key}")),
                "{key}"
            );
        }
    }
    for capability in Capability::ALL {
        assert!(page.contains(&format!("`{capability}`")), "{capability}");
    }
}

#[test]
fn every_function_and_error_of_the_ports_is_described() {
    let page = page("storage.md");
    let wit = |name| std::fs::read_to_string(repository().join(format!("wit/{name}.wit"))).unwrap();
    let ports = ["storage", "objects", "settings", "secrets"].map(wit).concat();
    let functions = ports.lines().filter_map(|line| Some(line.split_once(": func(")?.0));
    let types = wit("types");
    let errors = types.split_once("variant error {").unwrap().1.split('}').next().unwrap();
    let errors = errors.lines().filter(|line| line.ends_with(',') && !line.contains("///"));
    let names: Vec<_> =
        functions.chain(errors.filter_map(|l| l.split(['(', ',']).next())).collect();
    assert!(names.len() > 30, "{names:?}");
    for name in names {
        assert!(page.contains(&format!("`{}`", name.trim().trim_start_matches('%'))), "{name}");
    }
}

#[test]
fn the_example_hosts_allow_what_the_page_says() {
    let [hosts] = examples("components.md", "toml");
    let manifest = Manifest::parse(format!("name = 'a'\nversion = '1.0.0'\n{hosts}")).unwrap();
    let allows = |host, port| manifest.http.allowed_hosts.iter().any(|a| a.allows(host, port));
    assert!(allows("api.example.com", 80) && allows("api.example.com", 443));
    assert!(allows("www.example.org", 443) && !allows("example.org", 443));
    assert!(allows("example.net", 8443) && !allows("example.net", 443));
}

#[test]
fn format_is_checked_only_in_the_older_drafts() {
    let cli = Cli::new();
    cli.write(
        "cubbyhole.toml",
        r#"name = "dates"
        version = "1.0.0"
        namespaces.new.schema = { format = "date" }
        namespaces.old.schema = { format = "date", "$schema" = "http://json-schema.org/draft-07/schema#" }
        "#,
    );
    cli.ok(&["extension", "add", "--manifest", "cubbyhole.toml"]);
    cli.ok(&["tenant", "create", "acme"]);
    cli.ok(&["install", "acme", "dates"]);
    cli.ok(&["kv", "put", "acme/dates", "new", "k", "\"soon\""]);
    let refusal = cli.fails(1, &["kv", "put", "acme/dates", "old", "k", "\"soon\""]);
    assert!(refusal.contains("does not match the schema"), "{refusal}");
}
