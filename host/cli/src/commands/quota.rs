//! `quota`: usage, quotas and rate limits.

use std::num::NonZeroU32;

use anyhow::Result;
use clap::{ArgGroup, Args, Subcommand};
use cubbyhole_rules::{Allowance, Quota, UsageReport};
use cubbyhole_store::{AdminError, Install, InstallConfig, InstallState, Tenant, Uuid};
use serde::Serialize;

use crate::{context::Context, failure::usage, output, table::Table, units};

#[derive(Subcommand)]
pub enum Command {
    /// Show what is used, beside the quotas and the rate limit
    Show {
        /// A tenant, or an install
        #[arg(value_name = "TENANT|INSTALL")]
        owner: String,
    },
    /// Set quotas, or an install's rate limit
    Set(Set),
}

/// A limit as typed: a number, or none to go back to the default.
#[derive(Clone, Copy)]
pub struct Limit<T>(pub Option<T>);

#[derive(Args)]
#[command(group(
    ArgGroup::new("change").args(["max_keys", "max_bytes", "rate_limit"]).required(true).multiple(true)
))]
pub struct Set {
    /// A tenant, or an install
    #[arg(value_name = "TENANT|INSTALL")]
    owner: String,
    /// Set the quotas of this one namespace of the install
    #[arg(long, value_name = "NAME", conflicts_with = "rate_limit")]
    namespace: Option<String>,
    /// The most keys, or `default`
    #[arg(long, value_name = "N", value_parser = parse_keys)]
    max_keys: Option<Limit<u64>>,
    /// The most bytes, such as 500MiB, or `default`
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    max_bytes: Option<Limit<u64>>,
    /// The install's operations a second on each runner, or `off`
    #[arg(long, value_name = "N", value_parser = parse_rate)]
    rate_limit: Option<Limit<NonZeroU32>>,
}

pub fn parse_limit<T>(
    text: &str,
    parse: impl FnOnce(&str) -> Result<T, String>,
) -> Result<Limit<T>, String> {
    Some(text).filter(|text| *text != "default").map(parse).transpose().map(Limit)
}

fn parse_keys(text: &str) -> Result<Limit<u64>, String> {
    let refusal = |_| "give a whole number, or `default`".to_owned();
    parse_limit(text, |text| text.replace('_', "").parse().map_err(refusal))
}

fn parse_bytes(text: &str) -> Result<Limit<u64>, String> {
    parse_limit(text, units::parse_size)
}

fn parse_rate(text: &str) -> Result<Limit<NonZeroU32>, String> {
    if text == "off" {
        return Ok(Limit(None));
    }
    parse_limit(text, |text| text.parse().map_err(|_| "give a number from 1, or `off`".to_owned()))
}

enum Owner {
    Tenant(Tenant),
    Install(Box<Install>),
}

async fn find(context: &Context, name: &str) -> Result<Owner> {
    if name.contains('/') {
        return Ok(Owner::Install(context.install(name).await?.into()));
    }
    if Uuid::parse_str(name).is_ok() {
        match context.store().await?.find_install(name).await {
            Err(AdminError::NotFound(_)) => {}
            found => return Ok(Owner::Install(found?.into())),
        }
    }
    context.tenant(name).await.map(Owner::Tenant)
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        let owner = match self {
            Self::Show { owner } => find(context, &owner).await?,
            Self::Set(set) => set.run(context).await?,
        };
        match owner {
            Owner::Tenant(tenant) if context.global.json => output::json(&tenant),
            Owner::Tenant(tenant) => print([(format!("tenant {}", tenant.name), tenant.usage)]),
            Owner::Install(install) => show_install(context, &install).await,
        }
    }
}

impl Set {
    async fn run(self, context: &Context) -> Result<Owner> {
        let store = context.store().await?;
        match find(context, &self.owner).await? {
            Owner::Tenant(_) if self.namespace.is_some() || self.rate_limit.is_some() => {
                Err(usage("--namespace and --rate-limit are for an install: give tenant/name"))
            }
            Owner::Tenant(tenant) => {
                let quota = self.changed(tenant.quota);
                Ok(Owner::Tenant(store.set_tenant_quota(tenant.id, quota).await?))
            }
            Owner::Install(install) => {
                let install = store.configure(install.id, |config| self.apply(config)).await?;
                Ok(Owner::Install(install.into()))
            }
        }
    }

    fn apply(&self, config: &mut InstallConfig) {
        config.rate_limit = self.rate_limit.map_or(config.rate_limit, |limit| limit.0);
        let Some(namespace) = &self.namespace else {
            config.quota = self.changed(config.quota);
            return;
        };
        let quota = self.changed(config.namespace_quotas.remove(namespace).unwrap_or_default());
        if quota != Quota::default() {
            config.namespace_quotas.insert(namespace.clone(), quota);
        }
    }

    fn changed(&self, quota: Quota) -> Quota {
        Quota::new(
            self.max_keys.map_or(quota.max_keys, |limit| limit.0),
            self.max_bytes.map_or(quota.max_bytes, |limit| limit.0),
        )
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct InstallQuotas {
    id: Uuid,
    tenant: Allowance,
    #[serde(flatten)]
    usage: UsageReport,
    rate_limit: Option<NonZeroU32>,
}

async fn show_install(context: &Context, install: &Install) -> Result<()> {
    let tenant = context.tenant(&install.tenant_id.to_string()).await?.usage;
    let mut usage = UsageReport::default();
    usage.install = install.usage;
    // An archived install's namespaces cannot be read, but its totals can.
    if install.state == InstallState::Active {
        usage = context.guest_scope(install).await?.as_operator().usage().await?;
    }
    let (set, in_force) = (install.config.quota.or(usage.install.limit), usage.install.limit);
    let quotas =
        InstallQuotas { id: install.id, tenant, usage, rate_limit: install.config.rate_limit };
    if set != in_force {
        output::warn("the manifest asks for a lower quota than the one set, and the lower holds");
    }
    if context.global.json {
        return output::json(&quotas);
    }
    let owners = [
        (format!("tenant {}", install.tenant), quotas.tenant),
        (format!("install {}", install.path()), quotas.usage.install),
    ];
    let namespaces = quotas.usage.namespaces.iter();
    print(
        owners.into_iter().chain(namespaces.map(|(name, all)| (format!("namespace {name}"), *all))),
    )?;
    output::line(match quotas.rate_limit {
        Some(rate) => {
            format!("\nRate limit: {} a second.", units::count(rate.get().into(), "operation"))
        }
        None => "\nRate limit: off.".to_owned(),
    })
}

fn print(rows: impl IntoIterator<Item = (String, Allowance)>) -> Result<()> {
    let mut table = Table::new(&["QUOTA OF", "KEYS", "MAX KEYS", "SIZE", "MAX SIZE", "USED"]);
    for (owner, Allowance { used, limit }) in rows {
        let percent = |used: u64, limit: u64| {
            (u128::from(used) * 100).checked_div(limit.into()).unwrap_or(100)
        };
        table.row([
            owner,
            units::number(used.keys),
            units::number(limit.keys),
            units::size(used.bytes),
            units::size(limit.bytes),
            format!("{}%", percent(used.keys, limit.keys).max(percent(used.bytes, limit.bytes))),
        ]);
    }
    table.print()
}
