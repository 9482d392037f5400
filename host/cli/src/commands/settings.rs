//! `settings`: an install's settings.

use anyhow::Result;
use clap::Subcommand;
use cubbyhole_rules::{Error, text::quoted};
use cubbyhole_server::views::Setting;

use super::{Target, report_deletion};
use crate::{
    context::Context,
    failure::hinted,
    input::Value,
    output,
    table::{Table, preview},
};

#[derive(Subcommand)]
pub enum Command {
    /// Set a setting
    #[command(
        after_help = "VALUE is JSON, such as 30, true or '\"30\"'. A plain word is a string."
    )]
    Set {
        #[command(flatten)]
        target: Target,
        /// The setting's name
        #[arg(allow_negative_numbers = true)]
        name: String,
        #[command(flatten)]
        value: Value,
    },
    /// List the settings, with the values in force
    List(Target),
    /// Delete a setting's value, so that its default holds again
    Delete {
        #[command(flatten)]
        target: Target,
        /// The setting's name
        #[arg(allow_negative_numbers = true)]
        name: String,
    },
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Set { target, name, value } => {
                let value = value.json_or_string()?;
                let set = context.scope(&target.install).await?.set_setting(&name, &value).await;
                set.map_err(|error| hint_at_quotes(error, &value))?;
                let text = format!("Set {} to {}.", quoted(&name), quoted(&value));
                context.report(&Setting::new(name, Some(value), true), text)
            }
            Self::List(target) => list(context, &target).await,
            Self::Delete { target, name } => {
                let deleted = context.scope(&target.install).await?.delete_setting(&name).await?;
                report_deletion(context, &format!("value for {}", quoted(&name)), deleted)
            }
        }
    }
}

/// A word such as 90210 is a number, which may not be what was meant.
fn hint_at_quotes(error: Error, value: &str) -> anyhow::Error {
    if value.starts_with(['"', '{', '[']) || !error.to_string().contains("\"string\"") {
        return error.into();
    }
    hinted(error, format!("to give it as a string, write '\"{value}\"'"))
}

async fn list(context: &Context, target: &Target) -> Result<()> {
    let scope = context.scope(&target.install).await?;
    let settings = scope.settings().await?;
    if context.global.json {
        return output::json(&settings.into_iter().map(Setting::from).collect::<Vec<_>>());
    }
    let binding = scope.binding();
    let mut table = Table::new(&["NAME", "VALUE", "SOURCE", "DESCRIPTION"]);
    for setting in &settings {
        let (value, source) = match &setting.value {
            Some(value) => {
                (preview(value.as_bytes()), if setting.is_set { "set" } else { "default" })
            }
            None => ("-".to_owned(), "unset"),
        };
        let declared = binding.manifest().settings.get(&setting.name);
        let description = declared.and_then(|spec| spec.description.as_deref());
        table.row([&setting.name, &value, source, description.unwrap_or_default()]);
    }
    table.print_or("This install has no settings.")
}
