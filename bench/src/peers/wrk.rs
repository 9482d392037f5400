//! HTTP load from `wrk`, whose script in `bench/peers/wrk.lua` checks every answer.

use std::{process::Command, time::Duration};

use anyhow::{Context, Result, ensure};
use cubbyhole_testkit::repository;
use serde::Deserialize;

use super::{cores, output, whole_seconds};
use crate::{fleet::CALLERS, measure::Sample, web::Site};

#[derive(Clone, Copy)]
pub enum Load<'a> {
    /// A GET, always of the same path, that must give this answer.
    Fixed(&'a str),
    /// A POST of one of this many keys, that must give a record's value.
    Get(u32),
    /// A POST of one of this many keys, that must give `ok`.
    Increment(u32),
}

#[derive(Deserialize)]
pub struct Outcome {
    pub answers: u64,
    failures: u64,
    #[serde(flatten)]
    pub sample: Sample,
}

pub fn turn(site: &Site, path: &str, load: Load, time: Duration) -> Result<Outcome> {
    let (mode, argument) = match load {
        Load::Fixed(answer) => ("fixed", answer.to_owned()),
        Load::Get(keys) => ("get", keys.to_string()),
        Load::Increment(keys) => ("increment", keys.to_string()),
    };
    let printed = output(
        Command::new("wrk")
            .args(["--timeout", "30s", "--threads", &(cores() / 2).clamp(1, 4).to_string()])
            .args(["--connections", &CALLERS.to_string()])
            .args(["--duration", &whole_seconds(time).to_string()])
            .args(["--header", &format!("Authorization: Bearer {}", site.token)])
            .arg("--script")
            .arg(repository().join("bench/peers/wrk.lua"))
            .arg(format!("http://{}{path}", site.address))
            .args(["--", mode, &argument, &rand::random::<u16>().to_string()]),
    )?;
    let outcome: Outcome = serde_json::from_str(printed.lines().last().unwrap_or_default())
        .with_context(|| format!("wrk printed no result:\n{printed}"))?;
    ensure!(outcome.failures == 0, "errors or wrong answers:\n{printed}");
    ensure!(outcome.answers > 0, "no answer came:\n{printed}");
    Ok(outcome)
}
