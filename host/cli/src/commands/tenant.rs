//! `tenant`: creating, listing and deleting tenants.

use anyhow::Result;
use clap::Subcommand;

use super::removal;
use crate::{
    consent::Consent,
    context::{Context, read_all},
    output,
    table::Table,
    units,
};

#[derive(Subcommand)]
pub enum Command {
    /// Create a tenant
    Create {
        /// Its name, of a-z, 0-9, _, - and .
        name: String,
    },
    /// List the tenants, with what they use
    List,
    /// Delete a tenant, with all its installs, data and tokens
    Delete {
        /// Its name or ID
        name: String,
        #[command(flatten)]
        consent: Consent,
    },
}

impl Command {
    pub async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Create { name } => {
                let tenant = context.store().await?.create_tenant(&name).await?;
                context.report(&tenant, format!("Created tenant {} ({}).", tenant.name, tenant.id))
            }
            Self::List => list(context).await,
            Self::Delete { name, consent } => {
                let tenant = context.tenant(&name).await?;
                let installs = context.installs(Some(tenant.id), None).await?;
                let what = format!("tenant {}", tenant.name);
                consent.require(context, &removal::describe(&what, &installs))?;
                let removed = context.store().await?.delete_tenant(tenant.id).await?;
                let reported = removal::report(context, &what, &removed);
                removal::remind_of_nats(&installs);
                reported
            }
        }
    }
}

async fn list(context: &Context) -> Result<()> {
    let store = context.store().await?;
    let tenants =
        read_all(async |window| store.tenants(window).await, |last| last.name.clone()).await?;
    if context.global.json {
        return output::json(&tenants);
    }
    let mut table = Table::new(&["NAME", "KEYS", "SIZE", "CREATED", "ID"]);
    for tenant in tenants {
        table.row([
            tenant.name,
            units::number(tenant.usage.used.keys),
            units::size(tenant.usage.used.bytes),
            units::instant(tenant.created_at),
            tenant.id.to_string(),
        ]);
    }
    table.print_or("There are no tenants yet. `cubbyhole tenant create NAME` makes one.")
}
