//! An install's life, from `install` to `uninstall`.

use anyhow::Result;
use clap::Args;
use cubbyhole_rules::{Capability, Version};
use cubbyhole_store::{InstallOptions, UpgradeOptions};

use super::{Target, configure, extension::NOT_FOUND_HINT, listed, removal};
use crate::{
    consent::Consent,
    context::Context,
    failure::{if_missing, if_unconfirmed},
    output,
    table::Table,
    units,
};

#[derive(Args)]
pub struct Add {
    /// The tenant's name or ID
    tenant: String,
    /// The extension; without a version, its latest
    #[arg(value_name = "EXTENSION[@VERSION]", value_parser = parse_release, allow_negative_numbers = true)]
    extension: (String, Option<Version>),
    /// The install's name, for a second one beside the first [default: the extension's]
    #[arg(long = "as", value_name = "NAME", allow_negative_numbers = true)]
    name: Option<String>,
    /// Withhold a capability that the manifest asks for
    #[arg(long, value_name = "CAPABILITY", value_delimiter = ',')]
    deny: Vec<Capability>,
}

fn parse_release(text: &str) -> Result<(String, Option<Version>), String> {
    match text.split_once('@') {
        Some((name, "latest")) => Ok((name.to_owned(), None)),
        Some((name, version)) => Ok((name.to_owned(), Some(parse_version(version)?))),
        None => Ok((text.to_owned(), None)),
    }
}

fn parse_version(text: &str) -> Result<Version, String> {
    let version = text.strip_prefix('v').unwrap_or(text).parse();
    version.map_err(|_| "a version has three numbers, such as 1.2.0".to_owned())
}

impl Add {
    pub async fn run(self, context: &Context) -> Result<()> {
        let tenant = context.tenant(&self.tenant).await?;
        let (extension, version) = self.extension;
        let mut options = InstallOptions::default();
        options.version = version;
        options.name = self.name;
        options.deny = self.deny.iter().copied().collect();
        let installed = context.store().await?.install(tenant.id, &extension, options).await;
        let install = installed.map_err(if_missing(NOT_FOUND_HINT))?;
        configure::warn_of_needless_denials(context, &install, &self.deny).await?;
        configure::show(context, &format!("Installed {}.", install.path()), &install).await
    }
}

#[derive(Args)]
pub struct List {
    /// Only this tenant's
    tenant: Option<String>,
    /// Only this extension's
    #[arg(long, value_name = "NAME", allow_negative_numbers = true)]
    extension: Option<String>,
}

impl List {
    pub async fn run(self, context: &Context) -> Result<()> {
        let tenant = match &self.tenant {
            Some(name) => Some(context.tenant(name).await?.id),
            None => None,
        };
        let installs = context.installs(tenant, self.extension).await?;
        if context.global.json {
            return output::json(&installs);
        }
        let mut table =
            Table::new(&["INSTALL", "EXTENSION", "STATE", "GRANTS", "KEYS", "SIZE", "ID"]);
        for install in installs {
            table.row([
                install.path(),
                format!("{}@{}", install.extension, install.version),
                configure::state(&install).to_owned(),
                listed(&install.config.grants),
                units::number(install.usage.used.keys),
                units::size(install.usage.used.bytes),
                install.id.to_string(),
            ]);
        }
        table.print_or("There are no installs. `cubbyhole install TENANT EXTENSION` makes one.")
    }
}

#[derive(Args)]
pub struct Upgrade {
    #[command(flatten)]
    target: Target,
    /// The version [default: the latest]
    #[arg(long, value_name = "VERSION", value_parser = parse_version)]
    to: Option<Version>,
    /// Allow a capability that the new version asks for
    #[arg(long, value_name = "CAPABILITY", value_delimiter = ',')]
    grant: Vec<Capability>,
    /// Withhold a capability that the new version asks for
    #[arg(long, value_name = "CAPABILITY", value_delimiter = ',')]
    deny: Vec<Capability>,
    /// Allow all its new capabilities and hosts
    #[arg(long, short)]
    yes: bool,
    /// Delete the data of namespaces and object types that the new version drops
    #[arg(long)]
    drop_data: bool,
}

impl Upgrade {
    pub async fn run(self, context: &Context) -> Result<()> {
        let before = context.install(&self.target.install).await?;
        let mut options = UpgradeOptions::default();
        options.version = self.to.clone();
        options.grant = self.grant.into_iter().collect();
        options.deny = self.deny.iter().copied().collect();
        options.accept_all = self.yes;
        options.drop_data = self.drop_data;
        let hint = "answer for a capability with --grant or --deny, allow all new capabilities \
                    and hosts with --yes, and let data go with --drop-data";
        let upgraded = context.store().await?.upgrade(before.id, options).await;
        let after = upgraded.map_err(if_unconfirmed(hint))?;
        configure::warn_of_needless_denials(context, &after, &self.deny).await?;
        let (path, from, to) = (after.path(), &before.version, &after.version);
        // With no version named, anything higher is a pre-release, which is not taken unasked.
        let highest = context.store().await?.versions(&after.extension).await?.pop();
        let ahead = highest.filter(|it| self.to.is_none() && it.cmp_precedence(to).is_gt());
        let headline = match &ahead {
            _ if from != to => format!("Moved {path} from {from} to {to}."),
            Some(ahead) => format!("{path} stays at {to}, since {ahead} is a pre-release."),
            None => format!("{path} is at {to} already."),
        };
        configure::show(context, &headline, &after).await?;
        if let Some(ahead) = ahead {
            output::hint(format!("`cubbyhole upgrade {path} --to {ahead}` takes the pre-release"));
        }
        Ok(())
    }
}

pub async fn archive(context: &Context, target: &Target) -> Result<()> {
    let id = context.install(&target.install).await?.id;
    let install = context.store().await?.archive(id).await?;
    let path = install.path();
    context.report(&install, format!("Archived {path}, keeping its data."))?;
    context.suggest(format!("`cubbyhole restore {path}` brings it back"));
    Ok(())
}

pub async fn restore(context: &Context, target: &Target) -> Result<()> {
    let id = context.install(&target.install).await?.id;
    let install = context.store().await?.restore(id).await?;
    context.report(&install, format!("Restored {}.", install.path()))
}

#[derive(Args)]
pub struct Uninstall {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    consent: Consent,
}

impl Uninstall {
    pub async fn run(self, context: &Context) -> Result<()> {
        let install = context.install(&self.target.install).await?;
        let (path, used) = (install.path(), units::amount(install.usage.used));
        self.consent.require(
            context,
            &format!(
                "This deletes {path} and its tokens, with {used} of records, objects, settings and \
             secrets."
            ),
        )?;
        let removed = context.store().await?.uninstall(install.id).await?;
        let reported = removal::report(context, &path, &removed);
        // Any install can be reached over NATS, and only `serve` knows the bridge's tenant.
        output::hint(format!(
            "if a plugin reached it over NATS, revoke that plugin's permission for `db.kv.{}.>`; \
             its next set could create the install again",
            install.name
        ));
        reported
    }
}
