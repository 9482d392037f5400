//! What Linux has counted for a process, from `/proc`.

use std::{fs, path::Path};

use anyhow::{Context, Result};

/// The unit of times in `/proc`, whatever the kernel's own tick is.
const TICKS_A_SECOND: f64 = 100.0;

/// The processor time of a process and of its children, those that have ended too.
pub fn cpu_seconds(pid: u32) -> Result<f64> {
    let stats = fs::read_dir("/proc")?.flatten().map(|entry| entry.path().join("stat"));
    let stats = stats.filter_map(|path| Stat::parse(&fs::read_to_string(path).ok()?));
    let family = stats.filter(|stat| stat.pid == pid || stat.parent == pid);
    let ticks = family.map(|stat| stat.ticks).reduce(|sum, ticks| sum + ticks);
    Ok(ticks.with_context(|| format!("there is no process {pid}"))? as f64 / TICKS_A_SECOND)
}

/// How often the threads whose names start so have gone to sleep, and so have been woken.
pub fn wake_ups(pid: u32, threads: &str) -> Result<f64> {
    let of_thread = |folder: &Path| {
        let status = fs::read_to_string(folder.join("status")).ok()?;
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
        field("Name:").filter(|name| name.starts_with(threads))?;
        field("voluntary_ctxt_switches:")?.parse::<f64>().ok()
    };
    let folders = fs::read_dir(format!("/proc/{pid}/task"))?.flatten();
    Ok(folders.filter_map(|entry| of_thread(&entry.path())).sum())
}

#[derive(Debug, PartialEq)]
struct Stat {
    pid: u32,
    parent: u32,
    /// In user mode and in the kernel, with those of the children that it has waited for.
    ticks: u64,
}

impl Stat {
    fn parse(line: &str) -> Option<Self> {
        // The name, in brackets, can hold any character.
        let fields: Vec<&str> = line.rsplit_once(") ")?.1.split(' ').collect();
        let ticks = fields.get(11..15)?.iter().map(|ticks| ticks.parse::<u64>().ok());
        Some(Self {
            pid: line.split_once(' ')?.0.parse().ok()?,
            parent: fields[1].parse().ok()?,
            ticks: ticks.sum::<Option<u64>>()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_has_its_own_time_and_that_of_its_ended_children() {
        let line = "71 (a) b) S 70 71 71 0 -1 4194560 900 800 7 6 1000 200 30 4 20 0 1 0 55555";
        assert_eq!(Stat::parse(line), Some(Stat { pid: 71, parent: 70, ticks: 1234 }));
    }
}
