//! What an extension declares.

mod file;
mod host;
mod schedules;
mod schemas;
mod shape;

use std::collections::BTreeMap;

use semver::Version;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use host::AllowedHost;

use crate::{Capability, Error, Grants, limits, names, tree};

/// An extension's `cubbyhole.toml`, with its schema files read in.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Manifest {
    /// Its name, without the extension point.
    pub name: String,
    /// Its version.
    pub version: Version,
    /// The extension point that it plugs into.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub point: Option<String>,
    /// One line for the operator.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    /// The ports that it asks for.
    #[serde(default)]
    pub capabilities: Grants,
    /// Whether each call and each HTTP request is one transaction, unless its function says not.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub atomic: bool,
    /// Whether an instance may be kept for its install's next call.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub warm: bool,
    /// Whether it may use namespaces and settings that it does not declare.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub allow_undeclared: bool,
    /// Lowers the install's quota of keys.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_keys: Option<u64>,
    /// Lowers the install's quota of bytes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_bytes: Option<u64>,
    /// What it says of its functions. One that is not here can be called all the same.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub functions: BTreeMap<String, FunctionSpec>,
    /// Its namespaces. With none, it has `default`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub namespaces: BTreeMap<String, NamespaceSpec>,
    /// Its settings.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub settings: BTreeMap<String, SettingSpec>,
    /// Its object types.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub objects: BTreeMap<String, ObjectSpec>,
    /// Where it may send requests.
    #[serde(default, skip_serializing_if = "HttpSpec::is_empty")]
    pub http: HttpSpec,
}

/// A `[functions.NAME]` table.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct FunctionSpec {
    /// One line for the operator.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    /// Whether a call of it is one transaction. Without it, as [`Manifest::atomic`] says.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub atomic: Option<bool>,
    /// A cron line of five fields, at whose times it runs. It needs the `jobs` capability.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schedule: Option<String>,
    /// The IANA name of that line's time zone. Without it, UTC.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_zone: Option<String>,
    /// Whether only jobs, schedules and the operator may call it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub internal: bool,
}

/// A `[namespaces.NAME]` table.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NamespaceSpec {
    /// The JSON Schema that every value must match.
    #[serde(default, deserialize_with = "tree::optional", skip_serializing_if = "Option::is_none")]
    pub schema: Option<Value>,
    /// A quota of keys.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_keys: Option<u64>,
    /// A quota of bytes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_bytes: Option<u64>,
}

/// A `[settings.NAME]` table.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SettingSpec {
    /// One line for the operator.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    /// Its value until one is set.
    #[serde(default, deserialize_with = "tree::optional", skip_serializing_if = "Option::is_none")]
    pub default: Option<Value>,
    /// The JSON Schema that its value must match.
    #[serde(default, deserialize_with = "tree::optional", skip_serializing_if = "Option::is_none")]
    pub schema: Option<Value>,
}

/// An `[objects.TYPE]` table.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ObjectSpec {
    /// The JSON Schema that every object must match.
    #[serde(default, deserialize_with = "tree::optional", skip_serializing_if = "Option::is_none")]
    pub schema: Option<Value>,
    /// The top-level fields that can be queried.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub indexes: Vec<String>,
}

/// The `[http]` table.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct HttpSpec {
    /// The only hosts that outbound requests may reach.
    #[serde(default)]
    pub allowed_hosts: Vec<AllowedHost>,
}

impl HttpSpec {
    fn is_empty(&self) -> bool {
        self.allowed_hosts.is_empty()
    }
}

/// What is wrong with a manifest, and where.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{file}{}: {message}", line.map(|line| format!(", line {line}")).unwrap_or_default())]
#[non_exhaustive]
pub struct ManifestError {
    /// The manifest's file.
    pub file: String,
    /// The line, from 1, if the fault has one.
    pub line: Option<usize>,
    /// The cause.
    pub message: String,
}

/// A fault, with the keys that lead to it in the manifest.
#[derive(Debug)]
pub(crate) struct Fault {
    pub(crate) path: Vec<String>,
    pub(crate) message: String,
}

impl Fault {
    pub(crate) fn new(path: &[&str], message: impl ToString) -> Self {
        Self {
            path: path.iter().map(|key| (*key).to_owned()).collect(),
            message: message.to_string(),
        }
    }

    pub(crate) fn at<E: ToString>(path: &[&str]) -> impl FnOnce(E) -> Self {
        move |message| Self::new(path, message)
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::Invalid(format!("manifest: {}", fault.message))
    }
}

impl Manifest {
    /// A manifest that declares nothing but these capabilities.
    pub fn new(
        name: impl Into<String>,
        version: Version,
        capabilities: impl IntoIterator<Item = Capability>,
    ) -> Self {
        Self {
            name: name.into(),
            version,
            point: None,
            description: None,
            capabilities: capabilities.into_iter().collect(),
            atomic: false,
            warm: false,
            allow_undeclared: false,
            max_keys: None,
            max_bytes: None,
            functions: BTreeMap::new(),
            namespaces: BTreeMap::new(),
            settings: BTreeMap::new(),
            objects: BTreeMap::new(),
            http: HttpSpec::default(),
        }
    }

    /// Its name, after its extension point if it has one.
    pub fn full_name(&self) -> String {
        match &self.point {
            Some(point) => format!("{point}.{}", self.name),
            None => self.name.clone(),
        }
    }

    /// The names of its namespaces: those declared, or else `default`.
    pub fn namespace_names(&self) -> impl Iterator<Item = &str> {
        let default = self.namespaces.is_empty().then_some(names::DEFAULT_NAMESPACE);
        self.namespaces.keys().map(String::as_str).chain(default)
    }

    /// Whether a call of this function is one transaction.
    pub fn is_atomic(&self, function: &str) -> bool {
        self.functions.get(function).and_then(|spec| spec.atomic).unwrap_or(self.atomic)
    }

    /// Whether only jobs, schedules and the operator may call this function.
    pub fn is_internal(&self, function: &str) -> bool {
        self.functions.get(function).is_some_and(|spec| spec.internal)
    }

    /// The form that a component and the database hold: the same keys, with schemas inline.
    pub fn to_json(&self) -> String {
        // Every map has string keys, so this cannot fail.
        serde_json::to_string(self).unwrap_or_default()
    }

    /// Reads and checks what [`Manifest::to_json`] wrote.
    pub fn from_json(json: &[u8]) -> Result<Self, Error> {
        Error::check_size("manifest", json.len(), limits::MANIFEST_BYTES)?;
        let manifest: Self = serde_json::from_slice(json).map_err(|error| {
            Error::Invalid(format!(
                "manifest: {}",
                crate::text::with_suggestion(&error.to_string())
            ))
        })?;
        manifest.check()?;
        Ok(manifest)
    }

    /// Checks names, limits, schedules, schemas and defaults.
    pub fn check(&self) -> Result<(), Error> {
        Ok(self.check_whole()?)
    }

    fn check_whole(&self) -> Result<(), Fault> {
        self.check_counts()?;
        self.check_names()?;
        let json = self.to_json();
        Error::check_size("manifest", json.len(), limits::MANIFEST_BYTES)
            .map_err(Fault::at(&[]))?;
        if tree::parse(json.as_bytes()).is_err() {
            return Err(Fault::new(&[], format!("it is nested over {} deep", limits::JSON_DEPTH)));
        }
        if self.capabilities.contains(&Capability::Http) && self.http.is_empty() {
            let message = "the `http` capability needs `allowed_hosts` in an [http] table";
            return Err(Fault::new(&["capabilities"], message));
        }
        schedules::check(self)?;
        schemas::check(self)
    }

    fn check_counts(&self) -> Result<(), Fault> {
        let at_most = |path: &[&str], what: &str, count: usize, most: usize| {
            if count <= most {
                return Ok(());
            }
            Err(Fault::new(path, format!("there are {count} {what}, and the limit is {most}")))
        };
        at_most(&["version"], "characters in the version", self.version.to_string().len(), 128)?;
        at_most(&["namespaces"], "namespaces", self.namespaces.len(), limits::NAMESPACES)?;
        at_most(&["functions"], "functions", self.functions.len(), limits::FUNCTIONS)?;
        at_most(&["settings"], "settings", self.settings.len(), limits::SETTINGS)?;
        at_most(&["objects"], "object types", self.objects.len(), limits::OBJECT_TYPES)?;
        at_most(&["http"], "allowed hosts", self.http.allowed_hosts.len(), limits::ALLOWED_HOSTS)?;
        self.objects.iter().try_for_each(|(name, spec)| {
            let path = ["objects", name, "indexes"];
            at_most(&path, "indexes", spec.indexes.len(), limits::OBJECT_INDEXES)
        })
    }

    fn check_names(&self) -> Result<(), Fault> {
        names::check_extension(&self.name).map_err(Fault::at(&["name"]))?;
        if let Some(point) = &self.point {
            names::check_point(point).map_err(Fault::at(&["point"]))?;
        }
        for name in self.functions.keys() {
            names::check_function(name).map_err(Fault::at(&["functions", name]))?;
        }
        for name in self.namespaces.keys() {
            names::check_namespace(name).map_err(Fault::at(&["namespaces", name]))?;
        }
        for name in self.settings.keys() {
            names::check_word("setting name", name).map_err(Fault::at(&["settings", name]))?;
        }
        for (name, spec) in &self.objects {
            names::check_object_type(name).map_err(Fault::at(&["objects", name]))?;
            let path = ["objects", name, "indexes"];
            for (position, field) in spec.indexes.iter().enumerate() {
                names::check_field(field).map_err(Fault::at(&path))?;
                if spec.indexes[..position].contains(field) {
                    return Err(Fault::new(&path, format!("`{field}` is indexed twice")));
                }
            }
        }
        Ok(())
    }
}
