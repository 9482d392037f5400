//! Switches one kind of validation off, so that tests can show that the history checker notices.
//! A release build has no such switch.

use std::{env, sync::LazyLock};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Validation {
    /// Of the etags of rows that a call read.
    Rows,
    /// Of the keys that it found absent.
    Absences,
    /// Of what its lists and queries did not find.
    Ranges,
    /// Of calls that write nothing.
    Readers,
    /// Of a whole commit, under its tenant's lock.
    Commit,
    /// Of the row cache, against its tenant's version.
    Version,
}

static SKIPPED: LazyLock<Option<Validation>> = LazyLock::new(|| {
    Some(match env::var("CUBBYHOLE_TEST_SKIP_VALIDATION").ok()?.as_str() {
        "rows" => Validation::Rows,
        "absences" => Validation::Absences,
        "ranges" => Validation::Ranges,
        "readers" => Validation::Readers,
        "commit" => Validation::Commit,
        "version" => Validation::Version,
        _ => return None,
    })
});

pub(crate) fn skips(validation: Validation) -> bool {
    cfg!(debug_assertions) && *SKIPPED == Some(validation)
}
