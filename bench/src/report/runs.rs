//! Results from one run or several. Each row stays with the run that measured it, and so with that
//! run's machine, peers and plan.

use std::{fs, path::Path};

use anyhow::{Context, Result};

use super::Report;

/// The newest comes first.
pub struct Runs(pub Vec<Report>);

impl Runs {
    /// Reads what [`Runs::json`] wrote.
    pub fn read(file: &Path) -> Result<Self> {
        let json = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
        let runs = match json.trim_ascii_start().first() {
            Some(b'[') => serde_json::from_slice(&json),
            _ => serde_json::from_slice(&json).map(|run| vec![run]),
        };
        runs.map(Self).with_context(|| format!("{} holds no results", file.display()))
    }

    /// One run as an object, or several as an array.
    pub fn json(&self) -> Result<String> {
        let json = match &self.0[..] {
            [run] => serde_json::to_string_pretty(run),
            runs => serde_json::to_string_pretty(runs),
        };
        Ok(json? + "\n")
    }

    /// Adds a run, in place of all the rows that it was asked for.
    pub fn add(&mut self, new: Report) {
        for run in &mut self.0 {
            run.rows.retain(|row| !new.plan.wants(&row.name));
        }
        self.0.retain(|run| !run.rows.is_empty());
        self.0.insert(0, new);
    }

    pub fn table(&self) -> String {
        self.0.iter().map(Report::table).collect::<Vec<_>>().join("\n")
    }

    pub fn summary(&self) -> String {
        self.0.iter().map(Report::summary).collect::<Vec<_>>().join("\n")
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;
    use cubbyhole_testkit::Folder;

    use super::*;
    use crate::{
        plan::{Args, Plan},
        report::Row,
    };

    fn run(asked: &[&str], rows: &[&str]) -> Report {
        let plan = Plan::new(&Args::parse_from([&["bench"], asked].concat())).unwrap();
        let mut run = Report::new(plan).unwrap();
        run.rows.extend(rows.iter().map(|name| Row::new(*name, "Work", [])));
        run
    }

    fn names(runs: &Runs) -> Vec<Vec<&str>> {
        runs.0.iter().map(|run| run.rows.iter().map(|row| &*row.name).collect()).collect()
    }

    #[test]
    fn a_run_replaces_the_rows_that_it_was_asked_for_and_no_others() {
        let mut runs = Runs(vec![run(&[], &["calls/warm", "atomic/old"])]);
        runs.add(run(&["atomic"], &["atomic/new"]));
        let folder = Folder::new();
        let file = folder.path().join("results.json");
        fs::write(&file, runs.json().unwrap()).unwrap();
        let mut runs = Runs::read(&file).unwrap();
        assert_eq!(names(&runs), [["atomic/new"], ["calls/warm"]]);
        assert!(runs.summary().starts_with("From a run of `scripts/bench atomic`"));

        runs.add(run(&[], &["calls/fresh"]));
        assert_eq!(names(&runs), [["calls/fresh"]]);
    }
}
