//! The lines of an export. A released format must stay readable for ever.

use base64::{Engine, prelude::BASE64_STANDARD};
use cubbyhole_rules::{
    Error, Record, Stamp, Timestamp, Version,
    engine::{self, JobRow, Space, SpaceKind},
    json, names, syntax, text,
};
use secrecy::SecretString;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{error::Category, value::RawValue};

use super::passphrase::Derivation;
use crate::{secrets::Cipher, tables::records};

pub(super) const FORMAT: &str = "cubbyhole-export";
const FIRST_VERSION: u64 = 1;
/// Only an export that has jobs is of this version, so that release 0.1.0 still reads the others.
const VERSION_WITH_JOBS: u64 = 2;
/// Any JSON reader keeps a revision up to this exact.
const HIGHEST_REVISION: u64 = 1 << 53;
/// Writes go on raising a revision past that. An import as is takes this, which cannot overflow.
const HIGHEST_STORED_REVISION: u64 = 1 << 62;

/// The first line. Unknown members are ignored, so that `version` is always read.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Header {
    pub(super) format: String,
    pub(super) version: u64,
    pub(super) extension: Option<String>,
    pub(super) extension_version: Option<Version>,
    pub(super) exported_at: Option<Timestamp>,
    /// Set if the export has the install's secrets.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) secrets: Option<Derivation>,
}

/// Every later line: a record, an object, a setting, a secret, a job, or at the end the count of those.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub(super) struct Line {
    #[serde(skip_serializing_if = "Option::is_none")]
    namespace: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    object: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    setting: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
    /// All of a waiting job but its input, which is the `value`.
    #[serde(skip_serializing_if = "Option::is_none")]
    job: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", deserialize_with = "null_is_a_value")]
    value: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    metadata: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    metadata_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    revision: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    created_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    updated_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) ttl_expires_at: Option<Timestamp>,
    /// Only in a seed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) ttl_seconds: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) count: Option<u64>,
}

fn null_is_a_value<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Box<RawValue>>, D::Error> {
    Deserialize::deserialize(input).map(Some)
}

pub(super) enum Entry<'a> {
    Record { namespace: &'a str, key: &'a str },
    Object { object_type: &'a str, id: &'a str },
    Setting(&'a str),
    Secret(&'a str),
    Job(&'a str),
}

pub(super) fn version(has_jobs: bool) -> u64 {
    if has_jobs { VERSION_WITH_JOBS } else { FIRST_VERSION }
}

pub(super) fn parse<T: serde::de::DeserializeOwned>(line: &str) -> Result<T, Error> {
    if !line.starts_with('{') || line == "{" {
        let hint = match line.chars().next() {
            Some('[') => "; `jq -c '.[]'` makes them of an array",
            Some('{') => "; `jq -c .` makes them of indented JSON",
            _ => text::likely_cause(line, 1),
        };
        let cause = "it is not a JSON object; JSON Lines have one object a line";
        return Err(Error::Invalid(format!("{cause}{hint}")));
    }
    serde_json::from_str(line).map_err(|error| {
        if let Some(fault) = syntax::common_fault(line, &error) {
            return Error::Invalid(format!("{} (column {})", fault.cause, fault.column));
        }
        let message = error.to_string();
        let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
        let hint = match error.classify() {
            Category::Eof => "; the line or the file is cut off",
            Category::Syntax => text::likely_cause(line, 1),
            _ => "",
        };
        Error::Invalid(format!(
            "{}{hint} (column {})",
            text::with_suggestion(cause),
            error.column()
        ))
    })
}

/// Checks the first line. If the export has secrets, gives the cipher that opens them.
pub(super) async fn read_header(
    line: &str,
    passphrase: Option<SecretString>,
) -> Result<Option<Cipher>, Error> {
    #[derive(serde::Deserialize)]
    struct Kind {
        format: Option<String>,
        version: Option<u64>,
    }
    match parse(line)? {
        Kind { format: Some(format), version: Some(FIRST_VERSION..=VERSION_WITH_JOBS) }
            if format == FORMAT => {}
        Kind { format: Some(format), version: Some(version) } if format == FORMAT => {
            return Err(Error::Invalid(format!(
                "the export has format version {version}, and this release reads up to {VERSION_WITH_JOBS}; upgrade Cubbyhole"
            )));
        }
        _ => return Err(Error::invalid("this is not the first line of a Cubbyhole export")),
    }
    match (parse::<Header>(line)?.secrets, passphrase) {
        (Some(derivation), Some(passphrase)) => derivation.cipher(passphrase).await.map(Some),
        (Some(_), None) => {
            Err(Error::invalid("the export has secrets, so it needs its passphrase"))
        }
        (None, _) => Ok(None),
    }
}

impl Line {
    pub(super) fn closing(count: u64) -> Self {
        Self { count: Some(count), ..Self::default() }
    }

    /// A row's line. The host's own bookkeeping has none.
    pub(super) fn of(space: &Space, key: String, record: &Record) -> Option<Self> {
        let (value, value_base64) = spell(&record.value);
        let (metadata, metadata_base64) =
            record.metadata.as_ref().map_or((None, None), |m| spell(m.as_bytes()));
        let line = Self {
            value,
            value_base64,
            metadata,
            metadata_base64,
            revision: Some(record.stamp.revision),
            created_at: Some(record.stamp.created_at),
            updated_at: Some(record.stamp.updated_at),
            ttl_expires_at: record.stamp.expires_at,
            ..Self::default()
        };
        Some(match space.kind() {
            SpaceKind::Namespace(name) => {
                Self { namespace: Some(name.into()), key: Some(key), ..line }
            }
            SpaceKind::Objects(name) => Self { object: Some(name.into()), key: Some(key), ..line },
            SpaceKind::Settings => Self { setting: Some(key), ..line },
            SpaceKind::Secrets => Self { secret: Some(key), ..line },
            SpaceKind::Jobs(_) => {
                let job = JobRow::read(space.at(key), record.clone())?.exported()?;
                let job = Some(RawValue::from_string(job).ok()?);
                Self { job, metadata: None, metadata_base64: None, ..line }
            }
            SpaceKind::Index | SpaceKind::SeedNotes | SpaceKind::Answers | SpaceKind::Schedules => {
                return None;
            }
        })
    }

    pub(super) fn entry(&self) -> Result<Entry<'_>, Error> {
        let Self { namespace, object, setting, secret, job, key, .. } = self;
        let entry = match (namespace.as_deref(), object, setting, secret, job, key) {
            (namespace, None, None, None, None, Some(key)) => {
                return Ok(Entry::Record {
                    namespace: namespace.unwrap_or(names::DEFAULT_NAMESPACE),
                    key,
                });
            }
            (None, Some(object_type), None, None, None, Some(id)) => {
                Entry::Object { object_type, id }
            }
            (None, None, Some(name), None, None, None) => Entry::Setting(name),
            (None, None, None, Some(name), None, None) => Entry::Secret(name),
            (None, None, None, None, Some(job), None) => Entry::Job(job.get()),
            _ => {
                return Err(Error::invalid(
                    "a line has a `key` with a `namespace` or an `object`, or else a `setting`, a `secret` or a `job`",
                ));
            }
        };
        if self.metadata()?.is_some() || self.ttl_expires_at.is_some() || self.ttl_seconds.is_some()
        {
            return Err(Error::invalid("only a record has metadata or a TTL"));
        }
        Ok(entry)
    }

    pub(super) fn value(&self) -> Result<Vec<u8>, Error> {
        read("value", &self.value, &self.value_base64)?
            .ok_or_else(|| Error::invalid("`value` is missing"))
    }

    pub(super) fn json_value(&self) -> Result<String, Error> {
        String::from_utf8(self.value()?).map_err(|_| Error::invalid("the value must be JSON"))
    }

    pub(super) fn metadata(&self) -> Result<Option<String>, Error> {
        let bytes = read("metadata", &self.metadata, &self.metadata_base64)?;
        bytes
            .map(String::from_utf8)
            .transpose()
            .map_err(|_| Error::invalid("the metadata must be JSON"))
    }

    /// The version to restore, with a new etag.
    pub(super) fn stamp(&self) -> Result<Stamp, Error> {
        let (Some(revision), Some(created_at), Some(updated_at), None) =
            (self.revision, self.created_at, self.updated_at, &self.ttl_seconds)
        else {
            return Err(Error::invalid(
                "an export's line has `revision`, `createdAt` and `updatedAt`, and no `ttlSeconds`",
            ));
        };
        if !(1..=HIGHEST_STORED_REVISION).contains(&revision) {
            check_revision(revision)?;
        }
        Ok(engine::stamp(
            revision,
            records::new_etag(),
            created_at,
            updated_at,
            self.ttl_expires_at,
        ))
    }
}

pub(super) fn check_revision(revision: u64) -> Result<(), Error> {
    if (1..=HIGHEST_REVISION).contains(&revision) {
        return Ok(());
    }
    Err(Error::Invalid(format!("a revision is from 1 to {HIGHEST_REVISION}")))
}

/// Bytes as themselves where a line can hold them exactly, and else in base64.
fn spell(bytes: &[u8]) -> (Option<Box<RawValue>>, Option<String>) {
    match json::parse(bytes) {
        Some(json) if json.get().len() == bytes.len() && !json.get().contains(['\n', '\r']) => {
            (Some(json.to_owned()), None)
        }
        _ => (None, Some(BASE64_STANDARD.encode(bytes))),
    }
}

fn read(
    name: &str,
    json: &Option<Box<RawValue>>,
    base64: &Option<String>,
) -> Result<Option<Vec<u8>>, Error> {
    match (json, base64) {
        (Some(_), Some(_)) => {
            Err(Error::Invalid(format!("give `{name}` or `{name}Base64`, not both")))
        }
        (None, Some(base64)) => {
            let bytes = BASE64_STANDARD.decode(base64);
            bytes.map(Some).map_err(|_| Error::Invalid(format!("`{name}Base64` is not base64")))
        }
        (json, None) => Ok(json.as_ref().map(|json| json.get().into())),
    }
}
