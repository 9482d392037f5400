//! What the routes about installs take.

use std::{collections::BTreeMap, num::NonZeroU32};

use cubbyhole_rules::{Grants, Quota, Version};
use cubbyhole_store as store;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use crate::http::json::present;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct InstallQuery {
    /// A tenant's name or ID.
    pub(super) tenant: Option<String>,
    /// An extension's full name.
    pub(super) extension: Option<String>,
    /// The `nextCursor` of the page before.
    pub(super) cursor: Option<String>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub(super) limit: Option<u32>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"tenant": "acme", "extension": "notes", "name": "drafts"})))]
pub(super) struct NewInstall {
    /// Its name or ID.
    pub(super) tenant: String,
    pub(super) extension: String,
    /// Without it, the latest.
    #[schema(value_type = Option<String>)]
    pub(super) version: Option<Version>,
    /// Without it, the extension's.
    pub(super) name: Option<String>,
    /// Capabilities of the manifest to withhold. The rest are granted.
    #[serde(default)]
    #[schema(value_type = Vec<String>)]
    pub(super) deny: Grants,
}

/// Each field that is given replaces that of the install's `config`.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct ConfigChange {
    /// Only what the manifest asks for can be granted.
    #[schema(value_type = Option<Vec<String>>)]
    grants: Option<Grants>,
    quota: Option<Quota>,
    namespace_quotas: Option<BTreeMap<String, Quota>>,
    /// Operations a second on each runner. Null takes the limit away.
    #[serde(default, deserialize_with = "present")]
    #[schema(value_type = Option<u32>, minimum = 1)]
    rate_limit: Option<Option<NonZeroU32>>,
    /// Whether its `wasi:http` component is served without a token.
    public: Option<bool>,
    /// A host name at whose root the component is served. Null takes it away.
    #[serde(default, deserialize_with = "present")]
    #[schema(value_type = Option<String>)]
    host: Option<Option<String>>,
    /// Whether its outbound requests may reach private addresses.
    allow_private_network: Option<bool>,
    /// How many of its jobs may run at once, on all runners together. Null puts it back to 8.
    #[serde(default, deserialize_with = "present")]
    #[schema(value_type = Option<u32>, minimum = 1, maximum = 1000)]
    job_concurrency: Option<Option<NonZeroU32>>,
}

impl ConfigChange {
    pub(super) fn apply(self, config: &mut store::InstallConfig) {
        fn set<T>(field: &mut T, value: Option<T>) {
            if let Some(value) = value {
                *field = value;
            }
        }
        set(&mut config.grants, self.grants);
        set(&mut config.quota, self.quota);
        set(&mut config.namespace_quotas, self.namespace_quotas);
        set(&mut config.rate_limit, self.rate_limit);
        set(&mut config.public, self.public);
        set(&mut config.host, self.host);
        set(&mut config.allow_private_network, self.allow_private_network);
        set(&mut config.job_concurrency, self.job_concurrency);
    }
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct Upgrade {
    /// Without it, the latest, unless the install is ahead of that.
    #[schema(value_type = Option<String>)]
    version: Option<Version>,
    /// New capabilities to grant.
    #[schema(value_type = Vec<String>)]
    grant: Grants,
    /// Capabilities to withhold.
    #[schema(value_type = Vec<String>)]
    deny: Grants,
    /// Accept every new capability and outbound host.
    accept_all: bool,
    /// Delete the data that the new version no longer declares.
    drop_data: bool,
}

impl From<Upgrade> for store::UpgradeOptions {
    fn from(upgrade: Upgrade) -> Self {
        let mut options = Self::default();
        options.version = upgrade.version;
        options.grant = upgrade.grant;
        options.deny = upgrade.deny;
        options.accept_all = upgrade.accept_all;
        options.drop_data = upgrade.drop_data;
        options
    }
}
