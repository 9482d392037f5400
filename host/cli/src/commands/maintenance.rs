//! Commands on the database as a whole: `migrate` and `sweep`.

use anyhow::Result;
use clap::Args;
use cubbyhole_store::{MigrateOptions, Store};

use crate::{context::Context, failure::if_unconfirmed, units};

#[derive(Args)]
pub struct Migrate {
    /// The schema's number, up or down; 0 removes all of Cubbyhole's tables [default: the newest]
    #[arg(long, value_name = "SCHEMA")]
    to: Option<u32>,
    /// Go down even where that deletes data
    #[arg(long, requires = "to")]
    drop_data: bool,
    /// Distribute the tables by tenant, on a Citus cluster
    #[arg(long)]
    citus: bool,
}

impl Migrate {
    pub async fn run(self, context: &Context) -> Result<()> {
        let mut options = MigrateOptions::default();
        options.to = self.to;
        options.drop_data = self.drop_data;
        options.citus = self.citus;
        let migrated = Store::migrate(&context.store_options()?, options).await;
        let migrated = migrated.map_err(if_unconfirmed("back it up, then pass --drop-data"))?;
        let (from, to) = (migrated.from, migrated.to);
        let mut text = if from == to {
            format!("The database is at version {to} already.")
        } else {
            format!("Migrated the database from version {from} to {to}.")
        };
        if migrated.distributed {
            text += " Its tables are distributed by tenant.";
        }
        context.report(&migrated, text)
    }
}

pub async fn sweep(context: &Context) -> Result<()> {
    let swept = context.store().await?.sweep().await?;
    let text = format!(
        "Deleted {} and {} of removed installs, in {} ms.",
        units::count(swept.expired, "expired record"),
        units::count(swept.torn_down, "row"),
        swept.took.as_millis()
    );
    context.report(&swept, text)
}
