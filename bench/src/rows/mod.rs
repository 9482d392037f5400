//! The rows, a module for each group.

mod atomic;
mod calls;
mod footprint;
mod http;
mod jobs;
mod nats;
mod neighbour;
mod postgres;
mod removal;
mod runners;
mod scale;
mod sweep;

use anyhow::{Result, bail};
use cubbyhole_testkit::{Backend, Database, Postgres};

use crate::{
    plan::Plan,
    report::{Report, Row},
};

pub const GROUPS: [&str; 12] = [
    "postgres",
    "runners",
    "calls",
    "http",
    "atomic",
    "jobs",
    "neighbour",
    "scale",
    "nats",
    "sweep",
    "removal",
    "footprint",
];
/// Each database, with its part of a row's name.
const BACKENDS: [(Backend, &str); 2] =
    [(Backend::Sqlite, "sqlite"), (Backend::Postgres, "postgres")];

pub struct Bench {
    pub plan: Plan,
    pub report: Report,
    /// Each group has its own, so that none pays for another's vacuum or checkpoint.
    postgres: Option<Postgres>,
}

impl Bench {
    pub fn new(plan: Plan) -> Result<Self> {
        Ok(Self { report: Report::new(plan.clone())?, plan, postgres: None })
    }

    pub async fn run(&mut self, group: &str) -> Result<()> {
        let outcome = match group {
            "postgres" => postgres::run(self).await,
            "runners" => runners::run(self).await,
            "calls" => calls::run(self).await,
            "http" => http::run(self).await,
            "atomic" => atomic::run(self).await,
            _ => self.run_on_both(group).await,
        };
        self.postgres = None;
        outcome
    }

    async fn run_on_both(&mut self, group: &str) -> Result<()> {
        for (backend, name) in BACKENDS {
            let stem = format!("{group}/{name}");
            if !self.plan.wants(&stem) {
                continue;
            }
            match group {
                "jobs" => jobs::run(self, backend, &stem).await?,
                "neighbour" => neighbour::run(self, backend, &stem).await?,
                "scale" => scale::run(self, backend, &stem).await?,
                "nats" => nats::run(self, backend, &stem).await?,
                "sweep" => sweep::run(self, backend, &stem).await?,
                "removal" => removal::run(self, backend, &stem).await?,
                "footprint" => footprint::run(self, backend, &stem).await?,
                _ => bail!("there is no such group"),
            }
        }
        Ok(())
    }

    /// An empty database. Postgres has its default settings, `fsync` and `synchronous_commit` too.
    fn database(&mut self, backend: Backend) -> Database {
        match backend {
            Backend::Sqlite => Database::new(backend),
            Backend::Postgres => {
                let start = || Postgres::start_with(&["max_connections=200"]);
                self.postgres.get_or_insert_with(start).database()
            }
        }
    }

    fn add(&mut self, row: Row) {
        if self.plan.wants(&row.name) {
            let figures: Vec<String> = row.figures.iter().map(ToString::to_string).collect();
            eprintln!("         {}: {}", row.name, figures.join("; "));
            self.report.rows.push(row);
        }
    }
}
