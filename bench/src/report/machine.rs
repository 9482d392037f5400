//! What the figures were measured on.

use std::{
    fmt,
    fs::{self, File},
    io::Write,
    process::Command,
    time::Instant,
};

use anyhow::Result;
use cubbyhole_testkit::{Folder, Postgres, tool};
use serde::{Deserialize, Serialize};

use super::number;
use crate::{
    measure::median,
    peers::{cores, output},
};

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Machine {
    processor: String,
    cores: usize,
    memory_gib: f64,
    system: String,
    /// Of the temporary folder, where every side keeps its data. `TMPDIR` moves it.
    file_system: String,
    /// The median time to append 4 KiB there and sync it.
    sync_ms: f64,
    /// The load average at the start. Above zero, something else was using the machine.
    load: f64,
    /// The share of the processors' time that a hypervisor gave to others during the run.
    stolen_percent: f64,
    #[serde(skip)]
    ticks_at_start: Vec<f64>,
}

impl Machine {
    pub fn probe() -> Result<Self> {
        let folder = Folder::new();
        let file_system = said(Command::new("df").arg("--output=fstype").arg(folder.path()));
        let memory = field("/proc/meminfo", "MemTotal").and_then(|text| first_number(&text));
        let load = fs::read_to_string("/proc/loadavg").ok().and_then(|text| first_number(&text));
        let unknown = || "unknown".to_owned();
        Ok(Self {
            processor: field("/proc/cpuinfo", "model name").unwrap_or_else(unknown),
            cores: cores(),
            memory_gib: memory.unwrap_or_default() / f64::from(1 << 20),
            system: said(Command::new("uname").arg("-srm")).unwrap_or_else(unknown),
            file_system: file_system.unwrap_or_else(unknown),
            sync_ms: sync_ms(&folder)?,
            load: load.unwrap_or_default(),
            stolen_percent: 0.0,
            ticks_at_start: processor_ticks(),
        })
    }

    pub fn update_stolen_time(&mut self) {
        let now = processor_ticks();
        let spent: Vec<f64> = now.iter().zip(&self.ticks_at_start).map(|(a, b)| a - b).collect();
        if let Some(stolen) = spent.last() {
            self.stolen_percent = 100.0 * stolen / spent.iter().sum::<f64>().max(1.0);
        }
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { processor, cores, file_system, .. } = self;
        let (memory, sync) = (number(self.memory_gib), number(self.sync_ms));
        let stolen = self.stolen_percent;
        write!(out, "{processor}, {cores} cores ({stolen:.0}% stolen), {memory} GiB, ")?;
        write!(out, "{file_system} ({sync} ms a sync)")
    }
}

/// The versions of Postgres and NATS.
pub fn servers() -> Vec<String> {
    let programs = [Postgres::program("postgres"), tool("nats-server")];
    programs.iter().filter_map(|program| said(Command::new(program).arg("--version"))).collect()
}

/// The last line that a program prints.
fn said(command: &mut Command) -> Option<String> {
    Some(output(command).ok()?.lines().last()?.trim().to_owned())
}

fn field(file: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(file).ok()?;
    Some(text.lines().find(|line| line.starts_with(name))?.split_once(':')?.1.trim().to_owned())
}

/// The time spent in each state, of which the last is stolen time.
fn processor_ticks() -> Vec<f64> {
    let stat = fs::read_to_string("/proc/stat").unwrap_or_default();
    stat.split_whitespace().skip(1).take(8).filter_map(|ticks| ticks.parse().ok()).collect()
}

fn first_number(text: &str) -> Option<f64> {
    text.split(' ').next()?.parse().ok()
}

fn sync_ms(folder: &Folder) -> Result<f64> {
    let (mut file, mut times) = (File::create(folder.path().join("probe"))?, Vec::new());
    for _ in 0..51 {
        let started = Instant::now();
        file.write_all(&[1; 4096])?;
        file.sync_data()?;
        times.push(started.elapsed().as_secs_f64() * 1000.0);
    }
    Ok(median(times))
}
