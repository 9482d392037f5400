//! HTTP load from `wrk`, whose script in `bench/peers/wrk.lua` checks every answer.

use std::{process::Command, time::Duration};

use anyhow::{Context, Result, ensure};
use cubbyhole_testkit::repository;
use serde::Deserialize;

use super::{cores, output, whole_seconds};
use crate::{fleet::CALLERS, measure::Sample, web::Site};

/// What the script puts before an answer that it passes on.
const KEPT: &str = "= ";

#[derive(Clone, Copy)]
pub enum Load<'a> {
    /// A GET, always of the same path, that must give this answer.
    Fixed(&'a str),
    /// A POST of one of this many keys, that must give a record's value.
    Get(u32),
    /// A POST of one of this many keys, that must give `ok`.
    Increment(u32),
}

/// POSTs of the names of counters, that must give those counters' values.
pub struct Calls {
    pub callers: usize,
    pub keys: u32,
    pub keys_a_call: u32,
    /// Whether to go through the keys in a random order, and not pick each at random.
    pub is_sweep: bool,
    pub keeps_answers: bool,
}

#[derive(Deserialize)]
pub struct Outcome {
    pub answers: u64,
    failures: u64,
    #[serde(flatten)]
    pub sample: Sample,
    /// Every answer, if they were to be kept.
    #[serde(skip)]
    pub kept: Vec<String>,
}

pub fn turn(site: &Site, path: &str, load: Load, time: Duration) -> Result<Outcome> {
    let (mode, argument) = match load {
        Load::Fixed(answer) => ("fixed", answer.to_owned()),
        Load::Get(keys) => ("get", keys.to_string()),
        Load::Increment(keys) => ("increment", keys.to_string()),
    };
    run(site, path, CALLERS, threads_for(CALLERS), time, &[mode, &argument, &seed()])
}

/// The callers are split evenly between the sites, which must differ only in their ports.
pub fn counter_turn(sites: &[&Site], path: &str, calls: Calls, time: Duration) -> Result<Outcome> {
    let threads = threads_for(calls.callers).next_multiple_of(sites.len());
    let ports = sites.iter().cycle().take(threads).map(|site| site.address.port().to_string());
    let ports: Vec<String> = ports.collect();
    let (keys, seed, keys_a_call) = (calls.keys.to_string(), seed(), calls.keys_a_call.to_string());
    let mut args = vec!["counters", &keys, &seed, &keys_a_call];
    args.push(if calls.is_sweep { "sweep" } else { "random" });
    args.push(if calls.keeps_answers { "keep" } else { "drop" });
    args.extend(ports.iter().map(String::as_str));
    run(sites[0], path, calls.callers, threads, time, &args)
}

/// Each call goes to any of the paths, with the number of that path as its counter's name.
pub fn spread_turn(site: &Site, paths: &[String], time: Duration) -> Result<Outcome> {
    let (keys, seed) = (paths.len().to_string(), seed());
    let mut args = vec!["spread", &keys, &seed];
    args.extend(paths.iter().map(String::as_str));
    run(site, "/", CALLERS, threads_for(CALLERS), time, &args)
}

fn threads_for(callers: usize) -> usize {
    (cores() / 2).clamp(1, 4).min(callers)
}

fn seed() -> String {
    rand::random::<u16>().to_string()
}

fn run(
    site: &Site,
    path: &str,
    callers: usize,
    threads: usize,
    time: Duration,
    script_args: &[&str],
) -> Result<Outcome> {
    let printed = output(
        Command::new("wrk")
            .args(["--timeout", "30s", "--threads", &threads.to_string()])
            .args(["--connections", &callers.to_string()])
            .args(["--duration", &whole_seconds(time).to_string()])
            .args(["--header", &format!("Authorization: Bearer {}", site.token)])
            .arg("--script")
            .arg(repository().join("bench/peers/wrk.lua"))
            .arg(format!("http://{}{path}", site.address))
            .arg("--")
            .args(script_args),
    )?;
    let (kept, rest): (Vec<_>, Vec<_>) = printed.lines().partition(|line| line.starts_with(KEPT));
    let kept = kept.iter().map(|line| line[KEPT.len()..].to_owned()).collect();
    let printed = rest.join("\n");
    let outcome: Outcome = serde_json::from_str(printed.lines().last().unwrap_or_default())
        .with_context(|| format!("wrk printed no result:\n{printed}"))?;
    ensure!(outcome.failures == 0, "errors or wrong answers:\n{printed}");
    ensure!(outcome.answers > 0, "no answer came:\n{printed}");
    Ok(Outcome { kept, ..outcome })
}
