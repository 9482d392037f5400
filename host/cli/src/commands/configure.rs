//! What an install may do, and who may reach it.

use std::num::NonZeroU32;

use anyhow::Result;
use clap::{Args, builder::BoolishValueParser};
use cubbyhole_rules::{Capability, limits};
use cubbyhole_store::{Install, InstallConfig, InstallState};

use super::{
    Target, listed,
    quota::{Limit, parse_limit},
};
use crate::{context::Context, failure::usage, output, table::Table, units};

#[derive(Args)]
pub struct Configure {
    #[command(flatten)]
    target: Target,
    /// Grant a capability that the manifest asks for
    #[arg(long, value_name = "CAPABILITY", value_delimiter = ',')]
    grant: Vec<Capability>,
    /// Take a capability away
    #[arg(long, value_name = "CAPABILITY", value_delimiter = ',')]
    deny: Vec<Capability>,
    /// Serve its wasi:http component without a token
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    #[arg(require_equals = true, value_parser = BoolishValueParser::new())]
    #[arg(hide_possible_values = true)]
    public: Option<bool>,
    /// Give it a host name of its own, where it may use cookies
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
    /// Take its host name away
    #[arg(long, conflicts_with = "host")]
    no_host: bool,
    /// Let its outbound HTTP reach the manifest's hosts even at private addresses
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    #[arg(require_equals = true, value_parser = BoolishValueParser::new())]
    #[arg(hide_possible_values = true)]
    allow_private_network: Option<bool>,
    /// How many of its jobs may run at once, on all runners together: 1 to 1000, or `default` for 8
    #[arg(long, value_name = "N", value_parser = parse_concurrency)]
    job_concurrency: Option<Limit<NonZeroU32>>,
}

fn parse_concurrency(text: &str) -> Result<Limit<NonZeroU32>, String> {
    let most = limits::JOB_CONCURRENCY;
    parse_limit(text, |text| {
        let count = text.parse().ok().filter(|count: &NonZeroU32| count.get() <= most);
        count.ok_or_else(|| format!("give a number from 1 to {most}, or `default`"))
    })
}

impl Configure {
    pub async fn run(self, context: &Context) -> Result<()> {
        if let Some(both) = self.grant.iter().find(|granted| self.deny.contains(granted)) {
            return Err(usage(format!("`{both}` is both granted and denied")));
        }
        let install = context.install(&self.target.install).await?;
        warn_of_needless_denials(context, &install, &self.deny).await?;
        let mut wanted = install.config.clone();
        self.apply(&mut wanted);
        if wanted == install.config {
            return show(context, &install.path(), &install).await;
        }
        let store = context.store().await?;
        let install = store.configure(install.id, |config| self.apply(config)).await?;
        show(context, &format!("Configured {}.", install.path()), &install).await
    }

    fn apply(&self, config: &mut InstallConfig) {
        config.grants.extend(&self.grant);
        config.grants.retain(|granted| !self.deny.contains(granted));
        config.public = self.public.unwrap_or(config.public);
        if self.host.is_some() || self.no_host {
            config.host.clone_from(&self.host);
        }
        config.allow_private_network =
            self.allow_private_network.unwrap_or(config.allow_private_network);
        config.job_concurrency = self.job_concurrency.map_or(config.job_concurrency, |it| it.0);
    }
}

/// Denying a capability that the manifest does not ask for changes nothing, so the operator may
/// have meant another.
pub async fn warn_of_needless_denials(
    context: &Context,
    install: &Install,
    denied: &[Capability],
) -> Result<()> {
    if denied.is_empty() {
        return Ok(());
    }
    let Install { extension, version, .. } = install;
    let asked = context.store().await?.extension(extension, Some(version)).await?.manifest;
    for idle in denied.iter().filter(|denied| !asked.capabilities.contains(denied)) {
        output::warn(format!(
            "{extension}@{version} does not ask for `{idle}`, so denying it changes nothing; \
             it asks for {}",
            listed(&asked.capabilities)
        ));
    }
    Ok(())
}

/// Prints an install, with all that it is granted.
pub async fn show(context: &Context, headline: &str, install: &Install) -> Result<()> {
    if context.global.json {
        return output::json(install);
    }
    let store = context.store().await?;
    let manifest = store.extension(&install.extension, Some(&install.version)).await?.manifest;
    let Install { config, usage, .. } = install;
    let mut table = Table::default();
    table.field("id", install.id);
    table.field("extension", format!("{}@{}", install.extension, install.version));
    table.field("state", state(install));
    table.field("granted", listed(&config.grants));
    if config.grants != manifest.capabilities {
        table.field("denied", listed(manifest.capabilities.difference(&config.grants)));
    }
    if config.grants.contains(&Capability::Http) {
        table.field("may reach", listed(&manifest.http.allowed_hosts));
    }
    if config.grants.contains(&Capability::Http) || config.allow_private_network {
        let private = if config.allow_private_network { "allowed" } else { "refused" };
        table.field("private network", private);
    }
    if config.grants.contains(&Capability::Jobs) || config.job_concurrency.is_some() {
        let at_once = config.job_concurrency.map_or(limits::JOB_DEFAULT_CONCURRENCY, u32::from);
        table.field("jobs at once", at_once);
    }
    if manifest.atomic {
        table.field("calls", "atomic");
    }
    for (name, function) in &manifest.functions {
        let atomic = if manifest.is_atomic(name) { "atomic" } else { "not atomic" };
        let internal = if function.internal { ", internal" } else { "" };
        let purpose = function.description.as_ref().map(|text| format!(": {text}"));
        let zone = function.time_zone.as_deref().unwrap_or("UTC");
        let times = function.schedule.as_ref().map(|line| format!(", runs at `{line}` {zone}"));
        let (times, purpose) = (times.unwrap_or_default(), purpose.unwrap_or_default());
        let facts = format!("{atomic}{internal}{times}{purpose}");
        table.field(&format!("function {name}"), facts);
    }
    table.field("namespaces", listed(manifest.namespace_names()));
    if !manifest.objects.is_empty() {
        table.field("object types", listed(manifest.objects.keys()));
    }
    if !manifest.settings.is_empty() {
        table.field("settings", listed(manifest.settings.keys()));
    }
    table.field("quota", units::amount(usage.limit));
    table.field("public", if config.public { "yes" } else { "no" });
    if let Some(host) = &config.host {
        table.field("host", host);
    }
    output::line(headline)?;
    table.print()
}

pub fn state(install: &Install) -> &'static str {
    if install.state == InstallState::Archived { "archived" } else { "active" }
}
