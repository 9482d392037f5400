//! Checking the schemas that a manifest declares, and its settings' defaults against them.

use std::collections::BTreeMap;

use serde_json::Value;

use super::{Fault, Manifest};
use crate::{
    Error, limits,
    schema::{Meter, Schema},
    text,
};

/// Compiles every schema and checks every default, all under one meter.
pub(super) fn check(manifest: &Manifest) -> Result<(), Fault> {
    let namespaces = manifest.namespaces.iter().map(|(name, it)| ("namespaces", name, &it.schema));
    let settings = manifest.settings.iter().map(|(name, it)| ("settings", name, &it.schema));
    let objects = manifest.objects.iter().map(|(name, it)| ("objects", name, &it.schema));
    let (mut meter, mut patterns, mut compiled) = (Meter::full(), 0, BTreeMap::new());
    for (table, name, source) in namespaces.chain(settings).chain(objects) {
        let Some(source) = source else { continue };
        let fault = |cause: String| {
            let message = format!("the schema of {}: {cause}", text::quoted(name));
            Fault::new(&[table, name, "schema"], message)
        };
        let schema = compiled.entry((table, name)).or_insert(Schema::new(source));
        patterns += schema.compile(&mut meter).map_err(fault)?;
        let most = limits::SCHEMA_PATTERNS;
        if patterns > most {
            return Err(fault(format!("the manifest has over {most} patterns")));
        }
    }
    for (name, setting) in &manifest.settings {
        let Some(default) = &setting.default else { continue };
        check_default(default, compiled.get(&("settings", name)), &mut meter).map_err(|cause| {
            Fault::new(&["settings", name, "default"], format!("the default of `{name}`: {cause}"))
        })?;
    }
    Ok(())
}

fn check_default(
    default: &Value,
    schema: Option<&Schema>,
    meter: &mut Meter<'_>,
) -> Result<(), Error> {
    let json = default.to_string();
    Error::check_size("value", json.len(), limits::VALUE_BYTES)?;
    let Some(schema) = schema else { return Ok(()) };
    Ok(schema.check(json.as_bytes(), meter)?)
}
