//! Cubbyhole's benchmark. Run it with `scripts/bench`, which builds it and installs the peers.
//!
//! `bench/README.md` has the method that all rows share, and each module of [`rows`] has its own.

mod commands;
mod fleet;
mod ledger;
mod measure;
mod network;
mod peers;
mod plan;
mod processes;
mod publish;
#[path = "../../tests/guests/bench/src/records.rs"]
mod records;
mod report;
mod rows;
mod serve;
mod web;

use std::{fs, path::Path, process::ExitCode, time::Instant};

use anyhow::{Context, Result};
use clap::Parser;

use crate::{
    plan::{Args, Plan},
    report::{Report, Runs},
    rows::Bench,
};

// The in-process rows must allocate as the `cubbyhole` binary does.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> Result<ExitCode> {
    let args = Args::parse();
    let runs = match &args.from {
        Some(file) => Runs::read(file)?,
        None => Runs(vec![measure_all(Plan::new(&args)?, &args.out).await?]),
    };
    save(&runs, &args.out)?;
    if args.json {
        print!("{}", runs.json()?);
    } else {
        print!("{}", runs.table());
    }
    eprintln!("results.json, table.md and chart.svg are in {}", args.out.display());
    let has_failed = runs.0.iter().any(|run| !run.failures.is_empty());
    if args.publish {
        publish::publish(runs)?;
    }
    Ok(if has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

async fn measure_all(plan: Plan, out: &Path) -> Result<Report> {
    let started = Instant::now();
    let mut bench = Bench::new(plan)?;
    for group in rows::GROUPS {
        if !bench.plan.wants(group) {
            continue;
        }
        eprintln!("[{:>4} s] {group}", started.elapsed().as_secs());
        if let Err(error) = bench.run(group).await {
            eprintln!("{group} failed: {error:#}");
            bench.report.failures.push(format!("{group}: {error:#}"));
        }
        bench.report.took_seconds = started.elapsed().as_secs();
        bench.report.machine.update_stolen_time();
        save(&Runs(vec![bench.report.clone()]), out)?;
    }
    let Bench { plan, mut report, .. } = bench;
    if report.failures.is_empty() {
        let names: Vec<&str> = report.rows.iter().map(|row| row.name.as_str()).collect();
        report
            .failures
            .extend(plan.unmatched(&names).map(|name| format!("no row is named {name}")));
    }
    Ok(report)
}

fn save(runs: &Runs, folder: &Path) -> Result<()> {
    let json = runs.json()?;
    let files = [("results.json", json), ("table.md", runs.table()), ("chart.svg", runs.chart())];
    fs::create_dir_all(folder)
        .and_then(|()| files.iter().try_for_each(|(name, text)| fs::write(folder.join(name), text)))
        .with_context(|| format!("cannot write to {}", folder.display()))
}
