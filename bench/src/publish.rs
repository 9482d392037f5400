//! Puts a run into the repository, where the manual shows it.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result, ensure};
use cubbyhole_testkit::repository;

use crate::report::Runs;

const RESULTS: &str = "bench/results.json";
const CHART: &str = "docs/images/performance.svg";
const PAGE: &str = "docs/performance.md";
const START: &str = "<!-- From here to the next comment, `scripts/bench --publish` writes. -->\n\n";
const END: &str = "\n<!-- End of what is written. -->\n";

/// Adds the runs to the recorded ones, which keep the rows that these were not asked for.
pub fn publish(runs: Runs) -> Result<()> {
    let mut recorded = Runs::read(&repository().join(RESULTS))?;
    for run in runs.0.into_iter().rev() {
        ensure!(run.optimised, "the figures of an unoptimised build cannot be published");
        ensure!(run.failures.is_empty(), "a run with a failure cannot be published");
        recorded.add(run);
    }
    for (path, text) in files(&recorded)? {
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
    }
    eprintln!("{RESULTS}, {PAGE} and {CHART} now show these rows");
    Ok(())
}

fn files(runs: &Runs) -> Result<[(PathBuf, String); 3]> {
    let page = fs::read_to_string(repository().join(PAGE))?;
    let parts = page.split_once(START).zip(page.split_once(END));
    let ((before, _), (_, after)) = parts.with_context(|| format!("{PAGE} has lost a marker"))?;
    let page = [before, START, &runs.summary(), END, after].concat();
    let files = [(RESULTS, runs.json()?), (CHART, runs.chart()), (PAGE, page)];
    Ok(files.map(|(name, text)| (repository().join(name), text)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_shows_the_recorded_run() {
        let runs = Runs::read(&repository().join(RESULTS)).unwrap();
        for (path, text) in files(&runs).unwrap() {
            assert!(
                fs::read_to_string(&path).unwrap() == text,
                "{} is out of date: run `scripts/bench --from {RESULTS} --publish`",
                path.display()
            );
        }
    }
}
