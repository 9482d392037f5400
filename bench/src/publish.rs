//! Puts a run into the repository, where the manual shows it.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result, ensure};
use cubbyhole_testkit::repository;

use crate::report::Report;

const RESULTS: &str = "bench/results.json";
const CHART: &str = "docs/images/performance.svg";
const PAGE: &str = "docs/performance.md";
const START: &str = "<!-- From here to the next comment, `scripts/bench --publish` writes. -->\n\n";
const END: &str = "\n<!-- End of what is written. -->\n";

pub fn publish(report: &Report) -> Result<()> {
    ensure!(report.optimised, "the figures of an unoptimised build cannot be published");
    ensure!(report.failures.is_empty(), "a run with a failure cannot be published");
    for (path, text) in files(report)? {
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
    }
    eprintln!("{RESULTS}, {PAGE} and {CHART} now show this run");
    Ok(())
}

fn files(report: &Report) -> Result<[(PathBuf, String); 3]> {
    let page = fs::read_to_string(repository().join(PAGE))?;
    let parts = page.split_once(START).zip(page.split_once(END));
    let ((before, _), (_, after)) = parts.with_context(|| format!("{PAGE} has lost a marker"))?;
    let page = [before, START, &report.summary(), END, after].concat();
    let files = [(RESULTS, report.json()?), (CHART, report.chart()), (PAGE, page)];
    Ok(files.map(|(name, text)| (repository().join(name), text)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_shows_the_recorded_run() {
        let report = serde_json::from_slice(&fs::read(repository().join(RESULTS)).unwrap());
        for (path, text) in files(&report.unwrap()).unwrap() {
            assert!(
                fs::read_to_string(&path).unwrap() == text,
                "{} is out of date: run `scripts/bench --from {RESULTS} --publish`",
                path.display()
            );
        }
    }
}
