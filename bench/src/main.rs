//! Cubbyhole's benchmark. Run it with `scripts/bench`, which builds it and installs the peers.
//!
//! `bench/README.md` has the method that all rows share, and each module of [`rows`] has its own.

mod fleet;
mod measure;
mod peers;
mod plan;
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
    report::Report,
    rows::Bench,
};

// The in-process rows must allocate as the `cubbyhole` binary does.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> Result<ExitCode> {
    let args = Args::parse();
    let report = match &args.from {
        Some(file) => {
            let json = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
            serde_json::from_slice(&json)
                .with_context(|| format!("{} holds no results", file.display()))?
        }
        None => measure_all(Plan::new(&args)?, &args.out).await?,
    };
    save(&report, &args.out)?;
    if args.json {
        print!("{}", report.json()?);
    } else {
        print!("{}", report.table());
    }
    eprintln!("results.json, table.md and chart.svg are in {}", args.out.display());
    if args.publish {
        publish::publish(&report)?;
    }
    Ok(if report.failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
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
        save(&bench.report, out)?;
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

fn save(report: &Report, folder: &Path) -> Result<()> {
    let json = report.json()?;
    let files =
        [("results.json", json), ("table.md", report.table()), ("chart.svg", report.chart())];
    fs::create_dir_all(folder)
        .and_then(|()| files.iter().try_for_each(|(name, text)| fs::write(folder.join(name), text)))
        .with_context(|| format!("cannot write to {}", folder.display()))
}
