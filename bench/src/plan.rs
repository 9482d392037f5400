//! The command line: which rows, for how long, and how large.

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, bail};
use clap::{Parser, value_parser};
use cubbyhole_rules::text;
use serde::{Deserialize, Serialize};

use crate::rows::GROUPS;

/// Measures Cubbyhole beside its peers. A full run takes about twenty-three minutes.
#[derive(Parser)]
#[command(name = "scripts/bench", bin_name = "scripts/bench")]
pub struct Args {
    /// Rows to run, each a name or its first parts, as in `http`, `nats/sqlite` or
    /// `postgres/put-1`. The groups are postgres, runners, calls, http, atomic, jobs, neighbour,
    /// scale, nats, sweep, removal and footprint. All by default
    #[arg(value_name = "ROW")]
    rows: Vec<String>,
    /// One round of 1 s on little data: shows that the rows work, and not how fast they are
    #[arg(long, conflicts_with = "long")]
    short: bool,
    /// Five rounds of 6 s
    #[arg(long)]
    long: bool,
    /// Seconds in a turn beside a peer; other turns take half [default: 2]
    #[arg(long, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: Option<u64>,
    /// Rounds to take the median of [default: 3]
    #[arg(long, value_parser = value_parser!(u32).range(1..=1000))]
    rounds: Option<u32>,
    /// Keys in the large store of the scale rows, and jobs of the idle runner [default: 1000000]
    #[arg(long, value_parser = value_parser!(u32).range(1..=100_000_000))]
    keys: Option<u32>,
    /// Installs in that store and in the memory row, and a tenth of the idle runner's [default: 1000]
    #[arg(long, value_parser = value_parser!(u32).range(1..=100_000))]
    installs: Option<u32>,
    /// Keys in most other stores, half of those for a cold cache, and jobs in a backlog [default: 100000]
    #[arg(long, value_parser = value_parser!(u32).range(10_000..=400_000))]
    base_keys: Option<u32>,
    /// Print JSON in place of the table
    #[arg(long)]
    pub json: bool,
    /// Where results.json, table.md and chart.svg go
    #[arg(long, value_name = "FOLDER", default_value = "target/bench")]
    pub out: PathBuf,
    /// Measure nothing: draw the table and the chart from an earlier results.json
    #[arg(long, value_name = "FILE", conflicts_with = "rows")]
    pub from: Option<PathBuf>,
    /// Record this run's rows in bench/results.json and the manual. Other rows stay as they are
    #[arg(long, conflicts_with_all = ["short", "debug"])]
    pub publish: bool,
    /// Use unoptimised binaries, which build much sooner, to try the benchmark itself
    #[arg(long)]
    debug: bool,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Plan {
    pub rows: Vec<String>,
    pub seconds: u64,
    pub rounds: u32,
    pub keys: u32,
    pub installs: u32,
    pub base_keys: u32,
}

impl Plan {
    pub fn new(args: &Args) -> Result<Self> {
        let (seconds, rounds) = match (args.short, args.long) {
            (true, _) => (1, 1),
            (_, true) => (6, 5),
            _ => (2, 3),
        };
        let (keys, installs, base_keys) =
            if args.short { (20_000, 100, 10_000) } else { (1_000_000, 1000, 100_000) };
        let plan = Self {
            rows: args.rows.iter().map(|row| row.trim_end_matches('/').to_owned()).collect(),
            seconds: args.seconds.unwrap_or(seconds),
            rounds: args.rounds.unwrap_or(rounds),
            keys: args.keys.unwrap_or(keys),
            installs: args.installs.unwrap_or(installs),
            base_keys: args.base_keys.unwrap_or(base_keys),
        };
        for row in &plan.rows {
            let group = row.split('/').next().unwrap_or_default();
            if !GROUPS.contains(&group) {
                bail!(text::unknown("group of rows", group, GROUPS));
            }
        }
        if plan.keys / plan.installs < 100 {
            bail!("--keys must be at least 100 times --installs, so that a page of a list is full");
        }
        if args.debug && !cfg!(debug_assertions) {
            bail!("--debug is for scripts/bench, and this binary is optimised");
        }
        Ok(plan)
    }

    /// Whether this row, or any row under this name, was asked for.
    pub fn wants(&self, name: &str) -> bool {
        self.rows.is_empty() || self.rows.iter().any(|row| on_one_path(row, name))
    }

    /// What was asked for and is none of these rows.
    pub fn unmatched<'a>(&'a self, names: &'a [&str]) -> impl Iterator<Item = &'a String> {
        self.rows.iter().filter(|row| !names.iter().any(|name| on_one_path(row, name)))
    }

    /// A turn beside a peer: whole seconds, since `pgbench` and `wrk` take no less.
    pub fn turn(&self) -> Duration {
        Duration::from_secs(self.seconds)
    }

    pub fn half_turn(&self) -> Duration {
        self.turn() / 2
    }

    /// For how long a row watches what is too rare to measure in turns.
    pub fn watch(&self) -> Duration {
        2 * self.rounds * self.turn()
    }
}

fn on_one_path(one: &str, other: &str) -> bool {
    one.split('/').zip(other.split('/')).all(|(one, other)| one == other)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(args: &[&str]) -> Result<Plan> {
        Plan::new(&Args::try_parse_from([&["bench"], args].concat())?)
    }

    #[test]
    fn rows_are_picked_by_whole_parts_of_their_names() {
        let plan = plan(&["nats/sqlite/list-100", "http"]).unwrap();
        for name in ["nats", "nats/sqlite", "nats/sqlite/list-100", "http/warm-get"] {
            assert!(plan.wants(name), "{name}");
        }
        for name in ["nats/postgres", "nats/sqlite/list-1000", "scale"] {
            assert!(!plan.wants(name), "{name}");
        }
        assert_eq!(
            plan.unmatched(&["http/warm-get"]).collect::<Vec<_>>(),
            ["nats/sqlite/list-100"]
        );
    }

    #[test]
    fn a_misspelt_group_is_refused_with_a_suggestion() {
        let error = plan(&["neighbor"]).err().unwrap().to_string();
        assert!(error.contains("did you mean `neighbour`"), "{error}");
    }
}
