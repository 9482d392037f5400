use std::time::Duration;

use cubbyhole_rules::{Job, JobOutcome};
use cubbyhole_store::Install;

/// How one attempt at a job ended.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct JobReport<'a> {
    /// Whose job it is.
    pub install: &'a Install,
    /// The job, as it was while it ran.
    pub job: &'a Job,
    /// What has become of it.
    pub outcome: JobOutcome,
    /// Why the attempt did not succeed. It can hold the guest's own text, so escape it.
    pub error: Option<&'a str>,
    /// How long after its due time it began. There is none for an attempt that another runner left.
    pub lateness: Option<Duration>,
}
