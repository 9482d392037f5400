use std::{collections::BTreeMap, sync::Arc};

use serde_json::Value;

use super::{Index, Space};
use crate::{
    Error, Manifest, limits,
    manifest::Fault,
    schema::{Meter, Schema},
    text,
};

/// A manifest, ready for use. All installs of one version share it.
#[derive(Debug)]
pub struct Blueprint {
    pub(super) manifest: Manifest,
    pub(super) namespaces: BTreeMap<String, (Space, Option<Arc<Schema>>)>,
    pub(super) settings: BTreeMap<String, Option<Arc<Schema>>>,
    pub(super) objects: BTreeMap<String, (Space, Option<Arc<Schema>>)>,
}

impl Blueprint {
    /// For a manifest that has passed [`Manifest::check`].
    pub fn new(manifest: Manifest) -> Self {
        let schema = |source: Option<&Value>| source.map(|source| Arc::new(Schema::new(source)));
        let namespaces = manifest.namespace_names().map(|name| {
            let source = manifest.namespaces.get(name).and_then(|spec| spec.schema.as_ref());
            (name.to_owned(), (Space::named(name), schema(source)))
        });
        let settings = manifest.settings.iter();
        let settings = settings.map(|(name, spec)| (name.clone(), schema(spec.schema.as_ref())));
        let objects = manifest.objects.iter().map(|(name, spec)| {
            (name.clone(), (Space::objects(name), schema(spec.schema.as_ref())))
        });
        Self {
            namespaces: namespaces.collect(),
            settings: settings.collect(),
            objects: objects.collect(),
            manifest,
        }
    }

    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// Every index that the manifest declares.
    pub fn indexes(&self) -> Vec<Index> {
        let types = self.manifest.objects.iter();
        types.flat_map(|(name, spec)| spec.indexes.iter().map(|f| Index::new(name, f))).collect()
    }

    /// Compiles every schema and checks every default, all under one meter.
    pub(crate) fn check(&self) -> Result<(), Fault> {
        let namespaces = self.namespaces.iter().map(|(name, (_, it))| ("namespaces", name, it));
        let settings = self.settings.iter().map(|(name, it)| ("settings", name, it));
        let objects = self.objects.iter().map(|(name, (_, it))| ("objects", name, it));
        let (mut meter, mut patterns) = (Meter::full(), 0);
        for (table, name, schema) in namespaces.chain(settings).chain(objects) {
            let Some(schema) = schema else { continue };
            let fault = |cause: String| {
                let message = format!("the schema of {}: {cause}", text::quoted(name));
                Fault::new(&[table, name, "schema"], message)
            };
            patterns += schema.compile(&mut meter).map_err(fault)?;
            let most = limits::SCHEMA_PATTERNS;
            if patterns > most {
                return Err(fault(format!("the manifest has over {most} patterns")));
            }
        }
        self.settings.keys().try_for_each(|name| {
            self.check_default(name, &mut meter).map_err(|cause| {
                let message = format!("the default of `{name}`: {cause}");
                Fault::new(&["settings", name, "default"], message)
            })
        })
    }

    fn check_default(&self, setting: &str, meter: &mut Meter<'_>) -> Result<(), Error> {
        let Some(default) = self.default_of(setting) else { return Ok(()) };
        Error::check_size("value", default.len(), limits::VALUE_BYTES)?;
        let Some(schema) = self.schema_of(setting) else { return Ok(()) };
        Ok(schema.check(default.as_bytes(), meter)?)
    }

    pub(super) fn default_of(&self, setting: &str) -> Option<String> {
        self.manifest.settings.get(setting)?.default.as_ref().map(Value::to_string)
    }

    pub(super) fn schema_of(&self, setting: &str) -> Option<&Arc<Schema>> {
        self.settings.get(setting)?.as_ref()
    }
}
