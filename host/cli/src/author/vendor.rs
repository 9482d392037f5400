//! Making the SDK's crates build outside Cubbyhole's workspace.

use anyhow::{Context, Result};
use toml::{Table, Value};

const WORKSPACE: &str = include_str!("../../templates/workspace.toml");

/// A member's `Cargo.toml` with what it inherits written in, less what only its own tests need.
/// It finds the other members beside itself, each in a folder of the crate's name.
pub fn standalone_manifest(member: &str) -> Result<String> {
    let root: Value = toml::from_str(WORKSPACE)?;
    let workspace = root.get("workspace").context("the workspace has no [workspace]")?;
    let mut manifest: Table = toml::from_str(member)?;
    manifest.retain(|key, _| !matches!(key, "lints" | "dev-dependencies" | "test" | "example"));
    inherit(&mut manifest, workspace)?;
    Ok(toml::to_string(&manifest)?)
}

fn inherit(manifest: &mut Table, workspace: &Value) -> Result<()> {
    for (section, entries) in manifest {
        let Some(entries) = entries.as_table_mut() else { continue };
        for (key, entry) in entries {
            let Some(own) = entry.as_table_mut() else { continue };
            if section == "target" {
                own.remove("dev-dependencies");
                inherit(own, workspace)?;
            } else if own.remove("workspace").is_some() {
                let from = if section == "package" { "package" } else { "dependencies" };
                let shared = workspace.get(from).and_then(|table| table.get(key));
                let shared = shared.with_context(|| format!("the workspace has no {key}"))?;
                *entry = match from {
                    "package" => shared.clone(),
                    _ => dependency(key, shared, own).into(),
                };
            }
        }
    }
    Ok(())
}

fn dependency(name: &str, shared: &Value, own: &Table) -> Table {
    let mut merged = match shared {
        Value::Table(table) => table.clone(),
        version => Table::from_iter([("version".to_owned(), version.clone())]),
    };
    if let Some(path) = merged.get_mut("path") {
        *path = format!("../{name}").into();
    }
    for (key, value) in own {
        match (merged.get_mut(key), value) {
            (Some(Value::Array(features)), Value::Array(more)) => features.extend(more.clone()),
            _ => drop(merged.insert(key.clone(), value.clone())),
        }
    }
    merged
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_gets_what_it_inherits_and_keeps_what_it_adds() {
        let member = r#"
            package = { name = "a", license.workspace = true }
            lints.workspace = true
            dev-dependencies.tokio.workspace = true
            dependencies.serde_json = { workspace = true, features = ["std"], optional = true }
            target.'cfg(unix)'.dependencies.thiserror.workspace = true
            target.'cfg(unix)'.dependencies.cubbyhole-rules.workspace = true
        "#;
        let expected = format!(
            r#"
            package = {{ name = "a", license = "Apache-2.0" }}
            [dependencies]
            serde_json = {{ version = "1", features = ["float_roundtrip", "raw_value", "std"], optional = true }}
            [target.'cfg(unix)'.dependencies]
            thiserror.version = "2"
            cubbyhole-rules = {{ path = "../cubbyhole-rules", version = "={}" }}
            "#,
            env!("CARGO_PKG_VERSION")
        );
        let actual: Table = standalone_manifest(member).unwrap().parse().unwrap();
        assert_eq!(actual, expected.parse::<Table>().unwrap());
    }
}
