//! What the rows on one database share: an install with its counters, and a runner.

use anyhow::Result;
use cubbyhole_testkit::Database;

use super::counters::{Counters, KEYS};
use crate::{commands, fleet::settle, serve::Serve};

pub struct Stage {
    /// The first parts of its rows' names.
    pub stem: String,
    pub counters: Counters,
    /// It has the default options.
    pub runner: Serve,
    pub database: Database,
}

impl Stage {
    pub async fn new(stem: String, database: Database) -> Result<Self> {
        commands::add_guest(&database, "bench", include_str!("cubbyhole.toml"))?;
        let runner = Serve::start_on(database.url(), &commands::operator_token(&database)?, &[])?;
        let counters = install(&database, &runner, "atomic", KEYS, 0).await?;
        Ok(Self { stem, counters, runner, database })
    }

    /// Counters in another install, of a new tenant.
    pub async fn install(&self, tenant: &str, keys: u32, spare: u32) -> Result<Counters> {
        install(&self.database, &self.runner, tenant, keys, spare).await
    }

    /// Another runner, which has read nothing yet.
    pub fn start_runner(&self, args: &[&str]) -> Result<Serve> {
        Serve::start_on(self.database.url(), &self.runner.public.token, args)
    }
}

async fn install(
    database: &Database,
    runner: &Serve,
    tenant: &str,
    keys: u32,
    spare: u32,
) -> Result<Counters> {
    let stem = format!("/v1/installs/{}/call", commands::install(database, tenant)?);
    let counters = Counters::create(&runner.public, stem, keys, spare).await?;
    settle(database).await;
    Ok(counters)
}
