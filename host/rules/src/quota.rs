use std::{collections::BTreeMap, fmt, iter::Sum, ops};

use serde::{Deserialize, Serialize};

use crate::limits;

/// A number of keys and of bytes. Bytes are those of keys, values and metadata.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Amount {
    /// Keys.
    pub keys: u64,
    /// Bytes.
    pub bytes: u64,
}

impl Amount {
    /// An install's quotas, unless the operator sets others.
    pub const INSTALL_QUOTA: Self =
        Self { keys: limits::INSTALL_KEYS, bytes: limits::INSTALL_BYTES };
    /// A tenant's quotas, unless the operator sets others.
    pub const TENANT_QUOTA: Self = Self { keys: limits::TENANT_KEYS, bytes: limits::TENANT_BYTES };
    pub(crate) const UNLIMITED: Self = Self { keys: u64::MAX, bytes: u64::MAX };

    /// One of the two numbers.
    pub fn of(self, unit: QuotaUnit) -> u64 {
        match unit {
            QuotaUnit::Keys => self.keys,
            QuotaUnit::Bytes => self.bytes,
        }
    }

    pub(crate) fn min(self, other: Self) -> Self {
        Self { keys: self.keys.min(other.keys), bytes: self.bytes.min(other.bytes) }
    }
}

impl ops::Add for Amount {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            keys: self.keys.saturating_add(other.keys),
            bytes: self.bytes.saturating_add(other.bytes),
        }
    }
}

/// Stops at zero.
impl ops::Sub for Amount {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            keys: self.keys.saturating_sub(other.keys),
            bytes: self.bytes.saturating_sub(other.bytes),
        }
    }
}

impl Sum for Amount {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::default(), ops::Add::add)
    }
}

/// Quotas as someone set them. What is left out stays at its default.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Quota {
    /// The most keys.
    pub max_keys: Option<u64>,
    /// The most bytes.
    pub max_bytes: Option<u64>,
}

impl Quota {
    /// Quotas on keys and on bytes.
    pub fn new(max_keys: Option<u64>, max_bytes: Option<u64>) -> Self {
        Self { max_keys, max_bytes }
    }

    /// The quotas in force, given the defaults.
    pub fn or(self, default: Amount) -> Amount {
        Amount {
            keys: self.max_keys.unwrap_or(default.keys),
            bytes: self.max_bytes.unwrap_or(default.bytes),
        }
    }
}

/// What is used, beside the quotas that bound it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Usage))]
pub struct Allowance {
    /// In use.
    pub used: Amount,
    /// The quotas.
    pub limit: Amount,
}

/// What an install holds.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = InstallUsage))]
#[non_exhaustive]
pub struct UsageReport {
    /// Everything: records, objects, settings, secrets and jobs.
    pub install: Allowance,
    /// Each namespace, by name.
    pub namespaces: BTreeMap<String, Allowance>,
}

/// The owner of a quota.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum QuotaLevel {
    /// A namespace, or the install's settings, secrets or jobs.
    Namespace,
    /// An install.
    Install,
    /// A tenant, over all its installs.
    Tenant,
}

/// What a quota counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum QuotaUnit {
    /// Keys.
    Keys,
    /// Bytes of keys, values and metadata.
    Bytes,
}

/// The quota that a write would have passed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Overdraft {
    /// Whose quota it is.
    pub level: QuotaLevel,
    /// What it counts.
    pub unit: QuotaUnit,
    /// Usage before the write.
    pub used: u64,
    /// The quota.
    pub limit: u64,
    /// Whether it is the limit on waiting jobs.
    #[serde(skip)]
    pub(crate) is_of_jobs: bool,
}

impl Overdraft {
    /// Whether it is the limit on waiting jobs.
    #[doc(hidden)]
    pub fn is_of_jobs(&self) -> bool {
        self.is_of_jobs
    }
}

impl fmt::Display for Overdraft {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { used, limit, .. } = self;
        if self.is_of_jobs {
            return write!(
                out,
                "an install holds {limit} waiting jobs at most, and this has {used}"
            );
        }
        let level = match self.level {
            QuotaLevel::Namespace => "namespace",
            QuotaLevel::Install => "install",
            QuotaLevel::Tenant => "tenant",
        };
        let unit = match self.unit {
            QuotaUnit::Keys => "key",
            QuotaUnit::Bytes => "byte",
        };
        let s = if *limit == 1 { "" } else { "s" };
        write!(out, "the write would pass the {level}'s quota of {limit} {unit}{s}; {used} in use")
    }
}
