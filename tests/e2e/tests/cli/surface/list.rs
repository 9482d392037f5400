//! The files in `tests/surface`.

use std::{collections::BTreeSet, env, fs, path::PathBuf};

use cubbyhole_testkit::repository;

use super::facts::{Break, Facts};

const RECORD: &str = "CUBBYHOLE_TEST_RECORD";

/// A file of sorted facts. Recording adds lines to it, and never takes one away.
pub struct List {
    path: PathBuf,
    lines: BTreeSet<String>,
}

impl List {
    pub fn open(name: &str) -> Self {
        let path = repository().join(format!("tests/surface/{name}.txt"));
        let text = fs::read_to_string(&path);
        let text = text.unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        let lines = text.lines().filter(|line| !line.is_empty()).map(str::to_owned).collect();
        Self { path, lines }
    }

    pub fn lines(&self) -> &BTreeSet<String> {
        &self.lines
    }

    /// Fails if a fact is not listed, unless the environment asks to have it recorded.
    pub fn assert_covers(mut self, facts: &Facts) {
        let unlisted: Vec<_> = facts.lines().difference(&self.lines).cloned().collect();
        if unlisted.is_empty() {
            return;
        }
        assert!(
            env::var_os(RECORD).is_some(),
            "{} lacks these facts. Run this test with {RECORD}=1 to add them.\n{}",
            self.path.display(),
            unlisted.join("\n"),
        );
        self.lines.extend(unlisted);
        fs::write(self.path, Vec::from_iter(self.lines).join("\n") + "\n").unwrap();
    }
}

/// Fails with every break that `harmless.txt` does not excuse.
pub fn assert_unbroken(breaks: impl IntoIterator<Item = Break>) {
    let harmless = List::open("harmless");
    let report: Vec<_> = breaks
        .into_iter()
        .map(|change| match change {
            Break::Lost(line) => format!("no longer true: {line}"),
            Break::Demanded(line) => format!("newly demanded: {line}"),
        })
        .filter(|message| !harmless.lines.contains(message))
        .collect();
    assert!(report.is_empty(), "these changes would break clients:\n{}", report.join("\n"));
}
