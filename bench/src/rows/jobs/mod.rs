//! Jobs that `cubbyhole serve` runs, on SQLite and on Postgres.
//!
//! `bench/README.md` has the method, under "Jobs".

mod backlog;
mod drain;
mod idle;
mod lateness;
mod probe;
mod stage;

use anyhow::{Context, Result};
use cubbyhole_testkit::Backend;

use super::Bench;

pub async fn run(bench: &mut Bench, backend: Backend, stem: &str) -> Result<()> {
    for row in ["drain", "lateness", "backlog", "idle"] {
        let name = format!("{stem}/{row}");
        if !bench.plan.wants(&name) {
            continue;
        }
        let outcome = match row {
            "drain" => drain::run(bench, backend, &name).await,
            "lateness" => lateness::run(bench, backend, &name).await,
            "backlog" => backlog::run(bench, backend, &name).await,
            _ => idle::run(bench, backend, &name).await,
        };
        outcome.context(name)?;
    }
    Ok(())
}
