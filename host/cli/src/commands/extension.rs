//! `extension`: adding, listing and removing extensions.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::{ArgGroup, Args, Subcommand};
use cubbyhole_rules::Manifest;
use cubbyhole_store::{AdminError, Extension};

use super::{listed, removal};
use crate::{
    consent::Consent,
    context::{Context, read_all},
    failure::{hinted, if_missing, usage},
    guest::{ComponentFile, GuestLimits},
    output,
    table::Table,
    units,
};

pub const NOT_FOUND_HINT: &str =
    "`cubbyhole extension list` shows what was added, and `cubbyhole extension add FILE` adds one";

#[derive(Subcommand)]
pub enum Command {
    /// Add a version of an extension
    Add(Add),
    /// List the extensions and their versions
    List,
    /// Remove every version of an extension, with its installs in all tenants
    Remove {
        /// Its full name
        #[arg(allow_negative_numbers = true)]
        name: String,
        #[command(flatten)]
        consent: Consent,
    },
}

#[derive(Args)]
#[command(group(ArgGroup::new("source").args(["component", "manifest"]).required(true).multiple(true)))]
pub struct Add {
    /// The .wasm file; leave it out where the code runs elsewhere
    component: Option<PathBuf>,
    /// The manifest [default: the one inside the component, or a cubbyhole.toml beside it]
    #[arg(long, value_name = "FILE")]
    manifest: Option<PathBuf>,
    #[command(flatten)]
    limits: GuestLimits,
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Add(add) => {
                let added = add.run(context).await?;
                let Extension { name, version, .. } = &added;
                context.report(&added, format!("Added {name} {version}."))?;
                context.suggest(format!("`cubbyhole install TENANT {name}` installs it"));
                Ok(())
            }
            Self::List => list(context).await,
            Self::Remove { name, consent } => {
                let store = context.store().await?;
                let name =
                    store.extension(&name, None).await.map_err(if_missing(NOT_FOUND_HINT))?.name;
                let installs = context.installs(None, Some(name.clone())).await?;
                let what = format!("extension {name}");
                consent.require(
                    context,
                    &removal::describe(&format!("every version of {what}"), &installs),
                )?;
                let reported =
                    removal::report(context, &what, &store.remove_extension(&name).await?);
                removal::remind_of_nats(&installs);
                reported
            }
        }
    }
}

impl Add {
    async fn run(self, context: &Context) -> Result<Extension> {
        let (manifest, bytes) = match (&self.component, &self.manifest) {
            (Some(path), _) if path.is_dir() => {
                let error =
                    usage(format!("{} is a folder, and a file is needed", output::path(path)));
                return Err(hinted(error, "`cubbyhole build DIR` makes the .wasm file to add"));
            }
            (Some(path), _) if path.extension().is_some_and(|ending| ending == "toml") => {
                return Err(usage(format!("give a manifest as --manifest {}", output::path(path))));
            }
            (Some(path), manifest) => {
                let runtime = self.limits.runtime(context).await?;
                let file = ComponentFile::read(&runtime, path, manifest.as_deref()).await?;
                let manifest = file.manifest.ok_or_else(|| {
                    let hint = "pass --manifest FILE; `cubbyhole run` needs none";
                    hinted(
                        anyhow!("{} has no manifest in it or beside it", output::path(path)),
                        hint,
                    )
                })?;
                (manifest, Some(file.bytes))
            }
            (None, Some(manifest)) => (Manifest::load(manifest)?, None),
            (None, None) => return Err(usage("give a component, a manifest, or both")),
        };
        let added = context.store().await?.add_extension(&manifest, bytes.as_deref()).await;
        added.map_err(|error| match error {
            AdminError::Conflict(_) => hinted(error, "raise `version` in the manifest"),
            _ => error.into(),
        })
    }
}

async fn list(context: &Context) -> Result<()> {
    let store = context.store().await?;
    let extensions =
        read_all(async |window| store.extensions(window).await, |last| last.name.clone()).await?;
    if context.global.json {
        return output::json(&extensions);
    }
    let mut table = Table::new(&["NAME", "VERSION", "CAPABILITIES", "COMPONENT", "ADDED"]);
    for extension in extensions {
        table.row([
            extension.name,
            extension.version.to_string(),
            listed(&extension.manifest.capabilities),
            listed(extension.digest.map(|_| units::size(extension.size))),
            units::instant(extension.added_at),
        ]);
    }
    table.print_or("There are no extensions yet. `cubbyhole extension add FILE` adds one.")
}
