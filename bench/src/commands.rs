//! Sets a database up with the binary's own commands, so that the binary can be of any version.

use std::fs;

use anyhow::{Context, Result};
use cubbyhole_testkit::{Database, Folder, guest_arg};
use serde_json::Value;

use crate::{peers::output, serve};

/// Adds a test guest under this manifest, which must give it the same name.
pub fn add_guest(database: &Database, guest: &str, manifest: &str) -> Result<()> {
    let folder = Folder::new();
    let path = folder.path().join("cubbyhole.toml");
    fs::write(&path, manifest)?;
    let path = path.to_string_lossy();
    run(database, &["extension", "add", &guest_arg(guest), "--manifest", &path]).map(drop)
}

/// Installs the bench guest for a new tenant, and returns the install's ID.
pub fn install(database: &Database, tenant: &str) -> Result<String> {
    run(database, &["tenant", "create", tenant])?;
    field(&run(database, &["install", tenant, "bench"])?, "id")
}

pub fn operator_token(database: &Database) -> Result<String> {
    field(&run(database, &["token", "create", "--operator"])?, "token")
}

fn run(database: &Database, args: &[&str]) -> Result<Value> {
    let folder = Folder::new();
    Ok(serde_json::from_str(&output(serve::command(database.url(), &folder)?.args(args))?)?)
}

fn field(answer: &Value, name: &str) -> Result<String> {
    answer[name].as_str().map(String::from).with_context(|| format!("the answer has no {name}"))
}
