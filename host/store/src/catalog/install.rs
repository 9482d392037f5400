//! An install, as operators see it and as the rules do.

use cubbyhole_rules::{
    Allowance, Timestamp, Version,
    engine::{Policy, Terms},
};
use serde::Serialize;
use uuid::Uuid;

use super::Release;
use crate::tables::{InstallConfig, InstallRow, InstallState, Origin};

/// One version of an extension, for one tenant.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Install {
    /// Its ID, which an upgrade keeps.
    pub id: Uuid,
    /// Its tenant's ID.
    pub tenant_id: Uuid,
    /// Its tenant's name.
    pub tenant: String,
    /// Its name within the tenant.
    pub name: String,
    /// Its extension's full name.
    pub extension: String,
    /// Its extension's version.
    #[cfg_attr(feature = "openapi", schema(value_type = String))]
    pub version: Version,
    /// Whether it can be used: `active` or `archived`.
    #[cfg_attr(feature = "openapi", schema(value_type = String))]
    pub state: InstallState,
    /// What made it: `operator`, `run` or `bridge`.
    #[cfg_attr(feature = "openapi", schema(value_type = String))]
    pub origin: Origin,
    /// What the operator gave it.
    pub config: InstallConfig,
    /// What it holds, with expired rows until they are swept, and the quotas in force.
    pub usage: Allowance,
    /// When it was installed.
    #[cfg_attr(feature = "openapi", schema(value_type = String, format = DateTime))]
    pub created_at: Timestamp,
}

impl Install {
    /// `tenant/name`.
    pub fn path(&self) -> String {
        format!("{}/{}", self.tenant, self.name)
    }
}

impl InstallRow {
    pub(crate) fn policy(&self, release: &Release) -> Policy {
        let terms = Terms {
            grants: self.config.grants.clone(),
            quota: self.config.quota,
            namespace_quotas: self.config.namespace_quotas.clone(),
            job_concurrency: self.config.job_concurrency.map(Into::into),
            filling: self.maintenance.filling.clone(),
        };
        Policy::new(self.place.install.to_string(), release.blueprint.clone(), terms)
    }

    pub(crate) fn describe(&self, release: &Release) -> Install {
        Install {
            id: self.place.install,
            tenant_id: self.place.tenant,
            tenant: self.tenant_name.clone(),
            name: self.name.clone().unwrap_or_default(),
            extension: release.manifest().full_name(),
            version: release.manifest().version.clone(),
            state: self.state,
            origin: self.origin,
            config: self.config.clone(),
            usage: Allowance {
                used: self.usage.total(),
                limit: self.policy(release).install_quota(),
            },
            created_at: self.created_at,
        }
    }
}
