use std::{collections::BTreeMap, sync::Arc};

use serde_json::Value;

use super::{Index, Space};
use crate::{Manifest, schedule::Schedule, schema::Schema};

/// A manifest, ready for use. All installs of one version share it.
#[derive(Debug)]
pub struct Blueprint {
    pub(super) manifest: Manifest,
    pub(super) namespaces: BTreeMap<String, (Space, Option<Arc<Schema>>)>,
    pub(super) settings: BTreeMap<String, Option<Arc<Schema>>>,
    pub(super) objects: BTreeMap<String, (Space, Option<Arc<Schema>>)>,
    /// By function.
    pub(super) schedules: BTreeMap<String, Schedule>,
    has_atomic_calls: bool,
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
        let schedules = manifest.functions.iter().filter_map(|(name, spec)| {
            let schedule = Schedule::new(spec.schedule.as_deref()?, spec.time_zone.as_deref());
            Some((name.clone(), schedule.ok()?))
        });
        Self {
            schedules: schedules.collect(),
            namespaces: namespaces.collect(),
            settings: settings.collect(),
            objects: objects.collect(),
            has_atomic_calls: manifest.atomic
                || manifest.functions.values().any(|function| function.atomic == Some(true)),
            manifest,
        }
    }

    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    pub fn has_atomic_calls(&self) -> bool {
        self.has_atomic_calls
    }

    /// Every index that the manifest declares.
    pub fn indexes(&self) -> Vec<Index> {
        let types = self.manifest.objects.iter();
        types.flat_map(|(name, spec)| spec.indexes.iter().map(|f| Index::new(name, f))).collect()
    }

    pub(super) fn default_of(&self, setting: &str) -> Option<String> {
        self.manifest.settings.get(setting)?.default.as_ref().map(Value::to_string)
    }

    pub(super) fn schema_of(&self, setting: &str) -> Option<&Arc<Schema>> {
        self.settings.get(setting)?.as_ref()
    }
}
