use std::collections::BTreeMap;

use serde_json::Value;

use super::{Index, Space};
use crate::{Error, Manifest, limits, manifest::Fault, schema::Schema, text};

/// A manifest with its schemas compiled. All installs of one version share it.
#[derive(Debug)]
pub struct Blueprint {
    pub(super) manifest: Manifest,
    pub(super) namespaces: BTreeMap<String, (Space, Option<Schema>)>,
    pub(super) settings: BTreeMap<String, Option<Schema>>,
    pub(super) objects: BTreeMap<String, (Space, Option<Schema>)>,
}

impl Blueprint {
    pub fn new(manifest: Manifest) -> Result<Self, Error> {
        Ok(Self::compile(manifest)?)
    }

    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// Every index that the manifest declares.
    pub fn indexes(&self) -> Vec<Index> {
        let types = self.manifest.objects.iter();
        types.flat_map(|(name, spec)| spec.indexes.iter().map(|f| Index::new(name, f))).collect()
    }

    pub(crate) fn compile(manifest: Manifest) -> Result<Self, Fault> {
        let mut patterns = 0;
        let mut compile = |table: &str, name: &str, schema: Option<&Value>| {
            schema.map(|schema| Schema::compile(schema, &mut patterns)).transpose().map_err(
                |cause| {
                    let message = format!("the schema of {}: {cause}", text::quoted(name));
                    Fault::new(&[table, name, "schema"], message)
                },
            )
        };
        let mut namespaces = BTreeMap::new();
        for name in manifest.namespace_names() {
            let schema = manifest.namespaces.get(name).and_then(|spec| spec.schema.as_ref());
            let compiled = compile("namespaces", name, schema)?;
            namespaces.insert(name.to_owned(), (Space::named(name), compiled));
        }
        let mut settings = BTreeMap::new();
        for (name, spec) in &manifest.settings {
            settings.insert(name.clone(), compile("settings", name, spec.schema.as_ref())?);
        }
        let mut objects = BTreeMap::new();
        for (name, spec) in &manifest.objects {
            let compiled = compile("objects", name, spec.schema.as_ref())?;
            objects.insert(name.clone(), (Space::objects(name), compiled));
        }
        Ok(Self { manifest, namespaces, settings, objects })
    }

    pub(crate) fn check_defaults(&self) -> Result<(), Fault> {
        for name in self.settings.keys() {
            let Some(default) = self.default_of(name) else { continue };
            self.check_setting(name, default.as_bytes()).map_err(|cause| {
                Fault::new(
                    &["settings", name, "default"],
                    format!("the default of `{name}`: {cause}"),
                )
            })?;
        }
        Ok(())
    }

    pub(super) fn default_of(&self, setting: &str) -> Option<String> {
        self.manifest.settings.get(setting)?.default.as_ref().map(Value::to_string)
    }

    pub(super) fn check_setting(&self, name: &str, value: &[u8]) -> Result<(), Error> {
        Error::check_size("value", value.len(), limits::VALUE_BYTES)?;
        if crate::json::parse(value).is_none() {
            return Err(Error::invalid("a setting's value is JSON, so text needs double quotes"));
        }
        self.settings
            .get(name)
            .and_then(Option::as_ref)
            .map_or(Ok(()), |schema| schema.check(value))
    }
}
