use std::{collections::BTreeSet, fmt};

use serde::{Deserialize, Serialize};

/// A port that a manifest asks for and the operator grants.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "&'static str")]
#[non_exhaustive]
pub enum Capability {
    /// Records.
    Storage,
    /// Reading settings.
    Settings,
    /// Writing settings.
    SettingsWrite,
    /// Reading secrets.
    Secrets,
    /// Writing secrets.
    SecretsWrite,
    /// Typed objects.
    Objects,
    /// Outbound HTTP to the manifest's hosts.
    Http,
    /// Jobs and schedules.
    Jobs,
}

/// A set of capabilities.
pub type Grants = BTreeSet<Capability>;

impl Capability {
    /// Every capability.
    pub const ALL: &[Self] = &[
        Self::Storage,
        Self::Settings,
        Self::SettingsWrite,
        Self::Secrets,
        Self::SecretsWrite,
        Self::Objects,
        Self::Http,
        Self::Jobs,
    ];

    /// Its name in a manifest.
    pub fn name(self) -> &'static str {
        match self {
            Self::Storage => "storage",
            Self::Settings => "settings",
            Self::SettingsWrite => "settings.write",
            Self::Secrets => "secrets",
            Self::SecretsWrite => "secrets.write",
            Self::Objects => "objects",
            Self::Http => "http",
            Self::Jobs => "jobs",
        }
    }
}

impl From<Capability> for &'static str {
    fn from(capability: Capability) -> Self {
        capability.name()
    }
}

impl fmt::Display for Capability {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.name())
    }
}
