//! What Cubbyhole is measured beside, and the tools that load it.

pub mod bare;
pub mod pgbench;
pub mod servers;
pub mod wrk;

use std::{process::Command, time::Duration};

use anyhow::{Context, Result, ensure};

/// Runs a program to its end, and returns its standard output.
pub fn output(command: &mut Command) -> Result<String> {
    let name = command.get_program().to_string_lossy().into_owned();
    let output = command.output().with_context(|| format!("cannot run {name}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{name} ended with {}: {complaint}", output.status);
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn whole_seconds(time: Duration) -> u64 {
    time.as_secs().max(1)
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
